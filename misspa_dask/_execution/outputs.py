"""A fitted model applied to a matrix, tile by tile: lazily, or into an array in memory."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from misspa_dask._execution.dense_fill import fill_tile, is_dense_alone
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.graph import Graph, together
from misspa_dask._execution.job import Job
from misspa_dask._execution.pipeline import Completion, Pipeline
from misspa_dask._execution.plan import Plan, make_plan
from misspa_dask._execution.reader import numbers
from misspa_dask._execution.resources import Resources, active_client
from misspa_dask._execution.source import Cells
from misspa_dask._execution.streaming import Window
from misspa_dask._execution.surveying import strips
from misspa_dask._execution.visiting import Blocks, SubjectBlocks
from misspa_dask._kinds.catalogue import kinds_of
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.features import Controls
from misspa_dask._kinds.kind import Layout
from misspa_dask._kinds.level import Level
from misspa_dask._kinds.number import Validation
from misspa_dask._kinds.tile import Tile, is_idle

_WEIGHTS, _NOISE = 201, 202


def _row_gaps(description: Description, tile: Tile) -> np.ndarray:
    return (description.gaps(tile.values) & ~is_idle(tile.values)).sum(axis=1)


def _skipped(controls: Controls, features: int, gaps: Sequence[np.ndarray]) -> np.ndarray:
    return controls.skips(np.sum(gaps, axis=0), features)


def _place(out: np.ndarray, rows: range, columns: np.ndarray, tile: np.ndarray) -> None:
    adjacent = columns[-1] - columns[0] == columns.size - 1
    out[..., rows.start : rows.stop, slice(columns[0], columns[-1] + 1) if adjacent else columns] = tile


def plan_outputs(
    fit: Fit, rows: int, dtype: np.dtype, chunks: tuple[int, int] | None, resources: Resources
) -> Plan:
    shape = rows, fit.survey.count.size
    return make_plan(
        shape,
        dtype,
        chunks,
        fit.method,
        fit.windows,
        fit.wide,
        resources,
        False,
        bool(fit.description.censored.any()),
    )


class _Tiling:
    def __init__(
        self,
        fit: Fit,
        job: Job,
        draw: tuple[int, ...] | None = None,
        shift: np.ndarray | None = None,
        score: float | None = None,
    ) -> None:
        """For the fills, or a `draw` with its `shift`, or the intervals' ends at a normal `score`."""
        reader, self.progress = job.reader, job.runtime.progress
        self.fit = fit.with_limits(job.limits)
        self.reader = reader
        self.in_memory = job.in_memory
        self.draw, self.shift, self.score = draw, shift, score
        self.plan = plan_outputs(fit, reader.shape[0], reader.dtype, reader.chunks, job.runtime.resources)
        # The maximum-likelihood fit keeps its own variances, on which a censored gap's mean depends.
        self.exact = fit.method.is_unpenalised and bool(fit.description.censored.any())
        known = self.fit.description.limits
        limits = () if known is None else (known.lower, known.upper, known.marks)
        self.blocks = Blocks(reader, self.plan)
        if job.visits is not None and any(tuning.subjects for tuning in fit.tunings):
            self.blocks = SubjectBlocks(job.values, reader, self.plan, job.visits)
        token = tokenize(
            fit.token, reader.token, self.plan.block_rows, self.blocks.token, draw, shift, score, *limits
        )
        self.graph = Graph(token)
        self._models: dict[int, TaskRef] = {}

    def _skipped_rows(self) -> list[TaskRef | None]:
        """For each block. A sample's share of gaps is taken over all windows."""
        graph, controls, skipped = self.graph, self.fit.controls, list[TaskRef | None]()
        if controls.max_sample_missing is None:
            return [None] * len(self.blocks.spans)
        across = [(columns, self.fit.description[numbers(columns)]) for columns in strips(self.plan)]
        shared = [
            graph.share(graph.key("strip", j), description) for j, (_, description) in enumerate(across)
        ]
        for i in range(len(self.blocks.spans)):
            gaps = [
                graph.add(
                    graph.key("row-gaps", i, j), _row_gaps, shared[j], self.blocks.tile(graph, i, columns)
                )
                for j, (columns, _) in enumerate(across)
            ]
            skipped.append(
                graph.add(graph.key("skipped", i), _skipped, controls, self.reader.shape[1], together(gaps))
            )
        return skipped

    def _pipeline(self, index: int, window: Window) -> TaskRef:
        fit, tuning = self.fit, self.fit.tunings[index]
        # The held-out cells are for the report, and need not travel.
        tuning = replace(tuning, validation=Validation.joined([]))
        shift = None if self.shift is None else self.shift[numbers(window.columns)]
        pipeline = Pipeline(window.features, fit.controls, window.own, tuning, self.exact, shift, self.score)
        return self.graph.share(self.graph.key("pipeline", index), pipeline)

    def output(self, name: str, task: "_TileTask", layout: Layout | None = None) -> Cells:
        """The result of a task for each tile. By default it has the shape and the type of the matrix."""
        fit, graph, skipped = self.fit, self.graph, self._skipped_rows()
        lead, widths, stated = layout or Layout((), np.ones(self.reader.shape[1], np.int64))
        starts, tiles, places = np.cumsum(widths) - widths, {}, list[np.ndarray]()
        for j, filled in enumerate(map(numbers, fit.windows.filled)):
            if not (own := widths[filled]).any():
                continue
            window, across = fit.window(j), len(places)
            pipeline = self._pipeline(j, window)
            wholes, subjects = None, fit.tunings[j].subjects
            if subjects and subjects.constant.any():
                shared = pipeline, self.model(j), self.draw
                wholes = self.blocks.wholes(graph, graph.key("wholes", j), window.columns, *shared)
            for i in range(len(self.blocks.spans)):
                key = graph.key(name, *(0 for _ in lead), i, across)
                given = (i, j), pipeline, self.blocks.tile(graph, i, window.columns, wholes), skipped[i]
                found = task(self, self.blocks.inner(key), *given)
                tiles[i, across] = self.blocks.finished(graph, key, i, found)
            places.append(np.arange(own.sum()) + np.repeat(starts[filled] - (np.cumsum(own) - own), own))
        dtype = np.dtype(stated or self.reader.dtype)
        if self.in_memory:
            out = np.empty((*lead, self.reader.shape[0], widths.sum()), dtype)
            return self.blocks.in_order(self._gathered(tiles, out, places))
        chunks = (*zip(lead), tuple(map(len, self.blocks.spans)), tuple(map(len, places)))
        cells = self.blocks.in_order(graph.as_array(name, chunks, dtype))
        return cells if fit.windows.order is None else cells[..., np.argsort(np.concatenate(places))]

    def model(self, window: int) -> TaskRef:
        if window not in self._models:
            self._models[window] = self.fit.node(self.graph, window)
        return self._models[window]

    def _gathered(
        self, tiles: dict[tuple[int, int], TaskRef], out: np.ndarray, columns: list[np.ndarray]
    ) -> np.ndarray:
        graph, blocks = self.graph, self.blocks.spans
        places = [partial(_place, out, blocks[i], columns[j]) for i, j in tiles]
        tasks, here = list(tiles.values()), active_client() is None
        if here:
            # Threads share the output, so no tile has to wait in memory for the others.
            tasks = [
                graph.add(graph.key("place", k), *pair)
                for k, pair in enumerate(zip(places, tasks, strict=True))
            ]
        results = graph.compute(
            tasks, self.plan.threads, tasks, lambda done: self.progress("filling", done, len(tasks))
        )
        if not here:
            for place, tile in zip(places, results, strict=True):
                place(tile)
        return out


_TileTask = Callable[[_Tiling, Any, tuple[int, int], TaskRef, Any, TaskRef | None], TaskRef]
"""Adds one tile's task, from its key, its block and window, the pipeline, the tile and the skipped rows."""


def _completed(take: Callable[[Completion], np.ndarray]) -> _TileTask:
    """All the outputs that are taken from a tile's completion share that task."""

    def add(tiling: _Tiling, key: Any, place: tuple[int, int], pipeline: TaskRef, *tile: Any) -> TaskRef:
        graph, model = tiling.graph, tiling.model(place[1])
        done = graph.add(
            graph.key("complete", *place), Pipeline.complete, pipeline, model, *tile, tiling.draw
        )
        return graph.add(key, take, done)

    return add


def fill(fit: Fit, job: Job) -> Cells:
    shares_chances = (fit.description.stated("read") & fit.features.is_category).any()

    def add(tiling: _Tiling, key: Any, place: tuple[int, int], pipeline: TaskRef, *tile: Any) -> TaskRef:
        if is_dense_alone(fit.tunings[place[1]].choice) and not shares_chances:
            return tiling.graph.add(key, fill_tile, pipeline, tiling.model(place[1]), *tile)
        return _completed(attrgetter("values"))(tiling, key, place, pipeline, *tile)

    return _Tiling(fit, job).output("filled", add)


def standard_error(fit: Fit, job: Job) -> Cells:
    return _Tiling(fit, job).output("standard-error", _completed(Completion.standard_errors))


def interval_end(fit: Fit, job: Job, score: float) -> Cells:
    return _Tiling(fit, job, score=score).output("interval", _completed(attrgetter("values")))


def mask(fit: Fit, job: Job) -> Cells:
    def add(tiling: _Tiling, key: Any, _: tuple[int, int], *arguments: Any) -> TaskRef:
        return tiling.graph.add(key, Pipeline.mask, *arguments)

    declines = any(kind.may_decline for kind, _ in kinds_of(fit.description))
    layout = Layout((), np.ones(len(fit.description), np.int64), bool)
    return _Tiling(fit, job).output("mask", _completed(Completion.filled) if declines else add, layout)


def probabilities(fit: Fit, job: Job) -> Cells:
    """The table of the one kind that has any, in the order of the features."""
    kind = next(kind for kind, _ in kinds_of(fit.description) if kind.layout(fit.features))

    def add(tiling: _Tiling, key: Any, place: tuple[int, int], pipeline: TaskRef, *tile: Any) -> TaskRef:
        return tiling.graph.add(
            key, Pipeline.probabilities, pipeline, tiling.model(place[1]), *tile, kind.name
        )

    return _Tiling(fit, job).output("probabilities", add, kind.layout(fit.features))


def chances(fit: Fit, job: Job) -> Cells:
    """Lazy ones come with the fills at no cost. In memory, outputs share no task, so few rows are taken."""

    def add(tiling: _Tiling, key: Any, place: tuple[int, int], pipeline: TaskRef, *tile: Any) -> TaskRef:
        return tiling.graph.add(key, Pipeline.chances, pipeline, tiling.model(place[1]), *tile)

    widths = Level().layout(fit.features).widths * fit.description.stated("read")
    task = add if job.in_memory else _completed(attrgetter("chances"))
    return _Tiling(fit, job).output("chances", task, Layout((), widths))


def is_training_data(fit: Fit, job: Job, stream: int) -> bool:
    if job.reader.shape[0] != fit.survey.rows:
        return False
    plan = job.plan(fit.method, fit.windows, fit.wide, fit.description)
    return fit.survey.describes_the_same(
        job.survey(f"draw-{stream}-survey", plan, fit.description, fit.controls)
    )


def draws(fit: Fit, job: Job, count: int, stream: int, refit: bool, shift: np.ndarray | None = None) -> Cells:
    """Each draw adds residual noise; with `refit`, to a new fit under its own bootstrap weights."""
    results = []
    for draw in range(count):
        weights, noise = ((fit.method.seed, use, stream, draw) for use in (_WEIGHTS, _NOISE))
        model = job.fit_windows(fit, True, weights, f"draw-{stream}-{draw}/panel") if refit else fit
        results.append(_Tiling(model, job, noise, shift).output("draw", _completed(attrgetter("values"))))
    return np.stack(results)  # NumPy hands Dask arrays to Dask.
