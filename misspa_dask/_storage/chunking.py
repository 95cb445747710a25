"""The chunks and the codec of the arrays that are written."""

import math
from typing import Any, Literal

import dask.array as da
import numcodecs
from zarr.codecs import BloscCodec

from misspa_dask._execution.source import Cells

ZarrFormat = Literal[2, 3]

_LARGEST_CHUNK = 16 * 2**20
_SMALLEST_CHUNK = 32 * 2**10


def compressor(zarr_format: ZarrFormat) -> Any:
    """Measurements hardly compress, so the codec is chosen for speed."""
    if zarr_format == 2:
        return numcodecs.Blosc(cname="lz4", clevel=5, shuffle=numcodecs.Blosc.SHUFFLE)
    return BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")


def choose_chunks(cells: Cells) -> tuple[int, ...]:
    """A chunk shape whose borders fall on those of the blocks, wherever the blocks are regular."""
    blocks = cells.chunks if isinstance(cells, da.Array) else tuple((length,) for length in cells.shape)
    shape = [max(1, *lengths) for lengths in blocks]
    for axis in sorted(range(cells.ndim), key=lambda axis: -shape[axis]):
        lengths, across = blocks[axis], math.prod(shape) // shape[axis] * cells.dtype.itemsize
        longest = max(1, _LARGEST_CHUNK // across)
        if len(lengths) > 1 and shape[axis] * across < _SMALLEST_CHUNK:
            shape[axis] *= _LARGEST_CHUNK // 8 // (shape[axis] * across)
        elif len(lengths) > 1 and set(lengths[:-1]) == {shape[axis]}:
            shape[axis] = _divisor(shape[axis], longest)
        else:
            shape[axis] = math.ceil(shape[axis] / math.ceil(shape[axis] / longest))
        shape[axis] = max(1, min(shape[axis], cells.shape[axis]))
    return tuple(shape)


def _divisor(length: int, longest: int) -> int:
    fewest = math.ceil(length / longest)
    for parts in (*range(fewest, 16 * fewest), *range(fewest - 1, fewest // 8, -1)):
        if length % parts == 0:
            return length // parts
    return longest
