"""AnnData in `.h5ad` files and Zarr stores. The input comes back whole, with the results as new layers."""

import dataclasses
import json
import shutil
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import zarr

from misspa_dask._data.arrays import layers
from misspa_dask._data.arrays.array_files import (
    LARGEST_IN_MEMORY,
    SlicedSource,
    check_declared_size,
    computed,
    reading_as,
)
from misspa_dask._data.document import Document, Filled, ReadOptions, WriteOptions
from misspa_dask._data.formats.opening import InputFile
from misspa_dask._data.formats.registry import named_format
from misspa_dask._data.formats.zarr.block_writer import write_blocks
from misspa_dask._data.formats.zarr.output import Skeleton, provenance
from misspa_dask._data.formats.zarr.source import ZarrSource
from misspa_dask._data.gaps import as_gaps, check_dense_size, parse_markers, working_dtype
from misspa_dask._data.label_text import text_of
from misspa_dask._errors import MisspaError
from misspa_dask._execution.blocks import as_dask
from misspa_dask._execution.source import Cells, Matrix, Source
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import whole_file, whole_store
from misspa_dask._storage.zarr_store import open_group, refuse_pickle

_ROOT = {"encoding-type": "anndata", "encoding-version": "0.1.0"}
_DENSE = {"encoding-type": "array", "encoding-version": "0.2.0"}
_PARTS = ("layers", "obsm", "varm", "obsp", "varp", "uns")
_ATTRIBUTES = "misspa_attributes"
"""The key in `uns` for what another format kept beside the matrix, such as a table's layout."""

Elements = dict[str, Any]
"""An AnnData's parts by path, each group before its members."""


def open_h5ad(file: InputFile, options: ReadOptions) -> "AnnDataDocument":
    _library()
    local = str(file.local)
    with reading_as(file.name, "AnnData"):
        root = file.cleanup.enter_context(_open_hdf5(local))
        root.visititems(lambda name, node: _check_dataset(local, name, node))
        return AnnDataDocument(root, Location.of(local), options)


def open_anndata_zarr(place: Location, options: ReadOptions) -> "AnnDataDocument":
    _library()
    with reading_as(place.url, "AnnData"), place.reporting("read"):
        root = open_group(place)
        for name, node in root.members(max_depth=None):
            if isinstance(node, zarr.Array):
                refuse_pickle(node, place / name)
        return AnnDataDocument(root, place, options)


class AnnDataDocument(Document):
    def __init__(self, root: Any, place: Location, options: ReadOptions) -> None:
        if options.columns or options.exclude:
            raise MisspaError(
                "The choice of columns applies to tables. Choose an AnnData's layer with --var."
            )
        if "obs" not in root or root["obs"].attrs.get("encoding-type") != "dataframe":
            raise MisspaError(
                f"{place} has no table of observations, so it is no AnnData or predates anndata 0.7. "
                "Read it and write it again with a current anndata."
            )
        self._root, self._place = root, place
        self._by_obs = layers.samples_are_obs(options.sample_dim or options.samples_in)
        self._taken = list(root["layers"]) if "layers" in root else []
        has_x = "X" in root and root["X"].attrs.get("encoding-type") != "null"
        names = [
            layers.choose_layer(name, self._taken, has_x)
            for name in dict.fromkeys(options.variables or ("X",))
        ]
        obs, var = (_library().read_elem(root[name]) for name in ("obs", "var"))
        markers = parse_markers(options.missing_values)
        self._sparse: dict[str, Any] = {}
        self.matrices = [
            layers.annotated_matrix(
                name, self._read(name, markers, (len(obs), len(var))), obs, var, self._by_obs
            )
            for name in names
        ]
        if _ATTRIBUTES in root.get("uns", ()):
            attributes = json.loads(_library().read_elem(root["uns"][_ATTRIBUTES]))
            self.matrices = [dataclasses.replace(matrix, attributes=attributes) for matrix in self.matrices]
        further = [f"{part}/{key}" for part in _PARTS if part in root for key in root[part]]
        own = {f"uns/{_ATTRIBUTES}", "uns/misspa", *(f"layers/{name}" for name in names)}
        has_raw = "raw" in root and root["raw"].attrs.get("encoding-type") != "null"
        whole = ["X"] * (has_x and "X" not in names) + ["raw"] * has_raw
        self.only_in_own_format = whole + sorted(set(further) - own)
        self.remarks = [f"Read {', '.join(names)} with the samples along {'obs' if self._by_obs else 'var'}."]
        if self._sparse and 0 not in markers:
            self.remarks.append(
                "Took the sparse matrix's zeros as observed. --missing-value 0 makes them gaps."
            )
        self.remarks += [
            f"The layer {name!r} exists, and an AnnData output replaces it."
            for name in map(layers.layer_name, names)
            if name in self._taken
        ]

    def _read(self, name: str, markers: Sequence[float], shape: tuple[int, int]) -> Matrix:
        path = "X" if name == "X" else f"layers/{name}"
        node, axis = self._root[path], 0 if self._by_obs else 1
        dense = isinstance(node, zarr.Array | h5py.Dataset)
        found = tuple(int(length) for length in (node.shape if dense else node.attrs["shape"]))
        if found != shape:
            raise MisspaError(
                f"{path} of {self._place} is {found}, but obs and var make {shape}. Write it again."
            )
        if isinstance(node, zarr.Array):
            return ZarrSource(node, markers, axis, self._place / path)
        if dense and node.nbytes > LARGEST_IN_MEMORY:
            return SlicedSource(_Hdf5Array(node), axis, markers, node.chunks, self._place.url)
        if not dense:
            check_dense_size(shape, working_dtype(node["data"].dtype))
        stored = _library().read_elem(node)
        if not dense:
            stored.check_format(full_check=True)  # SciPy trusts the indices when it makes a matrix dense
            self._sparse[name] = type(stored)((1, 1))
        values = as_gaps(stored, markers)
        return values if self._by_obs else values.T

    def can_write(self, target: str) -> bool:
        return super().can_write(target) or getattr(named_format(target), "name", None) in ("h5ad", "zarr")

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        """Write `.h5ad` or Zarr, by the target's name. With no provenance it is a plain conversion."""
        added: Elements = {}
        if options.provenance:
            added = {name: {} for name in ("layers", "uns") if name not in self._root}
            added["uns/misspa"] = _record_of(options)
            for matrix, result in zip(self.matrices, results, strict=True):
                added |= _layers(matrix.name, result, self._by_obs, self._sparse.get(matrix.name))
        to_hdf5 = target.lower().endswith(".h5ad")
        if to_hdf5 and isinstance(self._root, h5py.File):
            _write_hdf5(target, added, options, self.scratch, start_from=self._place.url)
            return
        with reading_as(self._place.url, "AnnData"):
            elements = dict(_elements(self._root)) | added
        if to_hdf5:
            _write_hdf5(target, elements, options, self.scratch)
        else:
            _write_zarr(
                target, elements, options, getattr(getattr(self._root, "metadata", None), "zarr_format", 2)
            )


def check_installed(document: Document, target: str) -> None:
    _library()


def write_h5ad(document: Document, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
    """Make an AnnData of a matrix from another format, with the result as `X`."""
    (matrix,), (result,) = document.matrices, results
    rows, columns = result.values.shape
    further = _layers("X", result, by_obs=True, original=None)
    elements: Elements = {
        "X": further.pop("layers/" + layers.layer_name("X")),
        "obs": _table(matrix.samples, matrix.sample_notes, rows),
        "var": _table(matrix.features, matrix.feature_notes, columns),
        **{name: {} for name in ("layers", "obsm", "obsp", "varm", "varp")},
        "uns": {"misspa": _record_of(options)} if options.provenance else {},
    }
    if matrix.attributes:
        elements["uns"][_ATTRIBUTES] = json.dumps(dict(matrix.attributes))
    _write_hdf5(target, elements | further, options, document.scratch)


def _library() -> Any:
    try:
        import anndata.io
    except ImportError:
        raise MisspaError("AnnData needs the package anndata. Install the extra `anndata`.") from None
    return anndata.io


def _open_hdf5(file: str) -> h5py.File:
    # Cluster file systems often refuse HDF5's locks, and nothing here writes to the input.
    return h5py.File(file, "r", locking="best-effort")


def _check_dataset(file: str, name: str, node: Any) -> None:
    if isinstance(node, h5py.Dataset) and node.shape:
        check_declared_size(file, name, node.shape, node.dtype.itemsize)


class _Hdf5Array:
    """A dataset that can be sent to a worker, where it opens its file for each read."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._file, self._name, self._token = dataset.file.filename, dataset.name, uuid.uuid4().hex
        self.shape, self.dtype, self.ndim = dataset.shape, dataset.dtype, dataset.ndim

    def __dask_tokenize__(self) -> str:
        return self._token

    def __getitem__(self, box: Any) -> np.ndarray:
        with _open_hdf5(self._file) as root:
            return root[self._name][box]


def _elements(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Everything in a stored AnnData. Large dense matrices are lazy."""
    for name in sorted(group):
        node, path = group[name], prefix + name
        kind = node.attrs.get("encoding-type")
        if kind == "dict" and path != "uns":
            yield path, {}
            yield from _elements(node, f"{path}/")
        elif kind == "raw":
            yield path, _Raw()
            yield from _elements(node, f"{path}/")
        elif (
            kind == "array"
            and node.dtype.kind in "biuf"
            and node.ndim == 2
            and node.nbytes > LARGEST_IN_MEMORY
        ):
            chunks = da.core.normalize_chunks("auto", node.shape, LARGEST_IN_MEMORY, node.dtype, node.chunks)
            lazy = node if isinstance(node, zarr.Array) else _Hdf5Array(node)
            yield path, da.from_array(lazy, chunks, meta=np.empty((0, 0), node.dtype))
        else:
            yield path, _library().read_elem(node)


class _Raw:
    """Stands for the group `raw`, whose members follow it."""


def _layers(name: str, result: Filled, by_obs: bool, original: Any) -> Elements:
    found: Elements = {}
    for field in dataclasses.fields(Filled):
        cells: Cells | Source | None = getattr(result, field.name)
        if cells is not None:
            cells = as_dask(cells) if isinstance(cells, Source) else cells
            found |= layers.new_layers(
                name, field.name, cells if by_obs else cells.swapaxes(-1, -2), original
            )
    return {f"layers/{key}": value for key, value in found.items()}


def _record_of(options: WriteOptions) -> dict[str, Any]:
    return {key.removeprefix("misspa_"): value for key, value in provenance(options).items()}


def _table(labels: np.ndarray | None, notes: Mapping[str, np.ndarray], length: int) -> pd.DataFrame:
    index = pd.Index(
        [text_of(label) for label in (range(length) if labels is None else labels)], dtype=object
    )
    columns = {}
    for name, values in notes.items():
        numeric = values.dtype.kind in "biuf"
        # HDF5 reads a slash as a path, and AnnData keeps `_index` for itself.
        key = name.replace("/", "_") if name not in ("", ".", "_index") else f"{name}_"
        columns[key] = (
            values
            if numeric
            else pd.Categorical([None if pd.isna(v) is True else text_of(v) for v in values])
        )
    return pd.DataFrame(columns, index=index)


@contextmanager
def _any_strings() -> Iterator[None]:
    """Let anndata write any strings that it has read, whatever the user's settings."""
    import anndata

    with anndata.settings.override(allow_write_nullable_strings=True), warnings.catch_warnings():
        # They are about the libraries' future defaults, and some point at no line of theirs.
        for category in (UserWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        yield


def _put(root: Any, path: str, element: Any) -> None:
    parent, _, name = path.rpartition("/")
    group = root[parent] if parent else root
    if isinstance(element, _Raw):
        group.create_group(name).attrs.update({"encoding-type": "raw", "encoding-version": "0.1.0"})
    else:
        with _any_strings():
            _library().write_elem(group, name, element)


def _write_hdf5(
    target: str, elements: Elements, options: WriteOptions, scratch: str | None, start_from: str | None = None
) -> None:
    with whole_file(target, options) as file, computed(elements, scratch, options.progress) as ready:
        if start_from:
            shutil.copyfile(start_from, file)
        with h5py.File(file, "a", locking=False) as root:
            root.attrs.update(_ROOT)
            for path, element in ready.items():
                if not isinstance(element, da.Array):
                    _put(root, path, element)
                    continue
                root.pop(path, None)
                dataset = root.create_dataset(path, element.shape, element.dtype)
                dataset.attrs.update(_DENSE)
                da.store(element, dataset, scheduler="synchronous")


def _write_zarr(target: str, elements: Elements, options: WriteOptions, zarr_format: Any) -> None:
    with whole_store(target, options) as staged:
        skeleton = Skeleton(staged)
        root = zarr.create_group(skeleton.store, zarr_format=zarr_format, attributes=dict(_ROOT))
        pairs = []
        for path, element in elements.items():
            if isinstance(element, da.Array):
                pairs.append((element, skeleton.add_array(path, element, zarr_format, _DENSE)))
            else:
                _put(root, path, element)
        write_blocks(pairs, options.progress)
        skeleton.finish({}, consolidate=True)
