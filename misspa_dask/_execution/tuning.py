"""Tuning every window on a sample of its own rows, in parallel tasks."""

from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from misspa_dask._em.enough_rows import share_with_plenty
from misspa_dask._em.pattern_sums import CommonPatterns
from misspa_dask._em.rows import Resident, sample_size, sample_spans
from misspa_dask._execution.checkpoint import Checkpoint
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.growing import grow
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.reader import Reader
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.streaming import StreamedRows, Window, in_one_task
from misspa_dask._kinds.censored import curve_units
from misspa_dask._kinds.description import SHARED_CURVE
from misspa_dask._kinds.number import Calibration
from misspa_dask._models.censoring import Censoring
from misspa_dask._models.overlap import Overlap
from misspa_dask._models.tree_training import MOST_FEATURES
from misspa_dask._models.trees import FeatureTrees
from misspa_dask._models.window import for_all_rows
from misspa_dask._tuning.holdout import Sample
from misspa_dask._tuning.result import Tuning
from misspa_dask._tuning.search import Search
from misspa_dask._tuning.sharing import SharedSettings, representatives
from misspa_dask._tuning.trials import Branch, FinishedTrials

_SECONDS_A_PART = 30.0
_TASKS_A_THREAD = 4
_KEPT_CELLS, _FEWEST_KEPT_CELLS = 20_000, 100


def kept_cells(windows: int) -> int:
    """How many of its held-out cells each window keeps for the report."""
    return max(_KEPT_CELLS // windows, _FEWEST_KEPT_CELLS)


def for_the_matrix(tuning: Tuning, window: Window) -> Tuning:
    """From the sample's columns to the features of the whole matrix."""
    validation = replace(tuning.validation, feature=window.modelled[tuning.validation.feature])
    if (levels := tuning.levels) is not None:
        levels = replace(
            levels, feature=window.features.expansion.first_columns(window.modelled)[levels.feature]
        )
    return replace(tuning, validation=validation, levels=levels)


def _for_all_rows(tuning: Tuning, search: Search, n: int) -> Tuning:
    return replace(tuning, choice=for_all_rows(tuning.choice, search.method, tuning.rows, n))


def _spans(search: Search, window: Window, n: int) -> list[range]:
    return sample_spans(n, n if search.wide else sample_size(window.modelled.size))


def _sample(search: Search, window: Window, n: int, rows: Resident) -> Sample:
    numbers = np.concatenate([np.arange(span.start, span.stop) for span in _spans(search, window, n)])
    features, censoring = window.features, Censoring.of(window.features, Calibration())
    return Sample(
        rows.z,
        features.offsets,
        window.targets,
        features.expansion,
        numbers,
        censoring,
        rows.from_single,
    )


def _tune(
    search: Search, window: Window, n: int, done: FinishedTrials, seconds: float, sample: Resident
) -> Tuning | FinishedTrials | Branch:
    # Under a shared curve, a wide window's mixture fills a feature whatever it has been seen with.
    shares_curve = window.features.description.curve.are(SHARED_CURVE).any()
    overlap = None if search.wide and shares_curve else Overlap.find(sample, search.wide)
    found = search.run(_sample(search, window, n, sample), done, seconds)
    if not isinstance(found, Tuning):
        return found
    if not search.wide:
        found = replace(found, choice=replace(found.choice, patterns=CommonPatterns.find(sample.z, n)))
    return _for_all_rows(for_the_matrix(replace(found, overlap=overlap), window), search, n)


def _judge_trees(
    search: Search, window: Window, n: int, tuning: Tuning, trees: tuple[FeatureTrees, ...], sample: Resident
) -> Tuning:
    return for_the_matrix(search.with_trees(tuning, _sample(search, window, n, sample), trees), window)


class Tuner:
    """`fit` has everything but its tunings and models."""

    def __init__(self, reader: Reader, plan: Plan, fit: Fit, runtime: Runtime) -> None:
        self._reader, self._plan, self._fit, self._runtime = reader, plan, fit, runtime
        self._finished: set[int] = set()

    def tunings(self) -> list[Tuning]:
        fit = self._fit
        windows, modelled = range(len(fit.windows)), fit.features.modelled
        search = Search(fit.method, fit.wide, kept_cells(len(windows)))
        search = replace(
            search, most_trees=MOST_FEATURES // len(windows), gives_start=not self._plan.on_demand
        )
        self._report()
        first = representatives([int(modelled[columns].sum()) for columns in fit.windows.filled])
        found = self._run("search", dict.fromkeys(first, search))
        shared, others = SharedSettings(list(found.values())), [i for i in windows if i not in found]
        if shared:
            found |= self._run(
                "score", dict.fromkeys(others, replace(search, start=shared.typical(), walks=False))
            )
            unlike = [i for i in others if fit.method.searches and not shared.suit(found[i])]
            searches = {i: replace(search, start=shared.near(found[i].error or 0.0)) for i in unlike}
        else:
            searches = dict.fromkeys(others, search)
        found |= self._run("search", searches)
        return [self._checked_overlap(i, self._with_trees(i, search, found.pop(i))) for i in windows]

    def _with_trees(self, index: int, search: Search, tuning: Tuning) -> Tuning:
        if (pending := tuning.pending) is None:
            return tuning

        def judged() -> Tuning:
            trees = grow(self._reader, self._plan, self._fit, self._runtime, index, pending)
            graph, window, n = Graph(), self._fit.window(index), self._reader.shape[0]
            work, spans = partial(_judge_trees, search, window, n, tuning, trees), _spans(search, window, n)
            task = in_one_task(graph, graph.key("judge-trees", index), self._reader, window, work, spans)
            return graph.compute([task], self._plan.threads)[0]

        return self._runtime.checkpoint.remember(f"tuning/with-trees-{index}", judged)

    def _report(self) -> None:
        self._runtime.progress("tuning", len(self._finished), len(self._fit.windows))

    def _run(self, kind: str, searches: dict[int, Search]) -> dict[int, Tuning]:
        """In parts, so that a lost worker or driver loses only the last."""
        checkpoint, plan = self._runtime.checkpoint, self._plan
        found, waiting, searches = {}, {}, searches.copy()
        for index, search in searches.items():
            window = self._fit.window(index)
            plenty = share_with_plenty(window.counts, self._reader.shape[0])
            searches[index] = replace(
                search, plenty=plenty, censored=curve_units(window.features) is not None
            )
            result, parts = last_kept(checkpoint, f"tuning/{kind}-{index}")
            if isinstance(result, Tuning):
                found[index] = result
            else:
                waiting[index] = result, parts
        threads = plan.threads * plan.resources.workers
        while waiting:
            graph, some = Graph(), list(waiting)[: _TASKS_A_THREAD * threads]
            spare = len(some) < threads
            tasks = [
                (index, self._task(graph, index, search, waiting[index][0]))
                for index in some
                for search in (searches[index].spread(waiting[index][0]) if spare else [searches[index]])
            ]
            wanted, results = [task for _, task in tasks], dict[int, Any]()
            for (index, _), result in zip(tasks, graph.compute(wanted, plan.threads, wanted), strict=True):
                joins = isinstance(result, Branch)
                results[index] = results.get(index, waiting[index][0]) + result if joins else result
            for index, result in results.items():
                step, parts = f"tuning/{kind}-{index}", waiting[index][1] + 1
                if isinstance(result, Tuning):
                    checkpoint.keep(step, result)
                    found[index] = result
                    del waiting[index]
                else:
                    checkpoint.keep(f"{step}/part-{parts}", result)
                    waiting[index] = result, parts
            self._finished.update(found)
            self._report()
        self._finished.update(found)
        return found

    def _task(self, graph: Graph, index: int, search: Search, done: FinishedTrials) -> TaskRef:
        window, n = self._fit.window(index), self._reader.shape[0]
        spans = _spans(search, window, n)
        work = partial(_tune, search, window, n, done, _SECONDS_A_PART)
        key = graph.key("tuning", index, search.branch or "")
        return in_one_task(graph, key, self._reader, window, work, spans)

    def _checked_overlap(self, index: int, tuning: Tuning) -> Tuning:
        """Features that the sample hardly shows together may meet often enough in all the rows."""
        if tuning.overlap is None or tuning.rows == self._reader.shape[0]:
            return tuning
        window = self._fit.window(index)
        rows = StreamedRows(self._reader, self._plan, window, self._runtime, f"tuning/overlap-{index}", "")
        return replace(tuning, overlap=Overlap.find(rows, False))


def last_kept(checkpoint: Checkpoint, step: str) -> tuple[Tuning | FinishedTrials, int]:
    """A search's result, or else its last part; and how many parts it has had."""
    last = checkpoint.recall(step) or FinishedTrials()
    for parts in count():
        if isinstance(last, Tuning) or (following := checkpoint.recall(f"{step}/part-{parts + 1}")) is None:
            break
        last = following
    return last, parts
