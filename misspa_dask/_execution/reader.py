"""Tasks that read tiles, whatever holds the matrix."""

import uuid
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from misspa_dask._execution.graph import Graph, inline, together
from misspa_dask._execution.resources import active_client
from misspa_dask._execution.source import Matrix, Source, on_grid
from misspa_dask._execution.tasks import sending_large_values
from misspa_dask._kinds.tile import Tile

if TYPE_CHECKING:
    import dask.array

Columns = range | np.ndarray
"""Ascending."""

_READ_CELLS, _TURN_CELLS = 2**22, 2**21


def numbers(columns: Columns) -> np.ndarray:
    return np.arange(columns.start, columns.stop) if isinstance(columns, range) else columns


class Reader(ABC):
    shape: tuple[int, int]
    dtype: np.dtype
    chunks: tuple[int, int] | None
    token: str
    reads_in_turn: bool
    """Whether a task's tiles are read one by one, so that it may have many."""

    @abstractmethod
    def tiles(self, graph: Graph, spans: Sequence[range], columns: Columns) -> Task:
        """An argument that becomes an iterable of tiles inside its task. A span may give several."""

    def tile(self, graph: Graph, rows: range, columns: Columns) -> Task:
        return inline(_only, self.tiles(graph, [rows], columns))


def _only(tiles: Any) -> Tile:
    return next(iter(tiles))


def open_reader(values: Matrix) -> Reader:
    if isinstance(values, Source):
        return _SourceReader(values, values.chunks, tokenize(values))
    if not isinstance(values, np.ndarray):
        return _DaskReader(values)
    if active_client() is None:
        return _SourceReader(_InMemory(values), None, uuid.uuid4().hex)
    import dask.array as da

    # Sent once, in a graph, so that the scheduler can replace what a lost worker held.
    rows = max(_READ_CELLS // values.shape[1], min(256, values.shape[0]))
    array = da.from_array(
        values, chunks=(rows, max(_READ_CELLS // rows, 1)), name=f"matrix-{uuid.uuid4().hex}"
    )
    with sending_large_values():
        return _DaskReader(array.persist())


class _InMemory(Source):
    def __init__(self, values: np.ndarray) -> None:
        self.values, self.dtype = values, values.dtype
        self.shape = self.chunks = values.shape[0], values.shape[1]

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.values[rows, columns]


@dataclass(frozen=True)
class _SourceTiles:
    source: Source
    spans: Sequence[range]
    columns: Columns

    def __call__(self) -> Iterator[Tile]:
        for span in self.spans:
            yield Tile(self._read(slice(span.start, span.stop)), numbers(span), numbers(self.columns))

    def _read(self, rows: slice) -> np.ndarray:
        if isinstance(self.columns, range):
            return self.source.read(rows, slice(self.columns.start, self.columns.stop))
        width = max(_READ_CELLS // (rows.stop - rows.start), 1)
        runs = np.split(self.columns, np.flatnonzero(np.diff(self.columns // width)) + 1)
        return np.hstack(
            [self.source.read(rows, slice(run[0], run[-1] + 1))[:, run - run[0]] for run in runs]
        )


class _SourceReader(Reader):
    reads_in_turn = True

    def __init__(self, source: Source, chunks: tuple[int, int] | None, token: str) -> None:
        self.source, self.shape, self.dtype = source, source.shape, source.dtype
        self.chunks, self.token = chunks, token

    def tiles(self, graph: Graph, spans: Sequence[range], columns: Columns) -> Task:
        """A few whole chunks at a time, which are used where they were decoded, with no further copy."""
        if self.chunks is not None:
            step = self.chunks[0] * max(_TURN_CELLS // (self.chunks[0] * len(columns)), 1)
            spans = [range(*ends) for span in spans for ends in on_grid(span.start, span.stop, step)]
        return inline(_SourceTiles(self.source, spans, columns))

    def tile(self, graph: Graph, rows: range, columns: Columns) -> Task:
        return inline(_only, inline(_SourceTiles(self.source, [rows], columns)))


def _cut(chunk: np.ndarray, rows: slice, columns: slice | np.ndarray) -> np.ndarray:
    """A copy, so that the chunk's memory is released."""
    return np.array(chunk[rows, columns])


def _join(grid: Sequence[Sequence[np.ndarray]], rows: range, columns: Columns) -> Tile:
    strips = [strip[0] if len(strip) == 1 else np.hstack(strip) for strip in grid]
    return Tile(strips[0] if len(strips) == 1 else np.vstack(strips), numbers(rows), numbers(columns))


def _overlaps(borders: list[int], wanted: Columns) -> Iterator[tuple[int, slice | np.ndarray, bool]]:
    """Each chunk that holds some of `wanted`: its index, the selection in it, and whether that is all."""
    for index in range(bisect_right(borders, wanted[0]) - 1, bisect_left(borders, wanted[-1] + 1)):
        start, stop = borders[index], borders[index + 1]
        within = wanted[bisect_left(wanted, start) : bisect_left(wanted, stop)]
        if len(within):
            inside = (
                slice(within[0] - start, within[-1] + 1 - start)
                if isinstance(within, range)
                else within - start
            )
            yield index, inside, len(within) == stop - start


class _DaskReader(Reader):
    reads_in_turn = False

    def __init__(self, array: "dask.array.Array") -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.chunks, self.token = (int(array.chunksize[0]), int(array.chunksize[1])), array.name
        self.borders = [list(accumulate(lengths, initial=0)) for lengths in array.chunks]
        self._tasks: dict[Any, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _DaskReader, (self.array,)

    def _foundation(self) -> dict[Any, Any]:
        if self._tasks is None:
            self._tasks = dict(self.array.__dask_optimize__(self.array.dask, self.array.__dask_keys__()))
        return self._tasks

    def tiles(self, graph: Graph, spans: Sequence[range], columns: Columns) -> Task:
        if self.token not in graph.inputs:
            graph.inputs[self.token] = self.array
            graph.foundations.append(self._foundation)
        across = list(_overlaps(self.borders[1], columns))
        place = tokenize(self.token, columns)

        def piece(
            span: range, i: int, rows: Any, all_rows: bool, j: int, inside: Any, all_columns: bool
        ) -> TaskRef:
            chunk = TaskRef((self.array.name, i, j))
            if all_rows and all_columns:
                return chunk
            return graph.add((f"cut-{place}", span.start, span.stop, i, j), _cut, chunk, rows, inside)

        def tile(span: range) -> Task:
            grid = [
                together([piece(span, *down, *over) for over in across])
                for down in _overlaps(self.borders[0], span)
            ]
            return inline(_join, together(grid), span, columns)

        return together([tile(span) for span in spans])
