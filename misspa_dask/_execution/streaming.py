"""A window's rows on the workers: each wave is one graph, whose shares of T are tree-reduced there."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from misspa_dask._em.rows import Batch, Resident, Rows, Spread, batch_spans, sample_spans
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.plan import Plan, pieces
from misspa_dask._execution.reader import Columns, Reader, numbers
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.spreading import over_workers
from misspa_dask._kinds.features import Features
from misspa_dask._kinds.tile import Tile

_WORTH_TASKS = 2**32


@dataclass(frozen=True)
class Window:
    """The features that one model reads, and the way from their values to what it sees."""

    columns: Columns
    own: np.ndarray
    """Which of them it fills."""
    features: Features
    single: bool = False
    """Whether its batches are float32."""

    @property
    def counts(self) -> np.ndarray:
        """The observed cells in each column that the models see."""
        return self.features.count[self.features.places]

    @property
    def modelled(self) -> np.ndarray:
        """For each column that the models see, its feature's place in the whole matrix."""
        return numbers(self.columns)[self.features.places]

    @property
    def targets(self) -> np.ndarray:
        """The models' columns that the window fills."""
        return np.flatnonzero(self.own[self.features.places])

    def batches(self, tiles: Iterable[Tile]) -> Iterator[Batch]:
        for tile in tiles:
            for part in map(tile.of_rows, batch_spans(len(tile.rows), len(tile.columns), self.single)):
                yield Batch(
                    self.features.standardised(part, np.float32 if self.single else np.float64), part.rows
                )

    def resident(self, tiles: Iterable[Tile]) -> Resident:
        parts, from_single = [], False
        for tile in tiles:
            parts += [batch.z for batch in self.batches([tile])]
            from_single = tile.values.dtype == np.float32
        return Resident(parts[0] if len(parts) == 1 else np.concatenate(parts), from_single)


def _on_batches(shared: tuple[Callable[[Iterable[Batch]], Any], Window], tiles: Iterable[Tile]) -> Any:
    work, window = shared
    return work(window.batches(tiles))


def _on_resident(shared: tuple[Callable[[Resident], Any], Window], tiles: Iterable[Tile]) -> Any:
    work, window = shared
    return work(window.resident(tiles))


def in_one_task(
    graph: Graph,
    key: Any,
    reader: Reader,
    window: Window,
    work: Callable[[Resident], Any],
    spans: list[range],
) -> TaskRef:
    shared = graph.share((f"settings-{key[0]}", *key[1:]), (work, window))
    return graph.add(key, _on_resident, shared, reader.tiles(graph, spans, window.columns))


class StreamedRows(Rows):
    def __init__(
        self, reader: Reader, plan: Plan, window: Window, runtime: Runtime, name: str, title: str
    ) -> None:
        """`name` leads the checkpoint's steps, and `title` the progress phases."""
        self.reader, self.plan, self.window, self.runtime = reader, plan, window, runtime
        self.name, self.title = name, title
        self.shape = reader.shape[0], window.modelled.size
        self.observed = window.counts
        self._done: Counter[str] = Counter()

    @property
    def single(self) -> Rows | None:
        if self.reader.dtype != np.float32:
            return None
        rows = copy(self)
        rows.window = replace(self.window, single=True)
        return rows

    def reduce(
        self, step: str, work: Callable[[Iterable[Batch]], Any], spans: list[range], phase: str
    ) -> Any:
        rows = sum(map(len, spans))

        def report(share: float) -> None:
            self.runtime.progress(self.title + phase, self._done[phase] + int(share * rows), self.shape[0])

        result = self.runtime.checkpoint.remember(
            f"{self.name}/{step}", lambda: self._reduce(work, spans, report)
        )
        self._done[phase] += rows
        return result

    def _reduce(
        self, work: Callable[[Iterable[Batch]], Any], spans: list[range], report: Callable[[float], None]
    ) -> Any:
        blocks = [block for span in spans for block in pieces(span, self.plan.block_rows)]
        groups = self.plan.in_tasks(blocks, self.reader.reads_in_turn)
        few = len(groups) <= 2 * self.plan.threads * self.plan.resources.workers
        graph = Graph()
        shared = graph.share(graph.key("m-step"), (work, self.window))
        shares = []
        for i, group in enumerate(groups):
            tiles = self.reader.tiles(graph, group, self.window.columns)
            if few and self.reader.reads_in_turn and not self.plan.resources.in_process:
                tiles = graph.anywhere(graph.key("start", i), tiles)
            shares.append(graph.add(graph.key("e-step", i), _on_batches, shared, tiles))
        report(0)
        total = graph.tree_sum("e-step", shares)
        return graph.compute([total], self.plan.threads, shares, lambda done: report(done / len(shares)))[0]

    @property
    def spread(self) -> Spread:
        return partial(over_workers, self.plan)

    def reduce_given(self, work: Callable[[Iterable[Batch]], Any], batches: list[Batch]) -> Any:
        """Each batch is a task, where their products outweigh the cost of one."""
        threads = self.plan.threads * self.plan.resources.workers
        if threads == 1 or sum(batch.z.size for batch in batches) * self.shape[1] < _WORTH_TASKS:
            return work(batches)
        graph = Graph()
        shared = graph.share(graph.key("m-step"), work)
        shares = [
            graph.add(graph.key("pattern", i), call, shared, graph.share(graph.key("sums", i), [batch]))
            for i, batch in enumerate(batches)
        ]
        return graph.compute([graph.tree_sum("pattern", shares)], self.plan.threads, shares)[0]

    def on_sample(self, step: str, work: Callable[[Resident], Any], size: int) -> Any:
        def run() -> Any:
            graph = Graph()
            spans = sample_spans(self.shape[0], size)
            task = in_one_task(
                graph, graph.key(step.replace("/", "-")), self.reader, self.window, work, spans
            )
            return graph.compute([task], self.plan.threads)[0]

        return self.runtime.checkpoint.remember(f"{self.name}/{step}", run)
