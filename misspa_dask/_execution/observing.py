"""Deciding, on a bounded sample, the scale of a fit and why its values are missing."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from misspa_dask._detection.limits import KnownLimits, Limits
from misspa_dask._detection.mechanism import FEWEST_FEATURES, Evidence
from misspa_dask._em.rows import sample_spans
from misspa_dask._errors import MisspaError
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.reader import Reader
from misspa_dask._execution.streaming import Window
from misspa_dask._kinds.bounds import has_few_values
from misspa_dask._kinds.controls import Controls, Tile
from misspa_dask._kinds.observation import Observation
from misspa_dask._kinds.powers import Powers, are_intensities, skewed
from misspa_dask._models.censoring import Censoring
from misspa_dask._models.method import Method
from misspa_dask._statistics.survey import Survey
from misspa_dask._tuning.calibration import Calibration
from misspa_dask._tuning.scales import choose_root

_ROWS, _ROW_RUNS = 2048, 16
_FEW_ROWS, _FEATURES, _FEATURES_OF_FEW_ROWS, _ADJACENT = 128, 512, 2048, 64


def _sampled(features: np.ndarray, n: int) -> np.ndarray:
    """Adjacent features are the likeliest to explain each other, so they stay together."""
    most = _FEATURES_OF_FEW_ROWS if n < _FEW_ROWS else _FEATURES
    return features[np.arange(features.size) // _ADJACENT % -(-features.size // most) == 0]


def _decide(
    method: Method, controls: Controls, stated: bool, candidates: np.ndarray | None, tiles: Iterable[Tile]
) -> tuple[Evidence, bool, tuple[int, bool] | None]:
    """The evidence; whether the values are censored intensities; or else the root for the `candidates`."""
    values = np.concatenate([controls.on_scale(tile) for tile in tiles]).astype(np.float64)
    positive = ~(values <= 0).any(axis=0)
    logs = candidates is not None and not (values < 0).any() and positive.mean() > 0.5
    logs = logs and are_intensities(values[:, positive])
    evidence = Evidence()
    if method.mechanism == "censored" or (method.mechanism == "auto" and not stated):
        evidence = Evidence.of(np.log(values[:, positive]) if logs else values)
    if stated or evidence.censored or method.mechanism == "censored":
        # Held-out cells are never those below a limit, so they cannot choose a scale for them.
        return evidence, logs, None
    if candidates is None or not candidates.any():
        return evidence, False, None
    return evidence, False, choose_root(values, candidates, method)


def observe(
    reader: Reader, plan: Plan, method: Method, controls: Controls, survey: Survey, limits: Limits
) -> tuple[Observation, Powers | None]:
    """`survey` is on the scale that the user has given, if any."""
    known = KnownLimits.of(limits, survey, controls.ends(survey))
    if method.literal and (known is not None or method.mechanism != "random"):
        raise MisspaError(
            "schedule='patterns' is the paper's algorithm, which takes gaps as random. "
            "Leave it out, or else the mechanism and the limits."
        )
    numbers = ~has_few_values(survey)
    if controls.categories is not None:
        numbers &= ~controls.categories.among(np.arange(numbers.size))
    usable = np.flatnonzero(numbers & (survey.sd > 0))
    candidates = skewed(survey, numbers) if method.chooses_scale else np.zeros_like(numbers)
    gapped = np.count_nonzero(survey.count[usable] < survey.rows)
    tests = method.mechanism == "auto" and gapped >= FEWEST_FEATURES
    if not usable.size or not (
        tests or candidates.any() or known is not None or method.mechanism == "censored"
    ):
        return Observation(known=known), None

    graph, columns = Graph(), _sampled(usable, survey.rows)
    tiles = reader.tiles(graph, sample_spans(survey.rows, _ROWS, _ROW_RUNS), columns)
    asked = method, controls, known is not None, candidates[columns] if method.chooses_scale else None
    evidence, logs, root = graph.compute(
        [graph.add(graph.key("observe"), _decide, *asked, tiles)], plan.threads
    )[0]

    curved = numbers if known is None else numbers & (known.loss == 1)
    estimates = (evidence.censored or method.mechanism == "censored") and gapped and curved.any()
    observation = Observation(evidence, curved if estimates else None, known)
    least = np.nanmin(survey.minimum[numbers])
    if logs and least >= 0:
        minimum = np.where(np.isnan(survey.minimum), least, survey.minimum)
        powers = Powers.of(0 if least > 0 else 3, numbers, minimum, False)
    elif root is not None:
        powers = Powers.of(
            root[0], candidates & ((survey.minimum > 0) | (root[0] > 0)), survey.minimum, root[1]
        )
    else:
        return observation, None
    return replace(observation, unscaled=survey), powers


def limits_of(fit: Fit, stated: Limits) -> KnownLimits | None:
    """The fit's limits, and before them those that the input at hand states."""
    known, ends = fit.observation.known, fit.controls.ends(fit.survey)
    if known is None and not stated:
        return None
    return (known or KnownLimits.none(fit.survey.count.size)).overridden(stated, ends)


def standardised_limits(window: Window, known: KnownLimits) -> KnownLimits:
    """For the models' columns."""
    features, places, columns = window.features, window.places, window.modelled

    def convert(limits: np.ndarray, at: np.ndarray) -> np.ndarray:
        values = window.controls.limits_on_scale(limits, columns[at])
        return (values - features.centre[places[at]]) / features.spread[places[at]]

    return known.of_columns(columns, convert)


def censoring_of(
    window: Window, observation: Observation, known: KnownLimits | None, calibration: Calibration
) -> Censoring | None:
    if not observation.censored:
        return None
    columns = window.modelled
    curved = np.zeros(columns.size, bool) if observation.curved is None else observation.curved[columns]
    limits = None if known is None else standardised_limits(window, known)
    return Censoring(limits, curved, window.spreads, calibration.variance)
