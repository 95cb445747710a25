"""NetCDF files. Only the filled variables are decoded; all else is written back as it was stored."""

import json
import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from misspa_dask._data.array_files import (
    LARGEST_IN_MEMORY,
    SlicedSource,
    check_declared_size,
    computed,
    readable_file,
    reading_as,
)
from misspa_dask._data.document import Document, Filled, ReadOptions, WriteOptions
from misspa_dask._data.labelled_arrays import LabelledDataset
from misspa_dask._data.stores.zarr_output import provenance
from misspa_dask._errors import MisspaError, MisspaWarning
from misspa_dask._storage.output import whole_file

_CLASSIC = {b"CDF\x01": "NETCDF3_CLASSIC", b"CDF\x02": "NETCDF3_64BIT"}
# SciPy builds a classic file in memory.
_LARGEST_CLASSIC = 2**29
# What the NetCDF library leaves in a floating cell that was never written.
_UNWRITTEN = 9.969209968386869e36
_AS_STORED = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
}


def open_netcdf(path: str, options: ReadOptions) -> "NetcdfDocument":
    with ExitStack() as cleanup:
        file = readable_file(path, options, cleanup)
        with reading_as(path, "NetCDF"):
            document = NetcdfDocument(file, options, cleanup)
        document.cleanup = cleanup.pop_all()
        return document


class NetcdfDocument(Document):
    def __init__(self, file: str, options: ReadOptions, cleanup: ExitStack) -> None:
        self.cleanup, self.scratch = cleanup, options.scratch
        self._format, self._groups = _open_groups(file, cleanup)
        self._group, variables = _choose_group(self._groups, options.variables)
        decoded = _decode(self._groups[self._group])
        self.labelled = LabelledDataset(_large_in_blocks(decoded), replace(options, variables=variables))
        self.matrices, self.remarks = list(self.labelled.matrices), self.labelled.remarks
        if self.labelled.is_table:
            return
        # The engine cuts a source its own way, where a Dask array would have to be regrouped in memory.
        for position, (name, part) in enumerate(self.labelled.arrays.items()):
            if part.array.chunks is not None:
                variable = decoded.variables[name]
                axis, chunks = variable.dims.index(part.sample_dim), variable.encoding.get("chunksizes")
                source = SlicedSource(variable, axis, part.markers, chunks, file)
                self.matrices[position] = replace(part.matrix, values=source)

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        groups = {name: _as_stored(group) for name, group in self._groups.items()}
        stored = groups[self._group]
        for name, variable in self.labelled.assemble(results).variables.items():
            if name in self.labelled.arrays or name not in stored.variables:
                stored[name] = _filled_variable(variable, stored.variables.get(name))
        kind = self._format
        if kind != "NETCDF4" and stored.nbytes > _LARGEST_CLASSIC:
            kind = "NETCDF4"
            message = "The output is NetCDF-4: a classic file of this size would have to be built in memory."
            warnings.warn(message, MisspaWarning, stacklevel=2)
        if kind != "NETCDF4" and results[0].draws is not None:
            # A classic file's record dimension must come first in every variable, and there `draw` does.
            stored.encoding["unlimited_dims"] = set()
        _write(target, groups, kind, options, self.scratch)

    def close(self) -> None:
        self.cleanup.close()


def write_netcdf(target: str, dataset: xr.Dataset, options: WriteOptions, scratch: str | None = None) -> None:
    """Write a decoded dataset as NetCDF-4, with no variable packed."""
    dataset = dataset.copy()
    dataset.encoding, dataset.attrs = {}, _storable(dataset.attrs)
    for variable in dataset.variables.values():
        kept = ("units", "calendar", "coordinates", "grid_mapping", "bounds")
        variable.encoding = {key: variable.encoding[key] for key in kept if key in variable.encoding}
        variable.attrs = _storable(variable.attrs)
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind == "T":
            dataset[name] = variable.to_base_variable().astype(object)
        elif variable.dtype == np.float16:
            dataset[name] = variable.astype(np.float32)
    _write(target, {"/": dataset}, "NETCDF4", options, scratch)


def _open_groups(file: str, cleanup: ExitStack) -> tuple[str, dict[str, xr.Dataset]]:
    with open(file, "rb") as stream:
        signature = stream.read(4)
    if signature == b"CDF\x05":
        raise MisspaError(f"{file} is in the CDF-5 format. Convert it first, with `nccopy -k nc4 IN OUT`.")
    how: dict[str, Any] = {**_AS_STORED, "cache": False, "create_default_indexes": False}
    if signature in _CLASSIC:
        groups = {"/": xr.open_dataset(file, engine="scipy", **how)}
    else:
        groups = xr.open_groups(file, engine="h5netcdf", phony_dims="sort", **how)
    for group in groups.values():
        cleanup.callback(group.close)
    for group in groups.values():
        for name, variable in group.variables.items():
            check_declared_size(file, str(name), variable.shape, variable.dtype.itemsize)
    return _CLASSIC.get(signature, "NETCDF4"), groups


def _choose_group(groups: Mapping[str, xr.Dataset], variables: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """The group to fill, and the chosen variables' names within it."""
    holding = [name for name, group in groups.items() if group.data_vars]
    paths = [variable.rpartition("/") for variable in variables]
    named = {"/" + group.strip("/") for group, slash, _ in paths if slash}
    if not named:
        named = {"/"} if "/" in holding or not holding else set(holding)
    if len(named) > 1 or not named <= set(groups):
        raise MisspaError(
            f"The file's variables lie in the groups {', '.join(holding)}. "
            "Choose from one of them, as in --var GROUP/NAME."
        )
    return named.pop(), tuple(name for _, _, name in paths)


def _decode(stored: xr.Dataset) -> xr.Dataset:
    stored = stored.copy()
    for array in stored.data_vars.values():
        if array.dtype.kind == "f" and array.dtype.itemsize >= 4:
            array.attrs.setdefault("_FillValue", array.dtype.type(_UNWRITTEN))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            # On a copy, since a failed attempt has already taken the markers out of the attributes.
            return xr.decode_cf(stored.copy(), concat_characters=False, decode_timedelta=False)
        except (ValueError, OverflowError, ImportError):  # times only label the cells
            return xr.decode_cf(stored, concat_characters=False, decode_timedelta=False, decode_times=False)


def _large_in_blocks(dataset: xr.Dataset) -> xr.Dataset:
    large = {
        name: variable.chunk(
            da.core.normalize_chunks("auto", variable.shape, LARGEST_IN_MEMORY, variable.dtype)
        )
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "biuf" and variable.ndim > 1 and variable.nbytes > LARGEST_IN_MEMORY
    }
    return dataset.assign(large) if large else dataset


def _as_stored(group: xr.Dataset) -> xr.Dataset:
    copy = _large_in_blocks(group).copy()
    for variable in copy.variables.values():
        if "_FillValue" not in variable.attrs:
            variable.encoding["_FillValue"] = None  # or xarray would add one
    return copy


def _filled_variable(variable: xr.Variable, stored: xr.Variable | None) -> xr.Variable:
    """Cells that stay missing get the file's own marker, unless it belonged to a packed type."""
    result = variable.copy(deep=False)
    if "coordinates" in result.encoding:
        result.attrs["coordinates"] = result.encoding.pop("coordinates")
    if stored is not None and stored.dtype == result.dtype and "scale_factor" not in stored.attrs:
        markers = {key: stored.attrs[key] for key in ("_FillValue", "missing_value") if key in stored.attrs}
        if markers:
            result.encoding["_FillValue"] = np.ravel(next(iter(markers.values())))[0]
        if "missing_value" in markers:
            result.attrs["missing_value"] = markers["missing_value"]
    return result


def _storable(attributes: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """NetCDF's attributes are text, numbers and flat lists. Other JSON becomes text."""

    def is_flat(value: Any) -> bool:
        items = value if isinstance(value, list | tuple) else [value]
        numbers = all(
            type(item) in (int, float) or isinstance(item, np.number | np.ndarray) for item in items
        )
        return numbers or all(isinstance(item, str) for item in items)

    return {
        key: value if is_flat(value) else json.dumps(value, default=str) for key, value in attributes.items()
    }


def _write(
    target: str, groups: dict[str, xr.Dataset], kind: Any, options: WriteOptions, scratch: str | None
) -> None:
    if options.provenance:
        kept = {key: value for key, value in groups["/"].attrs.items() if not str(key).startswith("misspa_")}
        groups["/"].attrs = {**kept, **provenance(options)}
    lazy = {
        (path, name): variable.data
        for path, group in groups.items()
        for name, variable in group.variables.items()
        if variable.chunks is not None
    }
    engine: Any = "h5netcdf" if kind == "NETCDF4" else "scipy"
    with whole_file(target, options) as file, computed(lazy, scratch, options.progress) as ready:
        for (path, name), data in ready.items():
            groups[path].variables[name].data = data
        with dask.config.set(scheduler="synchronous"):
            for path, group in groups.items():
                where: dict[str, Any] = {"mode": "w"} if path == "/" else {"mode": "a", "group": path}
                group.to_netcdf(file, format=kind, engine=engine, **where)
