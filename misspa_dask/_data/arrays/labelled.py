"""The one place where an xarray variable becomes samples by features, and back."""

from collections.abc import Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from misspa_dask._data.arrays.cf import RANGE_KEYS, Validity, plain_attributes, was_packed
from misspa_dask._data.arrays.coordinates import feature_labels, label_name, labels_along, notes_along
from misspa_dask._data.document import Filled, LabelledMatrix, ReadOptions
from misspa_dask._data.gaps import flatten, parse_markers, unflatten
from misspa_dask._data.levels.choice import left_out
from misspa_dask._data.levels.codec import Codec
from misspa_dask._data.levels.variables import CodedVariable, find_codecs
from misspa_dask._data.nullable import as_numpy
from misspa_dask._data.tables.numbers import numeric_markers
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells

DRAW = "draw"
SUFFIXES = {
    "standard_error": "_standard_error",
    "mask": "_mask",
    "draws": "_draws",
    "lower": "_lower",
    "upper": "_upper",
}
"""What is added to a variable's name for each further field of `Filled`."""

_VARIANT_NOTES = ("variant_", "contig_", "filter_")
_MARKER_KEYS = ("_FillValue", "missing_value")
_KEPT_ENCODING = ("coordinates", "grid_mapping", "zlib", "complevel", "shuffle", "fletcher32")


class LabelledArray:
    """One variable: its samples lie along one dimension, and all the others are features."""

    def __init__(
        self,
        array: xr.DataArray,
        sample_dim: Hashable | None = None,
        markers: Sequence[float] = (),
        context: xr.Dataset | None = None,
    ) -> None:
        """`context` is the dataset around the variable, whose other variables may annotate it."""
        self.nullable = None if isinstance(array.dtype, np.dtype) else array.dtype
        """The variable's type, if it is one of pandas' own. `array` then has NumPy's in its place."""
        if self.nullable is not None:
            array = array.copy(deep=False, data=as_numpy(array.data))
        self.array = array
        self.sample_dim = _checked_dim(array.dims, sample_dim)
        self.feature_dims = tuple(dim for dim in array.dims if dim != self.sample_dim)
        variables = (array.coords if context is None else context).variables
        sizes = {dim: array.sizes[dim] for dim in self.feature_dims}
        self.markers = (*markers, *_declared_markers(array))
        self.validity = Validity.of_variable("values" if array.name is None else array.name, array)
        values = self.validity.read(array.data, self.markers)
        may_have_gaps = not isinstance(values, np.ndarray) or (self.validity and np.isnan(values).any())
        if array.dtype.kind in "iu" and self.validity and may_have_gaps:
            self.array = array.copy(deep=False, data=values)  # so that a result is not cast to its type
        self.matrix = LabelledMatrix(
            name="values" if array.name is None else str(array.name),
            values=flatten(values, array.dims.index(self.sample_dim)),
            samples=labels_along(variables, self.sample_dim),
            features=feature_labels(variables, sizes),
            sample_notes=notes_along(variables, {self.sample_dim: array.sizes[self.sample_dim]}, array.name),
            feature_notes=notes_along(variables, sizes, array.name),
            attributes=plain_attributes(_attributes(array, "values")),
        )

    def restore(self, cells: Cells, field: str = "values") -> xr.DataArray:
        """Give one field of `Filled` the variable's dimensions, coordinates and attributes."""
        array = self.array
        if field in ("values", "draws") and not was_packed(array):  # else the range is dropped
            cells = self.validity.clip(cells)
        data = unflatten(cells, array.shape, array.dims.index(self.sample_dim))
        dims, coords = array.dims, array.coords
        if field == "draws":
            if DRAW in dims or DRAW in coords:
                raise MisspaError(f"The input already has a dimension or coordinate {DRAW!r}. Rename it.")
            dims = (DRAW, *dims)
        result = xr.DataArray(data, dims=dims, coords=coords, attrs=_attributes(array, field))
        result.name = array.name
        result.encoding = {key: array.encoding[key] for key in _KEPT_ENCODING if key in array.encoding}
        return result.assign_coords({DRAW: np.arange(len(data))}) if field == "draws" else result


class CodedArray(LabelledArray):
    """A categorical variable along the samples, whose matrix holds codes."""

    def __init__(self, array: xr.DataArray, coded: CodedVariable, context: xr.Dataset) -> None:
        super().__init__(xr.DataArray(coded.codes, array.coords, array.dims, array.name), None, (), context)
        self.array, self.coded = array, coded

    def restore(self, cells: Cells, field: str = "values") -> xr.DataArray:
        result = super().restore(cells, field)
        if field in ("values", "draws"):
            result = xr.DataArray(self.coded.cells(result.data), result.coords, result.dims, result.name)
            result.attrs, result.encoding = dict(self.array.attrs), dict(self.array.encoding)
        return result


class LabelledDataset:
    """A decoded dataset, with one matrix for each variable to fill.

    Where no variable has more than one dimension, the dataset is a table: the variables are the
    features of a single matrix.
    """

    def __init__(self, dataset: xr.Dataset, options: ReadOptions, annotations: Sequence[str] = ()) -> None:
        """`annotations` names variables that are not to be filled, whatever they hold."""
        if options.samples_in or options.columns or options.exclude:
            raise MisspaError(
                "--samples-in and the choice of columns apply to tables. "
                "For named dimensions, use --sample-dim and --var."
            )
        self.dataset = dataset
        markers = tuple(numeric_markers(options.missing_values)) if options.categorical else options.markers
        candidates = dataset.set_coords(
            [name for name in {*annotations, *options.annotations} if name in dataset.data_vars]
        )
        names, self.sample_dim = _choose(candidates, options, bool(markers))
        self.is_table = all(dataset[name].ndim == 1 for name in names)
        reasons: dict[str, str] = {}
        if self.is_table and options.categorical:
            self.arrays = self._with_categories(names, markers, options, reasons)
        else:
            self.arrays = {
                str(name): LabelledArray(dataset[name], self.sample_dim, markers, dataset) for name in names
            }
        self.matrices = [array.matrix for array in self.arrays.values()]
        if self.is_table:
            self.matrices = [self._side_by_side(bool(options.categorical))]
        self.remarks = [f"Read {_listed(self.arrays)} with the samples along {self.sample_dim!r}."]
        self.remarks += left_out(reasons)
        if options.sample_dim is None and (doubt := doubt_about(dataset[names[0]].dims)):
            self.remarks.append(doubt)
        self.remarks += [remark for array in self.arrays.values() for remark in array.validity.remarks()]

    def _with_categories(
        self, names: list[Hashable], markers: Sequence[float], options: ReadOptions, reasons: dict[str, str]
    ) -> dict[str, LabelledArray]:
        """The variables to fill, as numbers or as codes. `reasons` gains those that stay out."""
        options.categorical.check(list(map(str, names)))
        arrays = {name: self.dataset[name] for name in names if self.dataset[name].dtype.kind not in "mM"}
        numbers = {
            name: LabelledArray(array, self.sample_dim, markers, self.dataset)
            for name, array in arrays.items()
            if array.dtype.kind in "iuf"
        }
        cells = {name: array.data for name, array in arrays.items()}
        cells |= {name: array.matrix.values[:, 0] for name, array in numbers.items()}  # type: ignore[index]
        verdicts, found = find_codecs(arrays, cells, options), dict[str, LabelledArray]()
        for name in names:
            verdict, is_named = verdicts.get(name), name in (*options.variables, *options.categorical.names)
            if isinstance(verdict, Codec):
                coded = CodedVariable(arrays[name], cells[name], verdict)
                found[str(name)] = CodedArray(arrays[name], coded, self.dataset)
            elif name in numbers and (is_named or "flag_meanings" not in arrays[name].attrs):
                found[str(name)] = numbers[name]
            elif is_named:
                raise MisspaError(
                    f"The variable {name!r} holds {verdict or self.dataset[name].dtype}, and is neither "
                    "numbers nor a category. Leave it out of variables (--var) and categorical."
                )
            elif verdict or (name not in arrays and options.categorical.choice is True):
                reasons[str(name)] = verdict or "dates or times"
        if not found:
            raise MisspaError(f"None of the variables {_listed(names)} holds numbers or categories to fill.")
        return found

    def _side_by_side(self, has_levels: bool) -> LabelledMatrix:
        arrays = list(self.arrays.values())
        columns: list[Any] = [array.matrix.values for array in arrays]
        if any(isinstance(column, da.Array) for column in columns):
            columns = list(map(da.asarray, columns))
        levels = {at: array.coded.levels for at, array in enumerate(arrays) if isinstance(array, CodedArray)}
        others = {name: own for name, own in self.dataset.variables.items() if str(name) not in self.arrays}
        return LabelledMatrix(
            name="values",
            values=np.concatenate(columns, axis=1),
            samples=arrays[0].matrix.samples,
            features=np.array(list(self.arrays), dtype=object),
            sample_notes=notes_along(others, {self.sample_dim: len(columns[0])}, None),
            levels=levels if has_levels else None,
        )

    @property
    def coded(self) -> dict[str, tuple[str, CodedVariable]]:
        """The variables of `assemble` that hold levels, each with the name of the one that it comes from."""
        return {
            output: (name, array.coded)
            for name, array in self.arrays.items()
            if isinstance(array, CodedArray)
            for output in (name, free_name(name + SUFFIXES["draws"], self.dataset.variables))
        }

    def restore(self, cells: Sequence[Cells], field: str = "values") -> dict[Hashable, xr.DataArray]:
        """Turn one field of each matrix's result into variables, under the input's names."""
        if self.is_table:
            cells = [cells[0][..., column : column + 1] for column in range(len(self.arrays))]
        return {
            array.array.name: array.restore(part, field)
            for array, part in zip(self.arrays.values(), cells, strict=True)
        }

    def assemble(self, results: Sequence[Filled]) -> xr.Dataset:
        """The dataset with its variables filled, and further outputs beside them."""
        variables = self.restore([result.values for result in results])
        for field, suffix in SUFFIXES.items():
            if getattr(results[0], field) is None:
                continue
            for name, array in self.restore([getattr(result, field) for result in results], field).items():
                variables[free_name(f"{name}{suffix}", self.dataset.variables)] = array
        # Bare variables, since the coordinates are the dataset's own and need no aligning.
        result = self.dataset.assign({name: array.variable for name, array in variables.items()})
        result.encoding = dict(self.dataset.encoding)
        draws = results[0].draws
        return result if draws is None else result.assign_coords({DRAW: np.arange(len(draws))})


def free_name(name: str, taken: Any) -> str:
    """The name, numbered if the input has it already, as sgkit's stores have `call_dosage_mask`."""
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def doubt_about(dims: Sequence[Hashable]) -> str | None:
    """A remark where the default, the first dimension, is unlikely to be what the user means."""
    named = [dim for dim in dims if str(dim).lower() in ("sample", "samples", "sample_id")]
    if not named or dims[0] in named:
        return None
    return (
        f"The samples are taken to lie along the first dimension, {dims[0]!r}, although there is a "
        f"dimension {named[0]!r}. Say which with sample_dim (--sample-dim)."
    )


def _listed(names: Any) -> str:
    return ", ".join(repr(name) for name in names) or "none"


def _checked_dim(dims: Sequence[Hashable], sample_dim: Hashable | None) -> Hashable:
    if not dims:
        raise MisspaError("The variable is a single value. Give one with samples and features.")
    if sample_dim is None:
        return dims[0]
    if sample_dim not in dims:
        raise MisspaError(
            f"There is no dimension {sample_dim!r}. Set sample_dim (--sample-dim) to one of {_listed(dims)}."
        )
    return sample_dim


def _choose(dataset: xr.Dataset, options: ReadOptions, marked: bool) -> tuple[list[Hashable], Hashable]:
    variables, sample_dim = options.variables, options.sample_dim
    for name in variables:
        if name not in dataset.data_vars:
            raise MisspaError(f"There is no variable {name!r}. Choose from {_listed(dataset.data_vars)}.")
    if sample_dim is not None:
        _checked_dim(list(dataset.dims), sample_dim)
    names: list[Hashable] = list(dict.fromkeys(variables)) or _measurements(dataset, sample_dim, marked)
    is_table = bool(options.categorical) and not variables and all(dataset[name].ndim == 1 for name in names)
    if is_table and sample_dim is None and names:
        sample_dim = dataset[max(names, key=lambda name: dataset[name].size)].dims[0]
    if is_table:  # any variable may then be a feature, but for the one that names the samples
        names = [n for n, v in dataset.data_vars.items() if v.ndim == 1 and n != label_name(v.dims[0])]
    if not names:
        along = "" if sample_dim is None else f" along {sample_dim!r}"
        raise MisspaError(
            f"No variable holds measurements{along}; there are {_listed(dataset.data_vars)}. "
            "Name the one to fill with variables (--var)."
        )
    if sample_dim is None:
        sample_dim = _checked_dim(dataset[max(names, key=lambda name: dataset[name].size)].dims, None)
    for name in variables:
        if sample_dim not in dataset[name].dims:
            raise MisspaError(
                f"The variable {name!r} does not lie along the samples' dimension {sample_dim!r}, but along "
                f"{_listed(dataset[name].dims)}. Fill it separately, or set sample_dim (--sample-dim)."
            )
    return [name for name in names if sample_dim in dataset[name].dims], sample_dim


def _measurements(dataset: xr.Dataset, sample_dim: Hashable | None, marked: bool) -> list[Hashable]:
    """The numeric variables, without cell bounds, CF flags, and VCF Zarr's alleles, index and annotations."""
    bounds = {
        place.get(key)
        for variable in dataset.variables.values()
        for place in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology")
    }
    is_of_variants = "vcf_zarr_version" in dataset.attrs or "call_genotype" in dataset.variables
    numeric = {
        name: array
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "iuf"
        and array.ndim
        and (sample_dim is None or sample_dim in array.dims)
        and name not in bounds
        and "flag_meanings" not in array.attrs
        and "ploidy" not in array.dims
        and not (is_of_variants and (name == "region_index" or str(name).startswith(_VARIANT_NOTES)))
    }
    matrices = {name: array for name, array in numeric.items() if array.ndim > 1}
    if not matrices:
        return list(numeric)
    with_gaps = [
        name
        for name, array in matrices.items()
        if marked or array.dtype.kind == "f" or _declared_markers(array)
    ]
    return with_gaps or list(matrices)


def _declared_markers(array: xr.DataArray) -> tuple[float, ...]:
    """The markers in the attributes of a variable that was opened without decoding."""
    # Zarr format 2 shows its default for unwritten chunks as `_FillValue = 0`, which marks no gap.
    declared = [
        value
        for key in _MARKER_KEYS
        for value in np.ravel(array.attrs.get(key, ()))
        if isinstance(value, np.number) and (value != 0 or key != "_FillValue")
    ]
    return parse_markers(declared)


def _attributes(array: xr.DataArray, field: str) -> dict[Hashable, Any]:
    if field in ("values", "draws"):
        attributes = {key: value for key, value in array.attrs.items() if key not in _MARKER_KEYS}
        if was_packed(array):
            # These are in packed units, and would make a CF reader mask the unpacked values.
            for key in RANGE_KEYS:
                attributes.pop(key, None)
        return attributes
    subject = array.attrs.get("long_name", array.name or "values")
    if field == "mask":
        return {"long_name": f"whether {subject} was filled"}
    units: dict[Hashable, Any] = {"units": array.attrs["units"]} if "units" in array.attrs else {}
    role = "standard error" if field == "standard_error" else f"{field} end of the interval"
    return {"long_name": f"{role} of {subject}", **units}
