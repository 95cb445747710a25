"""A Zarr array of any layout and packing, read as samples by features within bounded memory."""

import base64
import itertools
import math
import struct
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, StorePath

from misspa_dask._data.arrays.cf import Validity
from misspa_dask._data.gaps import as_gaps, parse_markers, working_dtype
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Source, on_grid
from misspa_dask._storage.location import Location
from misspa_dask._storage.zarr_store import refuse_pickle, require_visible, zarr_store

Box = tuple[slice, ...]

# Zarr decodes the chunks of one request side by side, and keeps a coroutine for each.
_REQUEST_BYTES = 16 * 2**20
_REQUEST_CHUNKS = 512


def dimension_names(array: zarr.Array) -> Any:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def marks_gaps(array: zarr.Array) -> bool:
    """Whether the fill value, which Zarr gives to unwritten chunks, is also a marker of gaps.

    In format 2 xarray keeps `_FillValue` there. But zero is also Zarr's default, so it counts only
    in a packed variable, where it is not the number zero.
    """
    attributes = array.attrs
    if array.metadata.zarr_format != 2 or array.fill_value is None or "_FillValue" in attributes:
        return False
    labelled, packed = "_ARRAY_DIMENSIONS" in attributes, "scale_factor" in attributes
    return (labelled and packed) if array.fill_value == 0 else (labelled or packed)


@dataclass(frozen=True)
class Packing:
    """How stored numbers become values, by the CF conventions."""

    markers: tuple[float, ...] = ()
    scale: float | None = None
    offset: float | None = None
    unsigned: bool = False

    @classmethod
    def of(cls, array: zarr.Array) -> "Packing":
        attributes: dict[str, Any] = dict(array.attrs)
        markers = [array.fill_value] if marks_gaps(array) else []
        for key in ("_FillValue", "missing_value"):
            markers += [_number(value) for value in np.ravel(attributes.get(key, [])).tolist()]
        scale, offset = (
            None if attributes.get(key) is None else float(np.ravel(attributes[key])[0])
            for key in ("scale_factor", "add_offset")
        )
        unsigned = str(attributes.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i"
        return cls(parse_markers(m for m in markers if m is not None), scale, offset, unsigned)

    @property
    def is_scaled(self) -> bool:
        return self.scale is not None or self.offset is not None

    def decode(self, stored: np.ndarray, markers: Sequence[float]) -> np.ndarray:
        """Unpack stored numbers. The user's `markers` may be stored numbers or unpacked ones."""
        values = np.asarray(as_gaps(stored, (*self.markers, *markers)))
        if self.unsigned:
            values = np.where(values < 0, values + 2.0 ** (8 * stored.itemsize), values)
        if self.is_scaled:
            values = values.astype(np.float64)
            if self.scale is not None:
                values *= self.scale
            if self.offset is not None:
                values += self.offset
        return np.asarray(as_gaps(values, markers)) if self.is_scaled or self.unsigned else values


def _number(attribute: Any) -> float | None:
    try:
        return None if attribute is None else float(attribute)
    except ValueError:
        return struct.unpack("<d", base64.b64decode(attribute, validate=True))[0]  # as xarray writes it


class ZarrSource(Source):
    """A Zarr array with its samples along one axis. The others, flattened in C order, are the features."""

    def __init__(self, array: zarr.Array, markers: Sequence[float], axis: int, place: Location) -> None:
        refuse_pickle(array, place)
        self.array, self.markers, self.axis, self.place = array, tuple(markers), axis, place
        self.dtype = working_dtype(array.dtype)
        try:
            self.packing = Packing.of(array)
        except (ValueError, TypeError, IndexError, struct.error):
            raise MisspaError(
                f"The attributes scale_factor, add_offset, _FillValue and missing_value of {place} must be "
                "numbers. Correct or remove the one that is not."
            ) from None
        attributes = dict(array.attrs)
        self.validity = Validity.of(place.name, attributes, attributes, array.dtype, unfilled=False)
        if self.packing.is_scaled:
            self.dtype = np.dtype(np.float64)
        self.shape = (array.shape[axis], math.prod(self._features(array.shape)))
        spans = [max(1, min(pair)) for pair in zip(array.chunks, array.shape, strict=True)]
        self.chunks = (spans[axis], math.prod(self._features(spans)))
        # A store can be rewritten under the same name, so no two openings share results.
        self._token = uuid.uuid4().hex

    def __repr__(self) -> str:
        return f"ZarrSource({self.place})"

    def __dask_tokenize__(self) -> str:
        return self._token

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        rows = slice(*rows.indices(self.shape[0])[:2])
        start, stop, _ = columns.indices(self.shape[1])
        size = (max(0, rows.stop - rows.start), max(0, stop - start))
        if not all(size):
            return np.empty(size, self.dtype)
        if isinstance(self.array.store, LocalStore):
            require_visible(self.place)
        pieces = []
        for features in _boxes(start, stop, self._features(self.array.shape)):
            values = self._read_box((*features[: self.axis], rows, *features[self.axis :]))
            pieces.append(np.moveaxis(values, self.axis, 0).reshape(size[0], -1))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)

    def _features(self, lengths: Sequence[int]) -> tuple[int, ...]:
        return (*lengths[: self.axis], *lengths[self.axis + 1 :])

    def _read_box(self, box: Box) -> np.ndarray:
        requests = list(tiles(box, self._request_shape(box)))
        if len(requests) == 1:
            return self._decode(box)
        values = np.empty([side.stop - side.start for side in box], self.dtype)
        for request in requests:
            values[within(request, box)] = self._decode(request)
        return values

    def _request_shape(self, box: Box) -> list[int]:
        chunks = self.array.chunks
        room = min(_REQUEST_CHUNKS, _REQUEST_BYTES // (math.prod(chunks) * self.array.dtype.itemsize))
        shape: list[int] = []
        for side, chunk in zip(reversed(box), reversed(chunks), strict=True):
            touched = (side.stop - 1) // chunk - side.start // chunk + 1
            count = max(1, min(room, touched))
            shape.insert(0, side.stop if count == touched else count * chunk)
            room //= count
        return shape

    def _decode(self, box: Box) -> np.ndarray:
        try:
            stored = np.asarray(self.array[box])
        except MemoryError:
            raise
        except Exception:  # each codec and each store has errors of its own
            stored = self._read_chunk_by_chunk(box)
        values = self.packing.decode(stored, self.markers).astype(self.dtype, copy=False)
        return np.asarray(self.validity.mask(values))

    def _read_chunk_by_chunk(self, box: Box) -> np.ndarray:
        """Find the chunk at fault, or succeed if the failure has passed."""
        stored = np.empty([side.stop - side.start for side in box], self.array.dtype)
        files = self.array.shards or self.array.chunks
        for piece in tiles(box, self.array.chunks):
            try:
                stored[within(piece, box)] = self.array[piece]
            except Exception as error:
                index = tuple(side.start // length for side, length in zip(piece, files, strict=True))
                raise MisspaError(
                    f"The chunk {self.array.metadata.encode_chunk_key(index)} of {self.place} cannot be "
                    f"read: {self.place.explain(error)}. Restore it from a copy, or write the store again."
                ) from None
        return stored


def zarr_source(array: zarr.Array, missing_values: Sequence[Any] = (), sample_axis: int = 0) -> ZarrSource:
    """Read an array that the caller has opened."""
    if isinstance(array.store, LocalStore):
        place = Location.of(array.store.root)
        path = StorePath(zarr_store(place, read_only=True), array.path)  # a worker has another working folder
        array, place = zarr.Array(zarr.AsyncArray(array.metadata, path)), place / array.path
    else:
        place = Location(str(array.store_path))
    return ZarrSource(array, parse_markers(missing_values), sample_axis, place)


def tiles(box: Box, shape: Sequence[int]) -> Iterator[Box]:
    """Cut a box along a grid of the given shape, which starts at the array's origin."""
    sides = [
        [slice(*ends) for ends in on_grid(side.start, side.stop, step)]
        for side, step in zip(box, shape, strict=True)
    ]
    return itertools.product(*sides)


def within(piece: Box, box: Box) -> Box:
    return tuple(slice(p.start - b.start, p.stop - b.start) for p, b in zip(piece, box, strict=True))


def _boxes(start: int, stop: int, shape: tuple[int, ...]) -> Iterator[Box]:
    """Cover a range of flat positions exactly, and in order."""
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        index, offset = divmod(start, inner)
        whole = 0 if offset else (stop - start) // inner
        if whole:
            yield (slice(index, index + whole), *(slice(0, length) for length in shape[1:]))
            start += whole * inner
        else:
            end = min(inner, stop - index * inner)
            yield from ((slice(index, index + 1), *rest) for rest in _boxes(offset, end, shape[1:]))
            start = index * inner + end
