"""A classic NetCDF file, written a band at a time.

SciPy's writer builds the file in memory, and puts a scalar on top of the records of any file that has both.
"""

import math
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from misspa_dask._data.arrays.cf import without_truth_values

_BAND_BYTES = 32 * 2**20
_LARGEST_VARIABLE = 2**32 - 4
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_TYPES = {"i1": 1, "S1": 2, "i2": 3, "i4": 4, "f4": 5, "f8": 6}


def fits(variables: Mapping[str, xr.Variable]) -> bool:
    return all(variable.nbytes <= _LARGEST_VARIABLE for variable in variables.values())


def copy_with(
    source: str, target: Path, changed: Mapping[str, xr.Variable], provenance: Mapping[str, Any]
) -> None:
    """Copy a file, with some variables replaced or added. They are given as they are to be stored."""
    how: dict[str, Any] = {"decode_cf": False, "cache": False, "create_default_indexes": False}
    with xr.open_dataset(source, engine="scipy", **how) as stored:
        with netcdf_file(source) as old:
            version, order = int(old.version_byte), list(old.variables)
            sizes = {name: size or stored.sizes.get(name, 0) for name, size in old.dimensions.items()}
            record = next((name for name, size in old.dimensions.items() if size is None), None)
            attributes = _exact(stored.attrs, old)
            variables = {name: changed.get(name, stored.variables[name]) for name in order} | dict(changed)
            variables = {name: without_truth_values(variable) for name, variable in variables.items()}
            own = {name: _exact(v.attrs, old.variables.get(name)) for name, v in variables.items()}
        for variable in changed.values():
            sizes |= {str(name): size for name, size in variable.sizes.items()}
            record = None if record in variable.dims[1:] else record  # it must come first, and `draw` does
        if provenance:
            attributes = {k: v for k, v in attributes.items() if not k.startswith("misspa_")} | dict(
                provenance
            )
        with open(target, "wb") as file:
            _ClassicFile(sizes, record, attributes, variables, own).write(file, version)


def _exact(attributes: Mapping[Any, Any], holder: Any) -> dict[str, Any]:
    """Restore the bytes that xarray loses of attributes whose text is not UTF-8."""
    return {
        key: getattr(holder, key, value) if isinstance(value, str) and "\ufffd" in value else value
        for key, value in attributes.items()
    }


class _ClassicFile:
    def __init__(
        self,
        sizes: dict[str, int],
        record: str | None,
        attributes: dict[str, Any],
        variables: dict[str, xr.Variable],
        own_attributes: dict[str, dict[str, Any]],
    ) -> None:
        self._sizes, self._record, self._variables = sizes, record, variables
        self._attributes, self._own_attributes = attributes, own_attributes
        self._count = sizes[record] if record else 0
        self._records = [name for name, variable in variables.items() if record in variable.dims]
        self._fixed = [name for name in variables if name not in self._records]

    def write(self, file: IO[bytes], version: int) -> None:
        if version == 1 and len(self._header(1, 0)) + sum(map(self._size, self._variables)) >= 2**31:
            version = 2
        file.write(self._header(version, len(self._header(version, 0))))
        for name in self._fixed:
            variable, kind = self._variables[name], _stored_type(self._variables[name].dtype)
            variable = variable if variable.ndim else variable.set_dims("one")
            step = max(1, _BAND_BYTES * len(variable) // max(1, variable.nbytes))
            for start in range(0, len(variable), step):
                file.write(variable[start : start + step].values.astype(kind).tobytes())
            file.write(bytes(-variable.size * kind.itemsize % 4))
        if self._records:
            self._write_records(file)

    def _write_records(self, file: IO[bytes]) -> None:
        variables = [self._variables[name] for name in self._records]
        starts = np.cumsum([0, *map(self._size, self._records)]).tolist()
        formats = [(_stored_type(variable.dtype), variable.shape[1:]) for variable in variables]
        # The records of a sole record variable have no padding between them.
        padding: Any = {"offsets": starts[:-1], "itemsize": starts[-1]} if len(variables) > 1 else {}
        kind = np.dtype({"names": self._records, "formats": formats, **padding})
        step = max(1, _BAND_BYTES // kind.itemsize)
        for start in range(0, self._count, step):
            band = np.zeros(min(step, self._count - start), kind)
            for name, variable in zip(self._records, variables, strict=True):
                band[name] = variable[start : start + step].values
            file.write(band.view(np.uint8).data)

    def _size(self, name: str) -> int:
        """The padded bytes of a variable, or of one of its records."""
        variable = self._variables[name]
        size = math.prod(variable.shape[name in self._records :]) * _stored_type(variable.dtype).itemsize
        return size + -size % 4

    def _header(self, version: int, start: int) -> bytes:
        begins, numbers = {}, {name: number for number, name in enumerate(self._sizes)}
        for name in (*self._fixed, *self._records):
            begins[name], start = start, start + self._size(name)
        dimensions = [
            _name(name) + _words(size * (name != self._record)) for name, size in self._sizes.items()
        ]
        variables = [
            _name(name)
            + _words(variable.ndim, *(numbers[str(dim)] for dim in variable.dims))
            + _attributes(self._own_attributes[name])
            + _words(_TYPES[_stored_type(variable.dtype).str[1:]], self._size(name))
            + begins[name].to_bytes(4 * version, "big")
            for name, variable in self._variables.items()
        ]
        lists = _list(_DIMENSIONS, dimensions), _attributes(self._attributes), _list(_VARIABLES, variables)
        return b"".join([b"CDF", bytes([version]), _words(self._count), *lists])


def _stored_type(dtype: np.dtype) -> np.dtype:
    """A type that a classic file has. Only what a fill adds, such as the draws' numbers, needs another."""
    return dtype.newbyteorder(">") if dtype.str[1:] in _TYPES else np.dtype(">i4")


def _words(*numbers: int) -> bytes:
    return struct.pack(f">{len(numbers)}I", *numbers)


def _padded(content: bytes) -> bytes:
    return content + bytes(-len(content) % 4)


def _name(name: str) -> bytes:
    return _words(len(name)) + _padded(name.encode("latin-1"))  # as SciPy has read it


def _list(tag: int, items: list[bytes]) -> bytes:
    return _words(tag if items else 0, len(items)) + b"".join(items)


def _attributes(attributes: Mapping[str, Any]) -> bytes:
    items = []
    for key, value in attributes.items():
        value = value.encode() if isinstance(value, str) else value
        values = np.frombuffer(value, "S1") if isinstance(value, bytes) else np.ravel(value)
        kind = _stored_type(values.dtype)
        items.append(
            _name(key) + _words(_TYPES[kind.str[1:]], values.size) + _padded(values.astype(kind).tobytes())
        )
    return _list(_ATTRIBUTES, items)
