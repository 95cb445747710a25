"""A VCF Zarr store, which comes back with its own types, chunks and codecs."""

import uuid
import warnings
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.core.buffer import cpu
from zarr.storage import StorePath

from misspa_dask._data.arrays.labelled import free_name
from misspa_dask._data.document import Filled, ReadOptions, WriteOptions
from misspa_dask._data.formats.zarr.block_writer import Destination, write_blocks
from misspa_dask._data.formats.zarr.copying import carry_over
from misspa_dask._data.formats.zarr.output import Skeleton, provenance
from misspa_dask._data.genotypes.calls import dosages
from misspa_dask._data.genotypes.dataset import CALLS, DIMS, MASK, PHASED, GenotypeDataset, takes_calls
from misspa_dask._data.genotypes.variants import Variants, first_features
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Source
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import whole_store
from misspa_dask._storage.zarr_store import refuse_pickle, require_visible, zarr_store

_BLOCK_CALLS, _BLOCK_VARIANTS = 2**23, 1024
# Readers of the format take an array for a FORMAT field by its name, unless that ends in "_mask".
_FURTHER = {
    "standard_error": f"{CALLS}_standard_error",
    "mask": f"{CALLS}_filled_mask",
    "draws": f"{CALLS}_draws",
}


class _Stored:
    """An array of the store, whose failures are explained."""

    def __init__(self, array: zarr.Array, place: Location) -> None:
        self.array, self.place = array, place
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        require_visible(self.place)
        try:
            return np.asarray(self.array[box])
        except MemoryError:
            raise
        except Exception as error:  # each codec and each store has errors of its own
            raise MisspaError(
                f"The variants {box[0].start} to {box[0].stop - 1} (counted from 0) of {self.place} cannot "
                f"be read: {self.place.explain(error)}. Restore the store from a copy, or write it again."
            ) from None


class _Dosages(Source):
    dtype = np.dtype(np.float32)

    def __init__(self, calls: _Stored, variants: Variants) -> None:
        self.calls, self.alternates, self.order = calls, variants.alternates, variants.order
        self.shape = calls.shape[1], variants.labels.size
        down, across = map(min, calls.array.chunks[:2], calls.shape)
        self.chunks = across, down
        # A store can be rewritten under the same name, so no two openings share results.
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        features = np.arange(*columns.indices(self.shape[1])) if self.order is None else self.order[columns]
        starts = first_features(self.alternates)
        variants = np.searchsorted(starts, features, "right") - 1
        out = np.empty((len(range(self.shape[0])[rows]), features.size), self.dtype)
        step = _block_shape(self.calls.array)[0]
        for block in np.unique(variants // step):
            inside = np.flatnonzero(variants // step == block)
            span = slice(int(variants[inside].min()), int(variants[inside].max()) + 1)
            found = dosages(self.calls[span, rows], self.alternates[span])
            out[:, inside] = found[features[inside] - starts[span.start]].T
        return out


def _block_shape(array: zarr.Array) -> tuple[int, int]:
    """Whole files of the calls, which are joined where they are small."""
    down, across = (array.shards or array.chunks)[:2]
    down *= max(_BLOCK_VARIANTS // down, 1)
    return down, across * max(_BLOCK_CALLS // (down * across), 1)


def open_store(group: zarr.Group, place: Location, options: ReadOptions) -> "GenotypeStore | None":
    """None where something else than the calls is to be filled."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Object at .* is not recognized")
        for name, array in group.arrays():
            refuse_pickle(array, place / name)
        dataset = xr.open_zarr(group.store, chunks=None, decode_cf=False, consolidated=False)
    is_taken = takes_calls(dataset, options, ["call_dosage"])
    return GenotypeStore(group, dataset, place, options) if is_taken else None


class GenotypeStore(GenotypeDataset):
    only_in_own_format = ("the alleles, phase and annotations of the calls",)

    def __init__(self, group: zarr.Group, dataset: xr.Dataset, place: Location, options: ReadOptions) -> None:
        """`dataset` is the group, undecoded and unread."""
        self._place, self._format, self._arrays = place, group.metadata.zarr_format, {}
        dataset = dataset.copy()
        for name in (name for name in (CALLS, MASK, PHASED) if name in dataset.variables):
            array, variable = group[name], dataset.variables[name]
            assert isinstance(array, zarr.Array)
            if variable.dims != DIMS[: array.ndim]:
                raise MisspaError(f"{place / name} must lie along {DIMS[: array.ndim]}, as VCF Zarr has it.")
            self._arrays[name] = stored = _Stored(array, place / name)
            chunks = (*_block_shape(self._arrays[CALLS].array), -1)[: array.ndim]
            meta = np.empty((0,) * array.ndim, array.dtype)
            dataset[name] = variable.copy(
                data=da.from_array(stored, chunks, name=False, meta=meta, inline_array=True)
            )
        super().__init__(dataset, options)

    def _dosages(self) -> Source:
        return _Dosages(self._arrays[CALLS], self._variants)

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        """Without probabilities, as from a conversion, the store is copied."""
        result = results[0]
        probabilities: Any = result.probabilities
        if probabilities is not None:
            self.examine()
        variables = {} if probabilities is None else self.results(probabilities, "values")
        for field, name in _FURTHER.items():
            if (cells := getattr(result, field)) is not None:
                found = self.results(cells if field == "draws" else probabilities, field)
                variables[free_name(name, self.dataset.variables)] = found[CALLS]
        with whole_store(target, options) as staged:
            skeleton = carry_over(self._place, staged, variables, options.progress)
            pairs = [(own.data, self._destination(skeleton, name, own)) for name, own in variables.items()]
            write_blocks(pairs, options.progress)
            skeleton.finish(provenance(options), consolidate=True)

    def _destination(self, skeleton: Skeleton, name: str, variable: xr.Variable) -> Destination:
        if name not in self._arrays:
            # The format asks all arrays to share their chunks along the variants and the samples.
            shared = {"draw": 1, **dict(zip(DIMS[:2], self._arrays[CALLS].array.chunks, strict=False))}
            chunks = tuple(shared.get(str(dim), size) for dim, size in variable.sizes.items())
            attributes: Any = {key: text for key, text in variable.attrs.items() if key == "description"}
            dims = list(map(str, variable.dims))
            return skeleton.add_array(name, variable.data, self._format, attributes, dims, chunks)
        for file in (".zarray", ".zattrs") if self._format == 2 else ("zarr.json",):
            with self._place.reporting("read"):
                content = (self._place / name / file).read()
            if content is not None:
                skeleton.files[f"{name}/{file}"] = cpu.Buffer.from_bytes(content)
        path = StorePath(zarr_store(skeleton.staged, read_only=False), name)
        metadata: Any = self._arrays[name].array.metadata
        array = zarr.AsyncArray(metadata, path, config={"write_empty_chunks": True})
        return Destination(zarr.Array(array), skeleton.staged / name)
