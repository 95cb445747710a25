"""Guessing, on a bounded sample, the scale of each feature and why its values are missing."""

from collections.abc import Iterable

import numpy as np

from misspa_dask._detection.mechanism import AT_A_LIMIT, SUSPECTED, Verdict
from misspa_dask._em.rows import sample_spans
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.reader import Reader
from misspa_dask._kinds.bounds import has_few_values
from misspa_dask._kinds.catalogue import continuous
from misspa_dask._kinds.description import NO_CURVE, OWN_CURVE, SHARED_CURVE, STATED, Description
from misspa_dask._kinds.scales import CUBE_ROOT, LOG
from misspa_dask._kinds.tile import Tile
from misspa_dask._models.method import Method
from misspa_dask._statistics.survey import Survey
from misspa_dask._tuning.scale_choice import are_intensities, choose_scale, skewed, with_scale

_ROWS, _ROW_RUNS = 2048, 16
_FEW_ROWS, _FEATURES, _FEATURES_OF_FEW_ROWS, _ADJACENT = 128, 512, 2048, 64


def _sampled(features: np.ndarray, n: int) -> np.ndarray:
    """Adjacent features are the likeliest to explain each other, so they stay together."""
    most = _FEATURES_OF_FEW_ROWS if n < _FEW_ROWS else _FEATURES
    return features[np.arange(features.size) // _ADJACENT % -(-features.size // most) == 0]


def _decide(
    method: Method,
    description: Description,
    stated: bool,
    candidates: np.ndarray | None,
    tiles: Iterable[Tile],
) -> tuple[Verdict, bool, tuple[str, bool] | None]:
    """The verdict; whether the values are censored intensities; or else the scale for the `candidates`."""
    values = np.concatenate([description.on_scale(tile) for tile in tiles]).astype(np.float64)
    positive = ~(values <= 0).any(axis=0)
    logs = candidates is not None and not (values < 0).any() and positive.mean() > 0.5
    logs = logs and are_intensities(values[:, positive])
    verdict = Verdict.none(len(description))
    if method.mechanism != "random":
        # The gaps of a feature with a known limit say nothing of the others'.
        verdict = Verdict.of(np.where(description.limited, np.nan, values), logs, candidates is not None)
    if stated or verdict.why or method.mechanism == "censored":
        # Held-out cells are never those below a limit, so they cannot choose a scale for them.
        return verdict, logs, None
    if candidates is None or not (candidates := candidates & ~verdict.alone).any():
        return verdict, False, None
    return verdict, False, choose_scale(values, candidates, method)


def _with_mechanism(
    description: Description, verdict: Verdict, columns: np.ndarray, open_to: np.ndarray, assumed: bool
) -> Description:
    """`verdict` is on a sample of `columns`. `open_to` are the features that may get a curve."""
    if verdict.why or assumed:
        curve = SHARED_CURVE if verdict.shared else OWN_CURVE
        return description.where(open_to, verdict.why or STATED, curve=curve)
    alone, suspected = (
        np.isin(np.arange(open_to.size), columns[chosen]) for chosen in (verdict.alone, verdict.suspected)
    )
    return description.where(alone, AT_A_LIMIT, curve=OWN_CURVE).where(suspected, SUSPECTED, curve=NO_CURVE)


def with_guesses(
    reader: Reader, plan: Plan, method: Method, description: Description, survey: Survey
) -> Description:
    """`survey` is on the stated scales."""
    known, chooses = description.limits, method.blends and not description.stated("scale").any()
    numbers = continuous(description) & ~has_few_values(survey)
    usable = np.flatnonzero(numbers & (survey.sd > 0))
    candidates = skewed(survey, numbers) if chooses else np.zeros_like(numbers)
    gapped = np.count_nonzero(survey.count[usable] < survey.rows)
    tests = method.mechanism == "auto" and gapped > 0
    if not usable.size or not (
        tests or candidates.any() or known is not None or method.mechanism == "censored"
    ):
        return description

    graph, columns = Graph(), _sampled(usable, survey.rows)
    tiles = reader.tiles(graph, sample_spans(survey.rows, _ROWS, _ROW_RUNS), columns)
    asked = method, description[columns], known is not None, candidates[columns] if chooses else None
    verdict, logs, chosen = graph.compute(
        [graph.add(graph.key("guess"), _decide, *asked, tiles)], plan.threads
    )[0]

    if gapped:
        assumed = method.mechanism == "censored"
        description = _with_mechanism(description, verdict, columns, numbers & ~description.limited, assumed)
    lognormal = np.isin(np.arange(numbers.size), columns[verdict.on_logs]) & (survey.minimum > 0)
    description = with_scale(description, lognormal, "lognormal above a limit", LOG, survey.minimum, False)
    least = np.nanmin(survey.minimum[numbers])
    if logs and least >= 0:
        minimum = np.where(np.isnan(survey.minimum), least, survey.minimum)
        why = "censored values that spread in proportion to their size"
        return with_scale(description, numbers, why, LOG if least > 0 else CUBE_ROOT, minimum, False)
    if chosen is None:
        return description
    candidates &= ~description.curved & ((survey.minimum > 0) | (chosen[0] != LOG))
    return with_scale(description, candidates, "held-out cells", chosen[0], survey.minimum, chosen[1])
