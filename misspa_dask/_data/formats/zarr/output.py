"""Zarr outputs: bare arrays and labelled groups, whose metadata are stored after all their chunks."""

import json
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.buffer import cpu
from zarr.storage import MemoryStore, StorePath

from misspa_dask._data.arrays.cf import plain_attributes, without_packed_ranges
from misspa_dask._data.document import Document, Filled, LabelledMatrix, WriteOptions
from misspa_dask._data.formats.zarr.block_writer import Destination, remembered_chunks, write_blocks
from misspa_dask._data.levels.labels import as_words, with_numbers, worded
from misspa_dask._execution.blocks import as_dask
from misspa_dask._execution.source import Cells, Source
from misspa_dask._storage.chunking import ZarrFormat, choose_chunks, compressor
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import metadata_depth, whole_store
from misspa_dask._storage.zarr_store import zarr_store

if TYPE_CHECKING:
    import xarray as xr

SAMPLE, FEATURE = "sample", "feature"
_LINKS = ("coordinates", "grid_mapping", "bounds")
_CF_ENCODING = (*_LINKS, "units", "calendar")


def provenance(options: WriteOptions) -> dict[str, Any]:
    """Flat attributes, which survive a user's conversion to NetCDF."""
    return {
        f"misspa_{key}": value if type(value) in (str, int, float) else json.dumps(value)
        for key, value in options.provenance.items()
        if value is not None
    }


class Skeleton:
    """A store's metadata and small arrays, kept in memory until its large arrays are written."""

    def __init__(self, staged: Location, files: Mapping[str, bytes] | None = None) -> None:
        self.staged = staged
        self.files: dict[str, Any] = {name: cpu.Buffer.from_bytes(b) for name, b in (files or {}).items()}
        self.store = MemoryStore(self.files)

    def add_array(
        self,
        name: str,
        cells: Cells,
        zarr_format: ZarrFormat = 3,
        attributes: Mapping[str, Any] | None = None,
        dimensions: Sequence[str | None] | None = None,
        chunks: tuple[int, ...] | None = None,
    ) -> Destination:
        """Lay out an array, and return the place where its cells go."""
        attributes = plain_attributes(attributes or {})
        if dimensions and zarr_format == 2:
            attributes["_ARRAY_DIMENSIONS"], dimensions = list(dimensions), None
        # In format 2 xarray would read a fill value of zero as a gap.
        fill_value = np.nan if cells.dtype.kind == "f" else None
        metadata = zarr.create_array(
            self.store,
            name=name or None,
            shape=cells.shape,
            dtype=cells.dtype.newbyteorder("="),
            chunks=remembered_chunks(self.staged, name, chunks or choose_chunks(cells)),
            compressors=compressor(zarr_format),
            fill_value=fill_value,
            attributes=attributes,
            dimension_names=dimensions,
            zarr_format=zarr_format,
        ).metadata
        path = StorePath(zarr_store(self.staged, read_only=False), name)
        array = zarr.AsyncArray(metadata, path, config={"write_empty_chunks": True})  # type: ignore[call-overload]
        return Destination(zarr.Array(array), self.staged / name)

    def add_variables(
        self, variables: Mapping[str, "xr.Variable"], zarr_format: ZarrFormat
    ) -> list[tuple[Cells, Destination]]:
        pairs = []
        for name, variable in variables.items():
            links = {key: text for key, text in variable.encoding.items() if key in _LINKS and text}
            attributes, dimensions = {**links, **variable.attrs}, list(map(str, variable.dims))
            pairs.append(
                (variable.data, self.add_array(name, variable.data, zarr_format, attributes, dimensions))
            )
        return pairs

    def add_whole(self, name: str, variable: "xr.Variable", like: zarr.Array) -> None:
        """Hold an array in memory, with the type, codecs and attributes of another. Draws come first."""
        metadata: Any = like.metadata
        if variable.ndim > like.ndim:
            dimensions, is_old = list(map(str, variable.dims)), metadata.zarr_format == 2
            with quietly():
                metadata = zarr.create_array(
                    {},
                    shape=variable.shape,
                    dtype=str if like.dtype == object else like.dtype,
                    fill_value=like.fill_value,
                    attributes={**like.attrs, **({"_ARRAY_DIMENSIONS": dimensions} if is_old else {})},
                    dimension_names=None if is_old else dimensions,
                    zarr_format=metadata.zarr_format,
                ).metadata
        with quietly():
            files = metadata.to_buffer_dict(cpu.buffer_prototype)
        self.files.update({f"{name}/{key}": content for key, content in files.items()})
        zarr.open_array(self.store, path=name, zarr_format=metadata.zarr_format)[...] = variable.values

    def finish(self, attributes: Mapping[str, Any], consolidate: bool = False) -> None:
        root = zarr.open(self.store, mode="r+")
        kept = {key: value for key, value in root.attrs.items() if not key.startswith("misspa_")}
        root.attrs.put({**kept, **attributes} if attributes else dict(root.attrs))
        if consolidate:
            with quietly():
                zarr.consolidate_metadata(self.store)
        for name in sorted(self.files, key=lambda name: (metadata_depth(name) is not None, -name.count("/"))):
            (self.staged / name).write(self.files[name].to_bytes())


def _is_large(variable: "xr.Variable") -> bool:
    lazy = variable.chunks is not None
    return variable.dtype.kind in "biuf" and variable.ndim > (0 if lazy else 1)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence Zarr's warnings that consolidated metadata and fixed-width text are not in format 3."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*Zarr (format |V)3 specification")
        warnings.filterwarnings("ignore", message="coordinate .* has a space")  # it is kept as a variable
        yield


def _cells(values: Cells | Source) -> Cells:
    return as_dask(values) if isinstance(values, Source) else values


def write_array(
    target: str, cells: Cells | Source, options: WriteOptions, attributes: Mapping[str, Any] | None = None
) -> None:
    write_arrays({target: (_cells(cells), attributes or {}, None)}, options)


def write_arrays(
    arrays: Mapping[str, tuple[Cells, Mapping[str, Any], Sequence[str | None] | None]],
    options: WriteOptions,
    zarr_format: ZarrFormat = 3,
) -> None:
    """Write cells, attributes and dimension names to each target. The first target appears last."""
    with ExitStack() as stack:
        skeletons, pairs = [], []
        for target, (cells, attributes, dimensions) in arrays.items():
            skeleton = Skeleton(stack.enter_context(whole_store(target, options)))
            skeletons.append(skeleton)
            pairs.append((cells, skeleton.add_array("", cells, zarr_format, attributes, dimensions)))
        write_blocks(pairs, options.progress)
        for skeleton in skeletons:
            skeleton.finish(provenance(options))


def write_dataset(target: str, dataset: "xr.Dataset", options: WriteOptions) -> None:
    """Write the values as they are, decoded: no variable is packed."""
    import xarray as xr

    with whole_store(target, options) as staged:
        with quietly():
            variables, attributes = xr.conventions.encode_dataset_coordinates(without_packed_ranges(dataset))
        large = {str(name): variable for name, variable in variables.items() if _is_large(variable)}
        # Together, since some may be results that share their work.
        rest = xr.Dataset({name: v.to_base_variable() for name, v in variables.items() if name not in large})
        small = {name: v.to_base_variable() for name, v in rest.compute().variables.items()}
        for variable in small.values():
            variable.encoding = {
                key: value for key, value in variable.encoding.items() if key in _CF_ENCODING
            }
        skeleton = Skeleton(staged)
        with quietly():
            xr.Dataset(small, attrs=attributes).to_zarr(skeleton.store, zarr_format=3, consolidated=False)
        write_blocks(skeleton.add_variables(large, 3), options.progress)
        skeleton.finish(provenance(options), consolidate=True)


def write_zarr(document: Document, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
    write_dataset(target, dataset_of(document, results), options)


def dataset_of(document: Document, results: Sequence[Filled]) -> "xr.Dataset":
    """A document's results as a dataset. It keeps any named dimensions, and its other variables."""
    labelled = getattr(document, "labelled", None)
    return as_dataset(document.matrices, results) if labelled is None else labelled.assemble(results)


def as_dataset(matrices: Sequence[LabelledMatrix], results: Sequence[Filled]) -> "xr.Dataset":
    """The results along `sample` and `feature`, with the labels and annotations as coordinates."""
    import xarray as xr

    from misspa_dask._data.arrays.labelled import DRAW, SUFFIXES, free_name

    variables: dict[Hashable, xr.Variable] = {}
    coordinates: dict[Hashable, xr.Variable] = {}
    axes: dict[str, tuple[str, int, np.ndarray | None]] = {}

    def unused(name: str) -> str:
        # A slash would make a subgroup, and a leading dot is kept for metadata.
        plain = str(name).replace("/", "_").replace("\\", "_").lstrip(".") or "unnamed"
        return free_name(plain, {*variables, *coordinates, *axes, SAMPLE, FEATURE, DRAW, "zarr.json"})

    def dimension(kind: str, size: int, labels: np.ndarray | None, notes: Mapping[str, np.ndarray]) -> str:
        same = [n for n, axis in axes.items() if axis[:2] == (kind, size) and _equal(axis[2], labels)]
        name = same[0] if same else unused(kind) if kind in axes else kind
        axes[name] = (kind, size, labels)
        if labels is not None:
            coordinates[name] = xr.Variable(name, _storable(labels))
        for note, values in notes.items():
            variable = xr.Variable(name, _storable(values))
            if note not in coordinates or not coordinates[note].equals(variable):
                coordinates[unused(note)] = variable
        return name

    for matrix, result in zip(matrices, results, strict=True):
        rows, columns = result.values.shape
        if result.draws is not None:
            coordinates[DRAW] = xr.Variable(DRAW, np.arange(len(result.draws)))
        result = with_numbers(matrix, result)
        if words := worded(matrix):  # no one array can hold them, so each feature is a variable
            along = dimension(SAMPLE, rows, matrix.samples, matrix.sample_notes)
            for at, label in enumerate(range(columns) if matrix.features is None else matrix.features):
                name = unused(str(label))
                for field, suffix in {"values": "", **SUFFIXES}.items():
                    if (cells := getattr(result, field)) is not None:
                        own = cells[..., at]
                        if at in words and field in ("values", "draws"):
                            own = as_words(own, (matrix.levels or {})[at])
                        variables[unused(name + suffix)] = xr.Variable((DRAW, along)[-own.ndim :], own)
            continue
        dims = (
            dimension(SAMPLE, rows, matrix.samples, matrix.sample_notes),
            dimension(FEATURE, columns, matrix.features, matrix.feature_notes),
        )
        name = unused(matrix.name)
        variables[name] = xr.Variable(dims, _cells(result.values), dict(matrix.attributes))
        for field, suffix in SUFFIXES.items():
            if (cells := getattr(result, field)) is not None:
                variables[unused(name + suffix)] = xr.Variable((DRAW, *dims)[-cells.ndim :], cells)
    return xr.Dataset(variables, coordinates)


def _equal(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is second or (first is not None and second is not None and np.array_equal(first, second))


def _storable(labels: np.ndarray) -> np.ndarray:
    """Text as variable-length strings, the one kind that every reader of format 3 knows."""
    from misspa_dask._data.label_text import text_of

    labels = np.asarray(labels)
    return np.array(list(map(text_of, labels)), object) if labels.dtype.kind in "OSUT" else labels
