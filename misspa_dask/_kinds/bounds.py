"""The natural range of each feature, which holds for the default's fills where the user has set no bound."""

from dataclasses import replace

import numpy as np

from misspa_dask._kinds.controls import Controls
from misspa_dask._kinds.features import FEWEST_TO_MODEL, Features
from misspa_dask._kinds.observation import Observation
from misspa_dask._statistics.survey import Survey

_MOST_LEVELS = 10
_CELLS_A_LEVEL = 3


def has_few_values(survey: Survey) -> np.ndarray:
    """Such as a rating, a small count, or yes and no."""
    if survey.distinct is None:
        return np.zeros(survey.count.size, bool)
    few = (survey.distinct > 1) & (survey.distinct <= _MOST_LEVELS)
    return few & (survey.count >= _CELLS_A_LEVEL * survey.distinct)


def within_natural_range(
    features: Features, survey: Survey, controls: Controls, observation: Observation
) -> Features:
    """No fill lies further outside its feature's observed range than that range is wide.

    A feature with no negative value stays above half its minimum, and a proportion below the middle of its
    maximum and 1, so that a logarithm or logit stays possible. One with few values stays among them.
    Censored values lie outside the observed range, so their side of it is open.
    """
    least, most = controls.ends(survey)
    if observation.unscaled is not None:
        least, most = observation.unscaled.minimum, observation.unscaled.maximum
    lower, upper = least - (most - least), most + (most - least)
    if controls.scale is None:
        lower = np.where(least >= 0, np.maximum(lower, least / 2), lower)
        upper = np.where((least >= 0) & (most <= 1), np.minimum(upper, (most + 1) / 2), upper)
    few = has_few_values(survey)
    lower, upper = np.where(few, least, lower), np.where(few, most, upper)
    low, high = observation.open_sides(least.size)
    if low.any():
        limits = np.empty(0) if observation.known is None else observation.known.lower
        lowest = np.nanmin([*least, *limits[np.isfinite(limits)]])
        on_log = controls.scale is not None or (controls.powers is not None and controls.powers.root == 0)
        lower = np.where(low, lowest / 100 if lowest >= 0 and not on_log else -np.inf, lower)
    upper = np.where(high | (survey.count < FEWEST_TO_MODEL), np.inf, upper)
    free_below, free_above = (features.modelled & np.isinf(end) for end in (features.lower, features.upper))
    lower = np.where(free_below, np.minimum(lower, features.upper), features.lower)
    upper = np.where(free_above, np.maximum(upper, lower), features.upper)
    return replace(features, lower=lower, upper=upper)
