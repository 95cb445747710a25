"""Reading a matrix in blocks of whole subjects, and putting the results back in the order of its rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from misspa_dask._em.rows import batch_spans
from misspa_dask._execution.graph import Graph, inline, together
from misspa_dask._execution.pipeline import Pipeline, Seed
from misspa_dask._execution.plan import Plan
from misspa_dask._execution.reader import Columns, Reader, open_reader
from misspa_dask._execution.source import Cells, Matrix, Source
from misspa_dask._kinds.tile import Tile
from misspa_dask._models.blend import Blend
from misspa_dask._statistics.visits import Visits, batches

Wholes = dict[int, np.ndarray]
"""For each subject that is cut into pieces, `Visits.whole`."""


class Blocks:
    """The plan's blocks, for rows that have nothing to do with each other."""

    def __init__(self, reader: Reader, plan: Plan) -> None:
        self.reader, self.spans, self.token = reader, plan.blocks, ""

    def tile(self, graph: Graph, block: int, columns: Columns, wholes: TaskRef | None = None) -> Task:
        return self.reader.tile(graph, self.spans[block], columns)

    def inner(self, key: Any) -> Any:
        """The key of the result for a tile's rows."""
        return key

    def finished(self, graph: Graph, key: Any, block: int, inner: TaskRef) -> TaskRef:
        """From that, the result for the block's own rows."""
        return inner

    def in_order(self, cells: Cells) -> Cells:
        return cells

    def wholes(
        self, graph: Graph, key: Any, columns: Columns, pipeline: TaskRef, model: TaskRef, draw: Seed | None
    ) -> TaskRef | None:
        return None


@dataclass(frozen=True)
class _Block:
    visits: Visits
    """The rows that it reads."""
    batches: list[tuple[slice, slice]]
    """Among those, what each batch reads, and what it fills."""
    start: int | None
    """The number of the first row that is read, unless they are read in the order of the visits."""

    def tile(self, read: Tile, wholes: Wholes | None) -> Tile:
        """The batches one after another. Rows that two of them read stand twice."""
        places = np.concatenate([np.arange(span.start, span.stop) for span, _ in self.batches])
        rows, visits = self.visits.rows[places], [self.visits[span] for span, _ in self.batches]
        places = places if self.start is None else rows - self.start
        values = read.values if np.array_equal(places, np.arange(len(read.values))) else read.values[places]
        visits = [replace(one, whole=(wholes or {}).get(int(one.subjects[0]))) for one in visits]
        return Tile(values, rows, read.columns, tuple(visits))

    def own(self, result: np.ndarray) -> np.ndarray:
        """From a result for the rows of `tile`, to that for the block's own, as they lie in the matrix."""
        starts = np.cumsum([0, *(span.stop - span.start for span, _ in self.batches)])
        places = np.concatenate([
            np.arange(own.start, own.stop) + start - span.start
            for (span, own), start in zip(self.batches, starts, strict=False)
        ])  # fmt: skip
        if self.start is not None:
            places = places[
                np.argsort(self.visits.rows[self.batches[0][1].start :][: places.size], kind="stable")
            ]
        return result if np.array_equal(places, np.arange(result.shape[-2])) else result[..., places, :]


class SubjectBlocks(Blocks):
    """Where each block's rows are a run of the matrix, in any order, they are read where they lie.

    Otherwise Dask's shuffle sorts the matrix, and another puts the results back.
    """

    def __init__(self, values: Matrix, reader: Reader, plan: Plan, visits: Visits) -> None:
        size = min(plan.block_rows, next(batch_spans(*plan.block_shape)).stop)
        grouped: dict[int, list[tuple[slice, slice]]] = {}
        for read, own in batches(visits.pieces, size):
            grouped.setdefault(own.start // plan.block_rows, []).append((read, own))
        self.spans = [range(some[0][1].start, some[-1][1].stop) for some in grouped.values()]
        self._visits, self.token = visits, tokenize(visits.rows, visits.subjects, visits.times)
        self._in_place = all(visits.rows[span.start : span.stop].max() < span.stop for span in self.spans)
        self.reader = reader if self._in_place else open_reader(_taken(values, visits.rows))
        self._blocks, self._reads = list[_Block](), list[range]()
        for some in grouped.values():
            first, last = min(read.start for read, _ in some), max(read.stop for read, _ in some)
            rows = visits.rows[first:last]
            span = range(rows.min(), rows.max() + 1) if self._in_place else range(first, last)
            within = [(_moved(read, -first), _moved(own, -first)) for read, own in some]
            self._blocks.append(_Block(visits[first:last], within, span.start if self._in_place else None))
            self._reads.append(span)

    def _block(self, graph: Graph, block: int) -> TaskRef:
        return graph.share(graph.key("visits", block), self._blocks[block])

    def tile(self, graph: Graph, block: int, columns: Columns, wholes: TaskRef | None = None) -> Task:
        read = self.reader.tile(graph, self._reads[block], columns)
        return inline(_Block.tile, self._block(graph, block), read, wholes)

    def inner(self, key: Any) -> Any:
        return (f"visited-{key[0]}", *key[1:])

    def finished(self, graph: Graph, key: Any, block: int, inner: TaskRef) -> TaskRef:
        return graph.add(key, _Block.own, self._block(graph, block), inner)

    def in_order(self, cells: Cells) -> Cells:
        if self._in_place:
            return cells
        places = np.empty_like(self._visits.rows)
        places[self._visits.rows] = np.arange(places.size)
        return cells[..., places, :]

    def wholes(
        self, graph: Graph, key: Any, columns: Columns, pipeline: TaskRef, model: TaskRef, draw: Seed | None
    ) -> TaskRef | None:
        """A first pass over the subjects that are cut into pieces, so that these agree on the constants."""
        parts = [
            graph.add(
                (*key, i), _wholes, pipeline, model, self._block(graph, i), self.tile(graph, i, columns), draw
            )
            for i, block in enumerate(self._blocks)
            if any(read != own for read, own in block.batches)
        ]
        return graph.add((f"joined-{key[0]}", *key[1:]), _joined, together(parts)) if parts else None


def _moved(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def _taken(values: Matrix, rows: np.ndarray) -> Cells:
    from misspa_dask._execution.blocks import as_dask

    return (as_dask(values) if isinstance(values, Source) else values)[rows]


def _wholes(
    pipeline: Pipeline, model: Blend, block: _Block, tile: Tile, draw: Seed | None
) -> list[tuple[int, np.ndarray]]:
    found, constant = [], pipeline.constants.chosen
    for (read, own), (_, piece) in zip(block.batches, tile.batches(), strict=True):
        if read != own:
            least, most = pipeline.constants.ends(piece)[:, 0]
            first = np.full(least.size, np.nan)
            if read.start == own.start and np.isnan(least).any():
                first = replace(pipeline, own=constant).complete(model, piece, None, draw).values[0]
            found.append((int(piece.visits[0].subjects[0]), np.array([least, most, first])))
    return found


def _joined(parts: tuple[list[tuple[int, np.ndarray]], ...]) -> Wholes:
    wholes: Wholes = {}
    for subject, found in (pair for part in parts for pair in part):
        known = wholes.setdefault(subject, found)
        wholes[subject] = np.array([np.fmin(known[0], found[0]), np.fmax(known[1], found[1]), known[2]])
    return wholes


def sampled(graph: Graph, key: Any, reader: Reader, plan: Plan, columns: Columns, rows: np.ndarray) -> Task:
    """An argument that becomes the tile of these `rows`, which ascend."""
    parts = []
    for i, some in enumerate(np.split(rows, np.flatnonzero(np.diff(rows // plan.block_rows)) + 1)):
        tile = reader.tile(graph, range(some[0], some[-1] + 1), columns)
        parts.append(graph.add((*key, i), Tile.of_rows, tile, some - some[0]))
    return inline(_stacked, together(parts))


def _stacked(parts: tuple[Tile, ...]) -> Tile:
    return Tile(
        np.vstack([one.values for one in parts]), np.hstack([one.rows for one in parts]), parts[0].columns
    )
