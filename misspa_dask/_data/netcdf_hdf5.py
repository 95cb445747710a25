"""Replacing variables in a copy of a NetCDF-4 file, so that all else keeps its types and its storage."""

import shutil
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np
import xarray as xr

from misspa_dask._data.stores.zarr_source import tiles
from misspa_dask._errors import MisspaError

_BLOCK_BYTES = 32 * 2**20
_NOT_A_COORDINATE = "_nc4_non_coord_"
"""What NetCDF puts before the name of a variable that is named like a dimension it does not label."""


@dataclass(frozen=True)
class _Storage:
    """How a variable lay in the file. Its further outputs lie likewise."""

    scales: list[Any]
    """For each axis, the dataset that stands for its dimension, or None in plain HDF5."""
    chunks: tuple[int, ...] | None
    is_unlimited: list[bool]
    filters: dict[str, Any]


def copy_with(
    source: str, target: Path, changed: Mapping[str, xr.Variable], provenance: Mapping[str, Any], path: str
) -> None:
    """Copy a file, with variables of the group at `path` replaced or added, as they are to be stored."""
    shutil.copyfile(source, target)
    with h5py.File(target, "r+", locking=False) as file:
        group = file[path]
        order, storages, dimensions = list(group), dict[Any, _Storage](), dict[Any, Any]()
        places = {n: _NOT_A_COORDINATE + n if _NOT_A_COORDINATE + n in group else n for n in changed}
        for name, variable in changed.items():
            if places[name] in group and not group[places[name]].is_scale:
                storages[variable.dims] = _remove(group[places[name]])
            elif name in group:
                raise MisspaError(f"The input already has a dimension {name!r}. Rename it.")
        for name, variable in changed.items():
            if variable.dims == (name,):
                dimensions[name] = _add_dimension(group, name, variable.values)
        for name, variable in changed.items():
            if name not in dimensions:
                lead = [dimensions[dim] for dim in variable.dims[:1] if dim in dimensions]
                _add(group, places[name], variable, storages[variable.dims[len(lead) :]], lead)
        # NetCDF lists variables in the order in which their names were given.
        for name in dict.fromkeys([*order, *places.values()]):
            group.move(name, passing := uuid.uuid4().hex)
            group.move(passing, name)
        if provenance:
            for key in [key for key in file.attrs if key.startswith("misspa_")]:
                del file.attrs[key]
            _describe(file, provenance)


def _remove(old: h5py.Dataset) -> _Storage:
    scales = [next(iter(axis.values()), None) for axis in old.dims]
    filters = {"shuffle": old.shuffle, "fletcher32": old.fletcher32}
    if old.compression == "gzip":
        filters |= {"compression": "gzip", "compression_opts": old.compression_opts}
    storage = _Storage(scales, old.chunks, [length is None for length in old.maxshape], filters)
    for axis in old.dims:
        for scale in axis.values():
            axis.detach_scale(scale)
    parent, name = old.parent, old.name
    old.id.close()  # its space can then be used again
    del parent[name]
    return storage


def _add_dimension(group: h5py.Group, name: str, values: np.ndarray) -> h5py.Dataset:
    numbers = [-1]
    group.file.visititems(lambda _, node: numbers.append(int(np.max(node.attrs.get("_Netcdf4Dimid", -1)))))
    is_classic = "_nc3_strict" in group.file.attrs
    scale = group.create_dataset(
        name, data=values.astype(np.int32) if is_classic else values, track_order=True
    )
    scale.make_scale(name)
    if max(numbers) >= 0:
        scale.attrs["_Netcdf4Dimid"] = np.int32(max(numbers) + 1)
    return scale


def _add(group: h5py.Group, name: str, variable: xr.Variable, storage: _Storage, lead: list[Any]) -> None:
    """`lead` has the dimension of the draws, if the variable lies along it."""
    is_text = variable.dtype == object
    layout: dict[str, Any] = {}
    if storage.chunks:
        unlimited = zip(variable.shape, [False] * len(lead) + storage.is_unlimited, strict=True)
        layout = {
            "chunks": (1,) * len(lead) + storage.chunks,
            "maxshape": tuple(None if grows else length for length, grows in unlimited),
            **({} if is_text else storage.filters),
        }
    dataset = group.create_dataset(
        name,
        variable.shape,
        h5py.string_dtype() if is_text else variable.dtype,
        fillvalue=None if is_text else variable.attrs.get("_FillValue"),
        track_order=True,
        **layout,
    )
    for axis, scale in zip(dataset.dims, [*lead, *storage.scales], strict=True):
        if None not in storage.scales:
            axis.attach_scale(scale)
    _describe(dataset, variable.attrs)
    # Whole chunks at a time, or each would be compressed many times over.
    blocks = da.core.normalize_chunks("auto", variable.shape, _BLOCK_BYTES, np.dtype(float), dataset.chunks)
    for box in tiles(tuple(slice(0, length) for length in variable.shape), [sides[0] for sides in blocks]):
        dataset[box] = variable[box].values


def _describe(node: Any, attributes: Mapping[Any, Any]) -> None:
    """Text is stored as characters where they can hold it, which is what older programs can read."""
    for key, value in attributes.items():
        if isinstance(value, str):
            content = value.encode(errors="surrogateescape")
            is_unicode = not value.isascii() and content.decode(errors="replace") == value
            node.attrs[key] = value if is_unicode else np.bytes_(content)
        elif (values := np.ravel(value)).dtype.kind in "OU":
            node.attrs.create(key, values.tolist(), dtype=h5py.string_dtype())
        else:
            node.attrs[key] = values
