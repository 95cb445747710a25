"""Keeping gross errors from the models, where the survey shows values far enough out to be any."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from misspa_dask._em.rows import sample_spans
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.reader import Reader
from misspa_dask._kinds.catalogue import continuous
from misspa_dask._kinds.features import Features
from misspa_dask._statistics.survey import Survey
from misspa_dask._tuning.gross_errors import without_gross_errors

_ROWS, _RUNS, _FEATURES = 2048, 16, 256
_BY_CHANCE = 0.003


def with_fences(reader: Reader, plan: Plan, features: Features, survey: Survey) -> Features:
    """Numbers are judged among their neighbours. One with a limit or a curve is left alone."""
    numbers = np.flatnonzero(
        features.modelled & continuous(features.description) & ~features.description.censored
    )
    reach = np.maximum(survey.maximum - survey.mean, survey.mean - survey.minimum)
    suspect = reach > -ndtri(_BY_CHANCE / survey.rows) * survey.sd
    ends = np.array(
        [features.description.back(end, np.arange(end.size))[0] for end in (survey.minimum, survey.maximum)]
    )
    graph, spans = Graph(), sample_spans(survey.rows, _ROWS, _RUNS)
    runs = [run for run in np.array_split(numbers, numbers.size // _FEATURES + 1) if suspect[run].any()]
    tasks = [
        graph.add(
            graph.key("fences", j),
            without_gross_errors,
            features[run],
            ends[:, run],
            reader.tiles(graph, spans, run),
        )
        for j, run in enumerate(runs)
    ]
    parts = {name: getattr(features, name).copy() for name in ("centre", "plain", "spread", "doubt")}
    parts["fences"] = np.tile([-np.inf, np.inf], (suspect.size, 1))
    for run, found in zip(runs, graph.compute(tasks, plan.threads) if tasks else (), strict=True):
        for name, part in parts.items() if found.fences is not None else ():
            part[run] = getattr(found, name)
    return replace(features, **parts) if np.isfinite(parts["fences"]).any() else features
