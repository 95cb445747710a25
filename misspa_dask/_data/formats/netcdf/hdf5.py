"""Replacing variables in a copy of a NetCDF-4 file, so that all else keeps its types and its storage."""

import shutil
import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np
import xarray as xr

from misspa_dask._data.arrays.cf import without_truth_values
from misspa_dask._data.formats.zarr.source import tiles
from misspa_dask._errors import MisspaError

_BLOCK_BYTES = 32 * 2**20
_NOT_A_COORDINATE = "_nc4_non_coord_"
"""What NetCDF puts before the name of a variable that is named like a dimension it does not label."""


@dataclass
class _Storage:
    """How the replaced variables lay in the file. They and their further outputs lie likewise."""

    scales: dict[Hashable, Any] = field(default_factory=dict)
    """The dataset that stands for each dimension, or None in plain HDF5."""
    unlimited: set[Hashable] = field(default_factory=set)
    layouts: dict[tuple[Hashable, ...], dict[str, Any]] = field(default_factory=dict)
    """The chunks and filters of the variables along some dimensions."""


def copy_with(
    source: str, target: Path, changed: Mapping[str, xr.Variable], provenance: Mapping[str, Any], path: str
) -> None:
    """Copy a file, with variables of the group at `path` replaced or added, as they are to be stored."""
    shutil.copyfile(source, target)
    with h5py.File(target, "r+", locking=False) as file:
        group = file[path]
        order, storage = list(group), _Storage()
        places = {n: _NOT_A_COORDINATE + n if _NOT_A_COORDINATE + n in group else n for n in changed}
        layouts = {}
        for name, variable in changed.items():
            if places[name] in group and not group[places[name]].is_scale:
                layouts[name] = _remove(group[places[name]], variable.dims, storage)
            elif name in group:
                raise MisspaError(f"The input already has a dimension {name!r}. Rename it.")
            elif variable.dims == (name,):
                storage.scales[name] = _add_dimension(group, name, variable.values)
        for name, variable in changed.items():
            if variable.dims != (name,):
                _add(group, places[name], without_truth_values(variable), layouts.get(name), storage)
        # NetCDF lists variables in the order in which their names were given.
        for name in dict.fromkeys([*order, *places.values()]):
            group.move(name, passing := uuid.uuid4().hex)
            group.move(passing, name)
        if provenance:
            for key in [key for key in file.attrs if key.startswith("misspa_")]:
                del file.attrs[key]
            _describe(file, provenance)


def _remove(old: h5py.Dataset, dims: tuple[Hashable, ...], storage: _Storage) -> dict[str, Any]:
    layout = {"chunks": old.chunks, "shuffle": old.shuffle, "fletcher32": old.fletcher32}
    if old.compression == "gzip":
        layout |= {"compression": "gzip", "compression_opts": old.compression_opts}
    storage.layouts[dims] = layout
    storage.scales |= {dim: next(iter(axis.values()), None) for dim, axis in zip(dims, old.dims, strict=True)}
    storage.unlimited |= {dim for dim, length in zip(dims, old.maxshape, strict=True) if length is None}
    for axis in old.dims:
        for scale in axis.values():
            axis.detach_scale(scale)
    parent, name = old.parent, old.name
    old.id.close()  # its space can then be used again
    del parent[name]
    return layout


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


def _add(
    group: h5py.Group, name: str, variable: xr.Variable, layout: dict[str, Any] | None, storage: _Storage
) -> None:
    is_text, dims = variable.dtype == object, variable.dims
    layout = dict(layout or storage.layouts.get(dims) or storage.layouts.get(dims[1:]) or {})
    layout = {"chunks": layout.get("chunks")} if is_text else layout
    if layout.get("chunks"):
        layout["chunks"] = (1,) * (len(dims) - len(layout["chunks"])) + layout["chunks"]  # one draw in each
    if storage.unlimited.intersection(dims):
        layout["maxshape"] = tuple(None if dim in storage.unlimited else variable.sizes[dim] for dim in dims)
    dataset = group.create_dataset(
        name,
        variable.shape,
        h5py.string_dtype() if is_text else variable.dtype,
        fillvalue=None if is_text else variable.attrs.get("_FillValue"),
        track_order=True,
        **layout,
    )
    if all(storage.scales[dim] is not None for dim in dims):
        for axis, dim in zip(dataset.dims, dims, strict=True):
            axis.attach_scale(storage.scales[dim])
    _describe(
        dataset, {k: [own] if is_text and k == "_FillValue" else own for k, own in variable.attrs.items()}
    )
    # Whole chunks at a time, or each would be compressed many times over.
    blocks = da.core.normalize_chunks("auto", variable.shape, _BLOCK_BYTES, np.dtype(float), dataset.chunks)
    for box in tiles(tuple(slice(0, length) for length in variable.shape), [sides[0] for sides in blocks]):
        dataset[box] = variable[box].values


def _describe(node: Any, attributes: Mapping[Any, Any]) -> None:
    """Set attributes, with text as characters where they can hold it, which older programs can read."""
    for key, value in attributes.items():
        if isinstance(value, str):
            content = value.encode(errors="surrogateescape")
            is_unicode = not value.isascii() and content.decode(errors="replace") == value
            node.attrs[key] = value if is_unicode else np.bytes_(content)
        elif (values := np.ravel(value)).dtype.kind in "OU":
            node.attrs.create(key, values.tolist(), dtype=h5py.string_dtype())
        else:
            node.attrs[key] = values
