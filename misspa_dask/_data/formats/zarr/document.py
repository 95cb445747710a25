"""Zarr stores as documents: an array comes back as an array, and a group as a group."""

import dataclasses
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import zarr

from misspa_dask._data.arrays.cf import PACKING_KEYS, RANGE_KEYS, Validity, decode
from misspa_dask._data.document import Document, Filled, LabelledMatrix, ReadOptions, WriteOptions
from misspa_dask._data.formats.opening import InputFile
from misspa_dask._data.formats.zarr.block_writer import write_blocks
from misspa_dask._data.formats.zarr.copying import carry_over
from misspa_dask._data.formats.zarr.output import provenance, write_arrays
from misspa_dask._data.formats.zarr.source import ZarrSource, dimension_names, marks_gaps
from misspa_dask._data.gaps import doubt_about_axes, parse_markers
from misspa_dask._errors import MisspaError
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import is_zarr, whole_store, work_folder
from misspa_dask._storage.zarr_store import open_group, refuse_pickle, zarr_store


def open_zarr(file: InputFile, options: ReadOptions) -> Document:
    place = file.place
    with place.reporting("read"):
        if not is_zarr(place):
            if work_folder(place).exists():
                raise MisspaError(f"{place} is unfinished. Repeat the command that made it, with --resume.")
            if not place.exists():
                raise MisspaError(f"{place} does not exist. Check the path.")
            raise MisspaError(f"{place} is not a Zarr store: it has no zarr.json, .zarray or .zgroup.")
        try:
            root = zarr.open(zarr_store(place, read_only=True), mode="r")
            if isinstance(root, zarr.Array):
                return ZarrArray(root, place, options)
            if root.attrs.get("encoding-type") == "anndata":
                from misspa_dask._data.formats.anndata import open_anndata_zarr

                return open_anndata_zarr(place, options)
            group = open_group(place)
            if "call_genotype" in group:
                from misspa_dask._data.genotypes.store import open_store

                if (calls := open_store(group, place, options)) is not None:
                    return calls
            return ZarrGroup(group, place, options)
        except MisspaError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise MisspaError(
                f"The metadata of {place} cannot be read: {place.explain(error)}. Restore them from a copy."
            ) from None


def further_store(target: str, field: str) -> str:
    """Where a further output of a bare array goes: `out.mask.zarr` beside `out.zarr`."""
    return f"{target.rstrip('/').removesuffix('.zarr')}.{field}.zarr"


def _remarks_on_gaps(source: ZarrSource) -> list[str]:
    array, markers = source.array, (*source.packing.markers, *source.markers)
    remarks = [f"Unpacked {source.place.name} to floating point."] if source.packing.is_scaled else []
    if markers:
        remarks.append(f"Took {', '.join(f'{m:g}' for m in dict.fromkeys(markers))} as a gap.")
    elif array.fill_value and array.fill_value == array.fill_value:
        remarks.append(
            f"Took the fill value {array.fill_value:g} as a number. If it marks a gap, give --missing-value."
        )
    elif array.dtype.kind != "f" and not source.validity:
        remarks.append("These integers declare no marker of a gap. Name one with --missing-value.")
    return remarks


class ZarrArray(Document):
    def __init__(self, array: zarr.Array, place: Location, options: ReadOptions) -> None:
        if options.variables or options.columns or options.exclude:
            raise MisspaError(f"{place} is a single array, with no variables or column names to choose from.")
        if array.ndim == 0:
            raise MisspaError(f"{place} holds a single value. Give an array of samples by features.")
        self._array = array
        self._names = dimension_names(array)
        self._axis = self._sample_axis(place, options)
        source = ZarrSource(array, parse_markers(options.missing_values), self._axis, place)
        is_packed = source.packing.is_scaled or source.packing.unsigned
        dropped = ("_FillValue", "missing_value", *PACKING_KEYS, *RANGE_KEYS * is_packed)
        self._validity = Validity() if is_packed else source.validity
        self._attributes = {key: value for key, value in array.attrs.items() if key not in dropped}
        if options.sample_dim is None and options.samples_in:
            self.warnings = doubt_about_axes(array.shape, self._axis)
        self.matrices = [LabelledMatrix("values", source)]
        self.remarks = [
            f"Read a Zarr array of {' x '.join(f'{n:,}' for n in array.shape)} with the samples along "
            f"axis {self._axis}.",
            *_remarks_on_gaps(source),
            *source.validity.remarks(),
        ]

    def _sample_axis(self, place: Location, options: ReadOptions) -> int:
        if options.sample_dim is None:
            return self._array.ndim - 1 if options.samples_in == "columns" else 0
        names = self._names or ()
        for choices in (list(names), [str(axis) for axis in range(self._array.ndim)]):
            if options.sample_dim in choices:
                return choices.index(options.sample_dim)
        known = ", ".join(repr(name) for name in names if name) or "the number of an axis, from 0"
        raise MisspaError(f"{place} has no dimension {options.sample_dim!r}. Give --sample-dim {known}.")

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        from misspa_dask._data.arrays.labelled import DRAW, unflatten

        arrays = {}
        for field in dataclasses.fields(Filled):
            if (cells := getattr(results[0], field.name)) is None:
                continue
            cells = self._validity.clip(cells) if field.name in ("values", "draws") else cells
            lead = [DRAW] * (cells.ndim - 2)
            arrays[target if field.name == "values" else further_store(target, field.name)] = (
                unflatten(cells, self._array.shape, self._axis),
                self._attributes if field.name == "values" else {},
                self._names and (*lead, *self._names),
            )
        write_arrays(arrays, options, self._array.metadata.zarr_format)


class ZarrGroup(Document):
    def __init__(self, group: zarr.Group, place: Location, options: ReadOptions) -> None:
        from misspa_dask._data.arrays.labelled import LabelledDataset

        self._place, self._format = place, group.metadata.zarr_format
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Object at .* is not recognized")
            self._arrays = arrays = dict(group.arrays())
            self.only_in_own_format = sorted(group.group_keys())
            self.labelled = LabelledDataset(self._decode(group, arrays), options)
        self.matrices, self.remarks = self.labelled.matrices, list(self.labelled.remarks)
        if self.labelled.is_table:
            return
        self.matrices = []
        for name, variable in self.labelled.arrays.items():
            axis = variable.array.dims.index(variable.sample_dim)
            source = ZarrSource(arrays[name], parse_markers(options.missing_values), axis, place / name)
            self.matrices.append(dataclasses.replace(variable.matrix, values=source))
            self.remarks += _remarks_on_gaps(source)
            if "ploidy" in variable.array.dims:
                self.remarks.append(
                    f"Each allele of {name!r} is filled as a number. For calls, add --genotypes."
                )

    def _decode(self, group: zarr.Group, arrays: dict[str, zarr.Array]) -> Any:
        import xarray as xr

        if not arrays:
            inside = ", ".join(sorted(group.group_keys())) or "nothing"
            raise MisspaError(f"The group {self._place} has no array. It holds: {inside}.")
        unnamed = []
        for name, array in arrays.items():
            refuse_pickle(array, self._place / name)
            if not dimension_names(array) and array.ndim:
                unnamed.append(name)
        if unnamed:
            raise MisspaError(
                f"The array {self._place / min(unnamed)} has no dimension names, so xarray cannot open the "
                "group. Name them, or give the path of the array to fill as the input."
            )
        # One Dask chunk a variable: the matrices are read through their sources, and the rest is small.
        stored = xr.open_zarr(group.store, chunks=None, decode_cf=False, consolidated=False).chunk(-1)
        self._stored = stored.variables
        for name, array in arrays.items():
            if self._format == 2 and not marks_gaps(array):
                stored.variables[name].attrs.pop("_FillValue", None)
        return decode(stored)

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        """All but the filled variables is copied byte for byte, subgroups included."""
        from misspa_dask._data.arrays.array_files import settled

        original, coded = self.labelled.dataset, self.labelled.coded
        with whole_store(target, options) as staged, ExitStack() as cleanup:
            if coded:
                results = cleanup.enter_context(settled(results, self.scratch, options.progress))
            variables = self.labelled.assemble(results).variables
            changed = {
                str(n): v for n, v in variables.items() if n in self.labelled.arrays or n not in original
            }
            skeleton = carry_over(self._place, staged, list(changed), options.progress)
            for name in filter(changed.__contains__, coded):
                origin, own = coded[name]
                skeleton.add_whole(
                    name, own.as_stored(changed.pop(name), self._stored[origin]), self._arrays[origin]
                )
            write_blocks(skeleton.add_variables(changed, self._format), options.progress)
            skeleton.finish(provenance(options), consolidate=True)
