"""A fitted model applied to a matrix, tile by tile: lazily, or into an array in memory."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter, methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from misspa_dask._execution.completion import Completer
from misspa_dask._execution.dense_fill import fill_tile, is_dense_alone
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.genotypes import CallCompleter
from misspa_dask._execution.graph import Graph, together
from misspa_dask._execution.job import Job
from misspa_dask._execution.observing import limits_of, standardised_limits
from misspa_dask._execution.plan import Plan, make_plan
from misspa_dask._execution.reader import numbers
from misspa_dask._execution.resources import Resources, active_client
from misspa_dask._execution.source import Cells
from misspa_dask._execution.streaming import Window
from misspa_dask._execution.surveying import strips
from misspa_dask._kinds.call import CallControls
from misspa_dask._kinds.controls import Controls, Tile
from misspa_dask._tuning.calibration import Calibration

if TYPE_CHECKING:
    import dask.array

_WEIGHTS, _NOISE = 201, 202


def _row_gaps(controls: Controls, tile: Tile) -> np.ndarray:
    return controls.gaps(tile.values).sum(axis=1)


def _skipped(controls: Controls, features: int, gaps: Sequence[np.ndarray]) -> np.ndarray:
    return controls.skips(np.sum(gaps, axis=0), features)


def _complete(completer: Completer | CallCompleter, *arguments: Any) -> Any:
    return completer.complete(*arguments)


def _place(out: np.ndarray, rows: range, columns: Any, tile: np.ndarray) -> None:
    across = slice(columns.start, columns.stop) if isinstance(columns, range) else columns
    out[..., rows.start : rows.stop, across] = tile


def plan_outputs(
    fit: Fit, rows: int, dtype: np.dtype, chunks: tuple[int, int] | None, resources: Resources
) -> Plan:
    shape = rows, fit.survey.count.size
    return make_plan(shape, dtype, chunks, fit.method, fit.windows, fit.wide, resources, fitting=False)


class _Tiling:
    def __init__(self, fit: Fit, job: Job, draw: tuple[int, ...] | None = None) -> None:
        reader, self.progress = job.reader, job.runtime.progress
        self.fit, self.reader, self.in_memory, self.draw = fit, reader, job.in_memory, draw
        self.plan = plan_outputs(fit, reader.shape[0], reader.dtype, reader.chunks, job.runtime.resources)
        self.known = limits_of(fit, job.limits)
        limits = () if self.known is None else (self.known.lower, self.known.upper, self.known.marks)
        self.graph = Graph(tokenize(fit.token, reader.token, self.plan.block_rows, draw, *limits))

    def _skipped_rows(self, i: int, rows: range) -> TaskRef | None:
        """A sample's share of gaps is taken over all windows."""
        graph, controls = self.graph, self.fit.controls
        if controls.max_sample_missing is None:
            return None
        gaps = [
            graph.add(
                graph.key("row-gaps", i, j), _row_gaps, controls, self.reader.tile(graph, rows, columns)
            )
            for j, columns in enumerate(strips(self.plan))
        ]
        return graph.add(graph.key("skipped", i), _skipped, controls, self.reader.shape[1], together(gaps))

    def _completer(self, index: int, window: Window) -> TaskRef:
        key, tuning = self.graph.key("completer", index), self.fit.tunings[index]
        if isinstance(window.controls, CallControls):
            return self.graph.share(key, CallCompleter(window))
        # The maximum-likelihood fit keeps its own variances, on which a censored gap's mean depends.
        exact = self.fit.method.censored and self.fit.method.is_unpenalised
        completer = Completer(
            window.features,
            window.controls,
            Calibration() if exact else tuning.calibration,
            window.own,
            tuning.overlap,
            tuning.refinement,
            self.known and self.known.of_columns(numbers(window.columns)),
            self.known and standardised_limits(window, self.known),
            exact,
        )
        return self.graph.share(key, completer)

    def probabilities(self) -> Cells:
        """The levels of all the categories side by side, in the order of the features."""
        fit, graph, blocks = self.fit, self.graph, self.plan.blocks
        skipped = [self._skipped_rows(i, rows) for i, rows in enumerate(blocks)]
        sizes = np.array([0 if one is None else one.counts.size for one in fit.features.indicators])
        owners: list[np.ndarray] = []
        tasks = []
        for j, columns in enumerate(map(numbers, fit.windows.filled)):
            if sizes[columns].any():
                window = fit.window(j)
                columns = numbers(window.columns)[window.own]
                shared, model = self._completer(j, window), fit.node(graph, j)
                for i, rows in enumerate(blocks):
                    key, tile = (
                        graph.key("levels", i, len(owners)),
                        self.reader.tile(graph, rows, window.columns),
                    )
                    tasks.append(graph.add(key, Completer.probabilities, shared, model, tile, skipped[i]))
                owners.append(np.repeat(columns, sizes[columns]))
        order = np.argsort(np.concatenate(owners), kind="stable")
        if not self.in_memory:
            chunks = tuple(map(len, blocks)), tuple(map(len, owners))
            return graph.as_array("levels", chunks, self.reader.dtype)[:, order]
        tiles = graph.compute(tasks, self.plan.threads, tasks)
        return np.block([tiles[i :: len(blocks)] for i in range(len(blocks))])[:, order]

    def output(
        self,
        name: str,
        take: Callable[[Any], np.ndarray] | None,
        dtype: Any = None,
        lead: tuple[int, ...] = (),
    ) -> Cells:
        """What `take` picks from each tile's completion; without it, the mask, which needs no model.

        `dtype` is by default the matrix's, and `lead` the shape of any axes before its two.
        """
        fit, graph, blocks = self.fit, self.graph, self.plan.blocks
        skipped = [self._skipped_rows(i, rows) for i, rows in enumerate(blocks)]
        tiles = {}
        for j in range(len(fit.tunings)):
            window = fit.window(j)
            shared = self._completer(j, window)
            model = None if take is None else fit.node(graph, j)
            for i, rows in enumerate(blocks):
                key = graph.key(name, *(0 for _ in lead), i, j)
                tile = self.reader.tile(graph, rows, window.columns)
                if take is None:
                    tiles[i, j] = graph.add(key, Completer.mask, shared, tile, skipped[i])
                elif name == "filled" and is_dense_alone(fit.tunings[j].choice):
                    tiles[i, j] = graph.add(key, fill_tile, shared, model, tile, skipped[i])
                else:
                    done = graph.add(
                        graph.key("complete", i, j),
                        _complete,
                        shared,
                        model,
                        tile,
                        skipped[i],
                        self.draw,
                    )
                    tiles[i, j] = graph.add(key, take, done)
        dtype = np.dtype(dtype or self.reader.dtype)
        return self._gathered(tiles, dtype, lead) if self.in_memory else self._lazy(name, dtype, lead)

    def _lazy(self, name: str, dtype: np.dtype, lead: tuple[int, ...]) -> "dask.array.Array":
        chunks = (*zip(lead), tuple(map(len, self.plan.blocks)), self.fit.windows.widths)
        cells = self.graph.as_array(name, chunks, dtype)
        order = self.fit.windows.order
        return cells if order is None else cells[..., np.argsort(order)]

    def _gathered(
        self, tiles: dict[tuple[int, int], TaskRef], dtype: np.dtype, lead: tuple[int, ...]
    ) -> np.ndarray:
        out = np.empty((*lead, *self.reader.shape), dtype)
        graph, blocks, columns = self.graph, self.plan.blocks, self.fit.windows.filled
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


def fill(fit: Fit, job: Job) -> Cells:
    return _Tiling(fit, job).output("filled", attrgetter("values"))


def standard_error(fit: Fit, job: Job) -> Cells:
    return _Tiling(fit, job).output("standard-error", methodcaller("standard_errors"))


def mask(fit: Fit, job: Job) -> Cells:
    # A call that is too doubtful is not filled, which only the model can tell.
    take = methodcaller("filled") if isinstance(fit.controls, CallControls) else None
    return _Tiling(fit, job).output("mask", take, bool)


def probabilities(fit: Fit, job: Job) -> Cells:
    """For genotypes, as `Calls.probabilities` has them; or else of the categories' levels."""
    if isinstance(fit.controls, CallControls):
        return _Tiling(fit, job).output("probabilities", methodcaller("probabilities"), np.float16, (4,))
    return _Tiling(fit, job).probabilities()


def is_training_data(fit: Fit, job: Job, stream: int) -> bool:
    if job.reader.shape[0] != fit.survey.rows:
        return False
    plan = job.plan(fit.method, fit.windows, fit.wide)
    return fit.survey.describes_the_same(job.survey(f"draw-{stream}-survey", plan, fit.controls))


def draws(fit: Fit, job: Job, count: int, stream: int, refit: bool) -> Cells:
    """Each draw adds residual noise; with `refit`, to a new fit under its own bootstrap weights."""
    results = []
    for draw in range(count):
        weights, noise = ((fit.method.seed, use, stream, draw) for use in (_WEIGHTS, _NOISE))
        model = job.fit_windows(fit, True, weights, f"draw-{stream}-{draw}/panel") if refit else fit
        results.append(_Tiling(model, job, noise).output("draw", attrgetter("values")))
    return np.stack(results)  # NumPy hands Dask arrays to Dask.
