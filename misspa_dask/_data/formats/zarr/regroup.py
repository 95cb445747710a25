"""A working copy, in other chunks, of a store whose own would make every pass slow.

Each task reads whole chunks once, and writes them cut along the blocks of work. So there is no
shuffle between the workers, and the copy costs a single pass.
"""

import math
from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes

from misspa_dask._data.formats.zarr.block_writer import write_blocks
from misspa_dask._data.formats.zarr.output import Skeleton
from misspa_dask._data.formats.zarr.source import ZarrSource
from misspa_dask._errors import MisspaError
from misspa_dask._execution.blocks import as_dask, block_shape
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._execution.source import Matrix, Source
from misspa_dask._storage.location import Location

# Zarr spends about as long on finding a chunk as on decoding this many bytes.
_CHUNK_OVERHEAD = 128 * 2**10
_TOLERATED_WASTE = 5
_FEW_CHUNKS = 1000
_READ_BYTES = 64 * 2**20
# A chunk as stored, as decoded, as Zarr returns it, and with its gaps marked.
_COPIES = 4
_WORKER_ITSELF = 256 * 2**20


def waste(source: Source, chunks: tuple[int, int], block: tuple[int, int]) -> float:
    """The cost of reading the matrix block by block, where 1 is that of decoding it once."""
    decoded = 1.0
    for length, chunk, step in zip(source.shape, chunks, block, strict=True):
        decoded *= 1 + np.count_nonzero(np.arange(step, length, step) % chunk) / math.ceil(length / chunk)
    return decoded * (1 + _CHUNK_OVERHEAD / (math.prod(chunks) * source.dtype.itemsize))


@dataclass(frozen=True)
class Regrouping:
    source: ZarrSource
    chunks: tuple[int, int]
    read_bytes: int

    def describe(self) -> str:
        old, new = (f"{rows:,} x {columns:,}" for rows, columns in (self.source.chunks, self.chunks))
        size = format_bytes(math.prod(self.source.shape) * self.source.dtype.itemsize)
        return (
            f"Chunks of {old} would slow every pass, so a working copy ({size}) is made, in chunks of {new}."
        )

    def copy_to(self, folder: Location, progress: Listener = silent) -> ZarrSource:
        """Write the working copy. It never gets its metadata, so only this job can read it."""
        cells = as_dask(self.source, self.read_bytes)
        destination = Skeleton(folder).add_array("", cells, chunks=self.chunks)
        write_blocks([(cells, destination)], progress, "regrouping")
        return ZarrSource(destination.array, (), 0, folder)


def regrouping(values: Matrix, block: tuple[int, int], memory: int) -> Regrouping | None:
    """How to copy a store for workers of `memory` bytes that read `block`s; None if it reads well enough."""
    if not isinstance(values, ZarrSource):
        return None
    chunk_bytes = math.prod(values.chunks) * max(values.dtype.itemsize, values.array.dtype.itemsize)
    if chunk_bytes < _CHUNK_OVERHEAD and values.array.nchunks <= _FEW_CHUNKS:
        return None
    read_bytes = min(_READ_BYTES, memory // 16)
    rows, columns = map(min, block_shape(values, read_bytes), block)
    if waste(values, values.chunks, block) <= max(
        _TOLERATED_WASTE, 2 * waste(values, (rows, columns), block)
    ):
        return None
    needed = _COPIES * chunk_bytes + _WORKER_ITSELF
    if needed > memory:
        raise MisspaError(
            f"One chunk of {values.place} is {format_bytes(chunk_bytes)}. Decoding and regrouping it needs "
            f"{format_bytes(needed)}, and a worker has {format_bytes(memory)}. Raise --memory-limit (or "
            "--memory), or write the store with smaller chunks."
        )
    return Regrouping(values, (rows, columns), read_bytes)
