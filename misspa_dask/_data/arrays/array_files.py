"""What NetCDF and h5ad share: single files of arrays, which many can read but only one can write."""

import math
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

import dask.array as da
import numpy as np
from dask.utils import format_bytes

from misspa_dask._data.arrays.cf import Validity
from misspa_dask._data.document import Filled, WriteOptions
from misspa_dask._data.gaps import flatten, working_dtype
from misspa_dask._data.tables.scratch import Scratch
from misspa_dask._errors import MisspaError
from misspa_dask._execution.progress import Listener
from misspa_dask._execution.source import Source
from misspa_dask._storage.location import Location

LARGEST_IN_MEMORY = 32 * 2**20
"""An array of more bytes than this is read and written in blocks."""

# Deflate cannot exceed about 1,000, but chunks that were never written take no space at all.
_MOST_EXPANSION = 10_000
_ALWAYS_PLAUSIBLE = 2**30


@contextmanager
def reading_as(path: str, kind: str) -> Iterator[None]:
    """Name the file in a failure of its parser, which may raise anything on damaged input."""
    try:
        yield
    except (MisspaError, MemoryError):
        raise
    except Exception as error:
        place = Location.of(path)
        raise MisspaError(
            f"{place} cannot be read as {kind}: {place.explain(error)}. "
            "Check that it is of that format and was copied whole."
        ) from None


def check_declared_size(file: str, name: str, shape: Sequence[int], itemsize: int) -> None:
    size, stored = math.prod(shape) * itemsize, os.path.getsize(file)
    if size > max(_ALWAYS_PLAUSIBLE, _MOST_EXPANSION * stored):
        raise MisspaError(
            f"{name!r} in {file} declares {' x '.join(f'{n:,}' for n in shape)} cells, or "
            f"{format_bytes(size)}, in a file of {format_bytes(stored)}. The limit is {_MOST_EXPANSION:,} "
            "times the file's size. Check that the file was written completely."
        )


class SlicedSource(Source):
    """An array that reads what is sliced from it, with its samples along one axis."""

    def __init__(
        self,
        array: Any,
        axis: int,
        markers: Sequence[float],
        chunks: Sequence[int] | None,
        file: str,
        validity: Validity | None = None,
    ) -> None:
        """`chunks` are the stored ones, if it has any."""
        self._array, self._axis, self._markers, self._file = array, axis, tuple(markers), file
        self._validity = validity or Validity()
        self._outer, *inner = (other for other in range(array.ndim) if other != axis)
        self._slab = math.prod(array.shape[other] for other in inner)
        self.shape = (array.shape[axis], array.shape[self._outer] * self._slab)
        self.dtype = working_dtype(array.dtype)
        spans = [max(1, min(pair)) for pair in zip(chunks or (1,) * array.ndim, array.shape, strict=True)]
        self.chunks = (spans[axis], spans[self._outer] * self._slab)
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        start, stop, _ = columns.indices(self.shape[1])
        first = start // self._slab
        box = [slice(None)] * self._array.ndim
        box[self._axis], box[self._outer] = rows, slice(first, -(-stop // self._slab))
        with reading_as(self._file, "arrays"):
            block = np.asarray(self._array[tuple(box)])
        values = np.asarray(flatten(self._validity.read(block, self._markers), self._axis))
        return values[:, start - first * self._slab : stop - first * self._slab]


@contextmanager
def settled(results: Sequence[Filled], scratch: str | None, progress: Listener) -> Iterator[list[Filled]]:
    """Yield results from which one column after another can be taken, with no work done twice."""
    fields = {(at, name): cells for at, result in enumerate(results) for name, cells in vars(result).items()}
    with computed(fields, scratch, progress) as ready:
        yield [
            Filled(**{name: ready[at, name] for name in vars(result)}) for at, result in enumerate(results)
        ]


@contextmanager
def computed(arrays: Mapping[Any, Any], scratch: str | None, progress: Listener) -> Iterator[dict[Any, Any]]:
    """Yield the arrays with the lazy ones worked out: by the cluster, into a scratch store if large.

    What is yielded can then be copied into a file by this process alone, with the `synchronous` scheduler.
    """
    lazy = {name: array for name, array in arrays.items() if isinstance(array, da.Array)}
    if texts := {name: lazy.pop(name) for name in list(lazy) if lazy[name].dtype.kind not in "biuf"}:
        arrays = {**arrays, **dict(zip(texts, da.compute(*texts.values()), strict=True))}
    if sum(array.nbytes for array in lazy.values()) <= 4 * LARGEST_IN_MEMORY:
        yield {**arrays, **dict(zip(lazy, da.compute(*lazy.values()), strict=True))}
        return
    from misspa_dask._data.formats.zarr.output import write_arrays

    with closing(Scratch(scratch)) as folder:
        stores = {name: str(folder.new_path("result.zarr")) for name in lazy}
        write_arrays(
            {stores[name]: (array, {}, None) for name, array in lazy.items()}, WriteOptions(progress=progress)
        )
        yield {**arrays, **{name: da.from_zarr(store) for name, store in stores.items()}}
