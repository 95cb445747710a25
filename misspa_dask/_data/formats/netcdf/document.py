"""NetCDF files. Only the filled variables are decoded; all else is written back as it was stored."""

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from misspa_dask._data.arrays.array_files import (
    LARGEST_IN_MEMORY,
    SlicedSource,
    check_declared_size,
    computed,
    reading_as,
    settled,
)
from misspa_dask._data.arrays.cf import UNWRITTEN_FLOAT, decode, without_packed_ranges
from misspa_dask._data.arrays.labelled import LabelledDataset
from misspa_dask._data.document import Document, Filled, ReadOptions, WriteOptions
from misspa_dask._data.formats.netcdf import classic, hdf5
from misspa_dask._data.formats.opening import InputFile
from misspa_dask._data.formats.zarr.output import dataset_of, provenance, quietly
from misspa_dask._errors import MisspaError
from misspa_dask._storage.output import whole_file
from misspa_dask._warning import warn

_CLASSIC = (b"CDF\x01", b"CDF\x02")
_AS_STORED = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
}


def open_netcdf(file: InputFile, options: ReadOptions) -> "NetcdfDocument":
    with reading_as(file.name, "NetCDF"):
        return NetcdfDocument(file, options)


class NetcdfDocument(Document):
    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        self._file, self._input = str(file.local), file
        self._is_classic, self._groups = _open_groups(self._file, file.cleanup)
        self._group, variables = _choose_group(self._groups, options.variables)
        stored, self.only_in_own_format = _with_inherited(self._groups, self._group)
        decoded = _decode(stored)
        self.labelled = LabelledDataset(_large_in_blocks(decoded), replace(options, variables=variables))
        self.matrices, self.remarks = list(self.labelled.matrices), self.labelled.remarks
        if self.labelled.is_table:
            return
        # The engine cuts a source its own way, where a Dask array would have to be regrouped in memory.
        for position, (name, part) in enumerate(self.labelled.arrays.items()):
            if part.array.chunks is not None:
                variable = decoded.variables[name]
                axis, chunks = variable.dims.index(part.sample_dim), variable.encoding.get("chunksizes")
                source = SlicedSource(variable, axis, part.markers, chunks, self._file, part.validity)
                self.matrices[position] = replace(part.matrix, values=source)

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        with ExitStack() as cleanup:
            if self.labelled.coded:
                results = cleanup.enter_context(settled(results, self.scratch, options.progress))
            self._write(target, self.labelled.assemble(results), options)

    def _write(self, target: str, filled: xr.Dataset, options: WriteOptions) -> None:
        original, coded = self.labelled.dataset, self.labelled.coded
        changed = {
            str(name): _as_stored(variable, self._groups[self._group].variables.get(name))
            for name, variable in filled.variables.items()
            if name not in coded and (name in self.labelled.arrays or name not in original.variables)
        }
        if coded:
            how: Any = {"engine": "h5netcdf", "group": self._group, "phony_dims": "sort"}
            with xr.open_dataset(
                self._file, decode_cf=False, **({"engine": "scipy"} if self._is_classic else how)
            ) as stored:
                for name in filter(filled.variables.__contains__, coded):
                    origin, own = coded[name]
                    raw = stored.variables[origin]
                    changed[name] = own.as_stored(
                        filled.variables[name], raw.astype(object) if raw.dtype.kind in "UT" else raw
                    )
        if self._is_classic and not classic.fits(changed):
            warn("The output is NetCDF-4, since a classic file cannot hold a variable of more than 4 GiB.")
            _write_dataset(target, filled, options, self.scratch)
            return
        with _writing(target, changed, options, self.scratch) as file:
            self._input.confirm()
            if self._is_classic:
                classic.copy_with(self._file, file, changed, provenance(options))
            else:
                hdf5.copy_with(self._file, file, changed, provenance(options), self._group)


def write_netcdf(document: Document, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
    _write_dataset(target, dataset_of(document, results), options, document.scratch)


def _write_dataset(target: str, dataset: xr.Dataset, options: WriteOptions, scratch: str | None) -> None:
    """Write a decoded dataset as NetCDF-4, with no variable packed."""
    dataset = without_packed_ranges(dataset).copy()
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
    if options.provenance:
        kept_attributes = {k: value for k, value in dataset.attrs.items() if not str(k).startswith("misspa_")}
        dataset.attrs = kept_attributes | provenance(options)
    with _writing(target, dataset.variables, options, scratch) as file, quietly():
        dataset.to_netcdf(file, format="NETCDF4", engine="h5netcdf")


def _open_groups(file: str, cleanup: ExitStack) -> tuple[bool, dict[str, xr.Dataset]]:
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
    return signature in _CLASSIC, groups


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


def _with_inherited(groups: Mapping[str, xr.Dataset], path: str) -> tuple[xr.Dataset, list[str]]:
    """A group with the coordinates and attributes of those around it, and the file's other variables."""
    group, others = groups[path], []
    links = [
        v.attrs.get(key, "") for v in group.variables.values() for key in ("coordinates", "grid_mapping")
    ]
    linked = {word.rstrip(":").rpartition("/")[2] for text in links for word in str(text).split()}
    for other in sorted(groups.keys() - {path}, reverse=True):  # the nearest parent first
        is_parent = path.startswith(f"{other.rstrip('/')}/")
        for name, variable in groups[other].variables.items():
            lies_along = all(group.sizes.get(dim) == size for dim, size in variable.sizes.items())
            if (
                is_parent
                and lies_along
                and name not in group.variables
                and (variable.ndim < 2 or name in linked)
            ):
                group = group.assign_coords({name: variable})
            else:
                others.append(f"{other}/{name}".lstrip("/"))
        if is_parent:
            group = group.assign_attrs({**groups[other].attrs, **group.attrs})
    return group, sorted(others)


def _decode(stored: xr.Dataset) -> xr.Dataset:
    stored = stored.copy()
    for array in stored.data_vars.values():
        array.encoding.setdefault("original_shape", array.shape)  # by which NetCDF's variables are known
        if array.dtype.kind == "f" and array.dtype.itemsize >= 4:
            array.attrs.setdefault("_FillValue", array.dtype.type(UNWRITTEN_FLOAT))
    return decode(stored, concat_characters=False)


def _large_in_blocks(dataset: xr.Dataset) -> xr.Dataset:
    large = {
        name: variable.chunk(
            da.core.normalize_chunks("auto", variable.shape, LARGEST_IN_MEMORY, variable.dtype)
        )
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "biuf" and variable.ndim > 1 and variable.nbytes > LARGEST_IN_MEMORY
    }
    return dataset.assign(large) if large else dataset


def _as_stored(variable: xr.Variable, stored: xr.Variable | None) -> xr.Variable:
    """Cells that stay missing get the file's own marker, unless it belonged to a packed type."""
    data, attributes = variable.data, dict(variable.attrs)
    if "coordinates" in variable.encoding:
        attributes["coordinates"] = variable.encoding["coordinates"]
    if variable.dtype.kind == "f":
        is_alike = (
            stored is not None and stored.dtype == variable.dtype and "scale_factor" not in stored.attrs
        )
        own = stored.attrs if stored is not None and is_alike else {}
        marker = variable.dtype.type(np.ravel(own.get("_FillValue", own.get("missing_value", np.nan)))[0])
        data = data if np.isnan(marker) else np.where(np.isnan(data), marker, data)
        attributes = {"_FillValue": marker, **attributes}
        if "missing_value" in own:
            attributes["missing_value"] = own["missing_value"]
    return xr.Variable(variable.dims, data, attributes)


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


@contextmanager
def _writing(
    target: str, variables: Mapping[Any, xr.Variable], options: WriteOptions, scratch: str | None
) -> Iterator[Path]:
    """Yield the file to write, once the lazy variables are such that this process alone can copy them."""
    lazy = {name: variable.data for name, variable in variables.items() if variable.chunks is not None}
    with whole_file(target, options) as file, computed(lazy, scratch, options.progress) as ready:
        for name, data in ready.items():
            variables[name].data = data
        with dask.config.set(scheduler="synchronous"):
            yield file
