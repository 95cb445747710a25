"""The natural range of each feature, which holds for the default's fills where the user has set no bound."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from misspa_dask._detection.limits import KnownLimits
from misspa_dask._kinds.catalogue import continuous
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.features import FEWEST_TO_MODEL, Features
from misspa_dask._kinds.scales import LINEAR, LOG
from misspa_dask._statistics.survey import Survey

_MOST_LEVELS = 10
_CELLS_A_LEVEL = 3
_WHY = "its natural range"


def has_few_values(survey: Survey) -> np.ndarray:
    """The features that are such as a rating, a small count, or yes and no."""
    few = (survey.distinct > 1) & (survey.distinct <= _MOST_LEVELS)
    return few & (survey.count >= _CELLS_A_LEVEL * survey.distinct)


def within_natural_range(features: Features, first: Survey) -> Features:
    """No fill lies further outside its feature's observed range than that range is wide.

    A feature with no negative value stays above half its minimum, and a proportion below the middle of its
    maximum and 1, so that a logarithm or logit stays possible. One with few values stays among them.
    Censored values lie outside the observed range, so their side of it is open. `first` is the survey on
    the stated scales.
    """
    description = features.description
    least, most = description.ends(first)
    lower, upper = least - (most - least), most + (most - least)
    bounded = description.stated("scale") & ~description.scale.are(LINEAR)
    lower = np.where((least >= 0) & ~bounded, np.maximum(lower, least / 2), lower)
    upper = np.where((least >= 0) & (most <= 1) & ~bounded, np.minimum(upper, (most + 1) / 2), upper)
    few = has_few_values(first)
    lower, upper = np.where(few, least, lower), np.where(few, most, upper)
    limits = description.limits or KnownLimits.none(least.size)
    if (low := np.isfinite(limits.lower) | description.curved).any():
        lowest = np.fmin(least, np.where(np.isfinite(limits.lower), limits.lower, np.nan))
        if (curved := description.curved).any():
            # Under a curve the features are of one sort, and the sign of any speaks for all.
            lowest[curved] = np.nanmin(least[curved])
        positive = (
            (lowest >= 0) & ~bounded & ~description.scale.are(LOG) & ~_goes_on_below_zero(description, first)
        )
        lower = np.where(low, np.where(positive, lowest / 100, -np.inf), lower)
    upper = np.where(np.isfinite(limits.upper) | (first.count < FEWEST_TO_MODEL), np.inf, upper)
    free = features.modelled & continuous(description)
    description = description.where(
        free, _WHY, min_value=np.clip(lower, description.min_value, description.max_value)
    )
    description = description.where(free, _WHY, max_value=np.maximum(upper, description.min_value))
    return replace(features, description=description)


def _goes_on_below_zero(description: Description, first: Survey) -> np.ndarray:
    """The features that were found to be normal above a limit, and whose gaps then have a negative mean."""
    if description.limits is None:
        return np.zeros(len(description), bool)
    limit, share = description.limits.lower, 1 - first.count / first.rows
    with np.errstate(all="ignore"):
        z = ndtri(share)
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        sd = (first.mean - limit) / (density / (1 - share) - z)
        negative = limit - sd * (z + density / share) < 0
    return (
        negative
        & (description.limits.loss == 0)
        & description.scale.are(LINEAR)
        & ~description.stated("scale")
    )
