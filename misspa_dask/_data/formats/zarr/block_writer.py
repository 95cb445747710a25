"""Write arrays chunk by chunk, with one writer for each chunk, and go on where a run stopped.

A chunk's file appears whole or not at all, and none is left out for being empty. So the files that
exist are the record of finished work, and no other is kept.
"""

import itertools
import json
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import dask.config
import numpy as np
import zarr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, Task, TaskRef
from dask.utils import cached_cumsum

from misspa_dask._data.formats.zarr.source import Box, tiles, within
from misspa_dask._errors import MisspaError
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._execution.source import Cells
from misspa_dask._execution.tasks import run_tasks
from misspa_dask._storage.location import Location
from misspa_dask._storage.zarr_store import require_visible

_PAUSES = (0, 1, 4, 15, 45)


def remembered_chunks(staged: Location, name: str, wanted: tuple[int, ...]) -> tuple[int, ...]:
    """The chunk shape that an earlier run began with, whose workers may have had other blocks."""
    note = Location(f"{staged.url}-chunks.json", staged.options)
    with staged.reporting("write"):
        shapes = {name: wanted, **json.loads(note.read() or "{}")}
        note.write(json.dumps(shapes).encode())
    return tuple(shapes[name])


def align(cells: da.Array, chunks: Sequence[int]) -> da.Array:
    """Give each chunk one block. Only a chunk that straddles two blocks moves between workers."""
    aligned = []
    for lengths, chunk, total in zip(cells.chunks, chunks, cells.shape, strict=True):
        inner = [border for border in cached_cumsum(lengths) if border < total]
        borders = {0, total, *(b - b % chunk for b in inner), *(min(total, b + -b % chunk) for b in inner)}
        aligned.append(tuple(np.diff(sorted(borders)).tolist()))
    return cells.rechunk(tuple(aligned), method="tasks", threshold=2**30)


@dataclass(frozen=True, repr=False)
class Destination:
    """An array whose metadata are not yet stored, so that nothing can open it."""

    array: zarr.Array
    place: Location

    def __repr__(self) -> str:
        return f"Destination({self.place})"

    @property
    def grid(self) -> tuple[int, ...]:
        return self.array.shards or self.array.chunks

    def key(self, piece: Box) -> str:
        index = tuple(side.start // length for side, length in zip(piece, self.grid, strict=True))
        return self.array.metadata.encode_chunk_key(index)

    def write(self, block: np.ndarray, box: Box) -> None:
        require_visible(self.place)
        with self.place.reporting("write"):
            for piece in tiles(box, self.grid):
                self.array[piece] = block[within(piece, box)]


@dataclass(frozen=True)
class _BlockWriter:
    destination: Destination
    token: str

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, block: np.ndarray, box: Box) -> None:
        self.destination.write(block, box)


def write_blocks(
    pairs: Sequence[tuple[Cells, Destination]], progress: Listener = silent, phase: str = "writing"
) -> None:
    """Write all the arrays in one computation, so that the work they share is done once."""
    graphs, lazy = [], []
    keys: list[Any] = []
    for cells, destination in pairs:
        if not cells.size:
            continue
        destination.place.make_folder()
        if not isinstance(cells, da.Array):
            destination.write(cells, tuple(slice(0, length) for length in cells.shape))
            continue
        blocks = align(cells, destination.grid)
        writer = _BlockWriter(destination, destination.place.url)
        name = f"write-{tokenize(writer, blocks.name)}"
        tasks: dict[Any, Task] = {
            (name, *index): Task((name, *index), writer, TaskRef((blocks.name, *index)), box)
            for index, box in _unfinished(blocks, destination)
        }
        graphs.append(HighLevelGraph.from_collections(name, tasks, [blocks]))  # type: ignore[list-item]
        keys += tasks
        lazy.append((blocks, destination))
    if keys:
        finished = sum(blocks.npartitions for blocks, _ in lazy) - len(keys)
        with dask.config.set({"optimization.fuse.active": True}):
            graph = dict(da.optimize(HighLevelGraph.merge(*graphs), keys))
        # Fusing leaves an alias for each chain, which would double the scheduler's work.
        keys = [graph.pop(key).target if isinstance(graph[key], Alias) else key for key in keys]
        run_tasks(graph, keys, phase, finished, bundle=True, progress=progress)
    for blocks, destination in lazy:
        _await_files(blocks, destination)


def _await_files(blocks: da.Array, destination: Destination) -> None:
    """Wait for every chunk's file, since an absent one reads as gaps. NFS can take a minute to show it."""
    for pause in _PAUSES:
        time.sleep(pause)
        if next(_unfinished(blocks, destination), None) is None:
            return
    raise MisspaError(
        f"Chunks that the workers wrote are missing from {destination.place}. Write to storage that all "
        "nodes share, and from which nothing else deletes."
    )


def _unfinished(blocks: da.Array, destination: Destination) -> Iterator[tuple[tuple[int, ...], Box]]:
    present = set()
    for name, details in destination.place.files().items():
        if name.endswith(".partial"):
            (destination.place / name).remove()
        elif details["size"]:  # a node that loses power can leave a renamed file empty
            present.add(name)
    borders = [cached_cumsum(lengths, initial_zero=True) for lengths in blocks.chunks]
    for index in itertools.product(*map(range, blocks.numblocks)):
        box = tuple(slice(side[i], side[i + 1]) for side, i in zip(borders, index, strict=True))
        if not present or any(
            destination.key(piece) not in present for piece in tiles(box, destination.grid)
        ):
            yield index, box
