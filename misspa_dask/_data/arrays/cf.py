"""What NetCDF's conventions make a gap besides a marker: a value out of range, or one never written."""

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from misspa_dask._data.gaps import as_gaps
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells

PACKING_KEYS = ("scale_factor", "add_offset", "_Unsigned")
RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
UNWRITTEN_FLOAT = 9.969209968386869e36
# What the NetCDF library leaves in a cell that was never written. Bytes have too few values to spare one.
_UNWRITTEN = {
    **{"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63},
    **{"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
    **{"f4": UNWRITTEN_FLOAT, "f8": UNWRITTEN_FLOAT},
}
_MOST_FLAGS = 20


@dataclass(frozen=True)
class Validity:
    """The values that a variable may hold, in the units that it has once it is unpacked."""

    name: str = ""
    low: float = -math.inf
    high: float = math.inf
    unwritten: float | None = None
    slack: float = 0
    """Half the step of packed integers. With it, unpacked values compare as the integers would."""

    @classmethod
    def of(
        cls, name: str, attributes: Mapping[Any, Any], packing: Mapping[Any, Any], stored: Any, unfilled: bool
    ) -> "Validity":
        """The validity for a `stored` type. `unfilled` says that it is NetCDF's, with no `_FillValue`."""
        stored = np.dtype(stored)
        scale, offset = (_numbers(packing.get(key)) for key in PACKING_KEYS[:2])
        step, origin = float(scale[0]) if scale.size else 1.0, float(offset[0]) if offset.size else 0.0
        is_unsigned = stored.kind == "i" and str(packing.get("_Unsigned")).lower() == "true"
        is_packed = stored.kind in "iu" and bool(scale.size or offset.size)

        def unpacked(number: Any) -> float:
            if is_unsigned and -math.inf < number < 0:
                number = int(number) + 2 ** (8 * stored.itemsize)
            if stored.kind != "f":
                return float(number) * step + origin
            # In the precision in which the values are unpacked, so that one on the bound stays within it.
            value = np.array(number).astype(stored)
            return float(value * (scale[0] if scale.size else 1) + (offset[0] if offset.size else 0))

        given, is_floating = _declared_range(attributes)
        finite = [bound for bound in given if math.isfinite(bound)]
        bounds = [unpacked(bound) for bound in given][:: 1 if step > 0 else -1]
        if is_packed and is_floating and finite:
            # CF asks for the packed type. Older files, such as NCEP's, give the range unpacked.
            reach = sorted(limit * step + origin for limit in (np.iinfo(stored).min, np.iinfo(stored).max))
            bounds = list(given) if reach[0] <= np.mean(finite) <= reach[1] else bounds
        if not bounds[0] <= bounds[1]:
            bounds = [-math.inf, math.inf]
        default = _UNWRITTEN.get(stored.str[1:]) if unfilled and not is_unsigned else None
        unwritten = None if default is None else unpacked(default)
        return cls(name, bounds[0], bounds[1], unwritten, abs(step) / 2 if is_packed else 0)

    @classmethod
    def of_variable(cls, name: Hashable, variable: Any) -> "Validity":
        """The validity of an xarray variable, whose packing is in its encoding once it is unpacked."""
        encoding = variable.encoding
        stored = np.dtype(encoding.get("dtype", variable.dtype))
        is_netcdf = "original_shape" in encoding or (was_packed(variable) and "chunks" not in encoding)
        has_fill = "_FillValue" in encoding or "_FillValue" in variable.attrs
        return cls.of(str(name), variable.attrs, encoding, stored, is_netcdf and not has_fill)

    def __bool__(self) -> bool:
        return self.has_range or self.unwritten is not None

    @property
    def has_range(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def remarks(self) -> list[str]:
        sides = [f"below {self.low:g}"] * math.isfinite(self.low) + [f"above {self.high:g}"] * math.isfinite(
            self.high
        )
        text = f"Took values of {self.name!r} {' or '.join(sides)} as gaps, as its valid range says."
        return [text] if sides else []

    def read(self, data: Any, markers: Sequence[float]) -> Cells:
        """Read stored values as floats, with NaN for the markers and for what is not valid."""
        is_long = self.unwritten is not None and data.dtype.kind in "iu"  # and would be refused as inexact
        return self.mask(as_gaps(data, (*markers, self.unwritten or 0) if is_long else markers))

    def mask(self, values: Cells) -> Cells:
        """Floating values with NaN for those that are not valid. The input is never changed."""
        if not self:
            return values
        if isinstance(values, da.Array):
            return da.map_blocks(self.mask, values, meta=np.empty((0,) * values.ndim, values.dtype))
        gaps = np.zeros(values.shape, bool)
        if self.has_range:
            gaps = (values < self.low - self.slack) | (values > self.high + self.slack)
            self._check_belongs(values, gaps)
        if self.unwritten is not None:
            gaps |= (values >= self.unwritten - self.slack) & (values <= self.unwritten + self.slack)
        return np.where(gaps, values.dtype.type(np.nan), values) if gaps.any() else values

    def clip(self, values: Cells) -> Cells:
        """Keep fills within the range, since a reader would take one outside it for a gap again."""
        if not self.has_range:
            return values
        low, high = map(values.dtype.type, (self.low, self.high))
        return np.where(values < low, low, np.where(values > high, high, values))  # `clip` changes -0

    def _check_belongs(self, values: np.ndarray, outside: np.ndarray) -> None:
        """Refuse a range that shuts out most of many values: it has outlived a change of units."""
        if 2 * np.count_nonzero(outside) > np.count_nonzero(~np.isnan(values)):
            sample = values[outside]
            if len(np.unique(sample[:: len(sample) // 10_000 + 1])) > _MOST_FLAGS:
                raise MisspaError(
                    f"Most values of {self.name!r}, such as {sample[0]:g}, lie outside its valid range of "
                    f"{self.low:g} to {self.high:g}, which would make them gaps. Correct or remove its "
                    "attributes valid_range, valid_min and valid_max."
                )


def _numbers(attribute: Any) -> np.ndarray:
    values = np.ravel(() if attribute is None else attribute)
    return values if values.dtype.kind in "iuf" else np.empty(0)


def _declared_range(attributes: Mapping[Any, Any]) -> tuple[tuple[float, float], bool]:
    """The bounds that attributes declare, and whether they are of a floating type."""
    both, low, high = (_numbers(attributes.get(key)) for key in RANGE_KEYS)
    if both.size == 2:
        low, high = both[:1], both[1:]
    bounds = (low[0].item() if low.size else -math.inf, high[0].item() if high.size else math.inf)
    return bounds, any(side.size and side.dtype.kind == "f" for side in (low, high))


def without_packed_ranges(dataset: Any) -> Any:
    """A decoded dataset in which no unpacked variable has a flag for a value, or a range in packed units."""
    changed = {}
    for name, variable in dataset.variables.items():
        is_unpacked = variable.dtype.kind == "f" and was_packed(variable)
        if is_unpacked and name not in dataset.dims and (validity := Validity.of_variable(name, variable)):
            changed[name] = variable.copy(deep=False, data=validity.mask(variable.data))
            changed[name].attrs = {k: value for k, value in variable.attrs.items() if k not in RANGE_KEYS}
    return dataset.assign(changed) if changed else dataset


def without_truth_values(variable: Any) -> Any:
    """Store truth values as bytes, as NetCDF must. xarray undoes that even when told not to decode."""
    if variable.dtype != bool:
        return variable
    stored = variable.to_base_variable().astype(np.int8)
    stored.attrs = {**variable.attrs, "dtype": "bool"}
    return stored


def plain_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as JSON can hold them."""
    return {
        str(key): value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in attributes.items()
    }


def was_packed(variable: Any) -> bool:
    return any(key in variable.encoding for key in PACKING_KEYS)


def decode(stored: Any, **how: Any) -> Any:
    """A dataset as xarray decodes it, but with no digit of an identifier lost to floating point."""
    import xarray as xr

    stored = stored.copy()
    markers = {
        name: variable.attrs.pop("_FillValue")
        for name, variable in stored.variables.items()
        if "_FillValue" in variable.attrs and _holds_long_identifiers(variable)
    }
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        try:
            # On a copy, since a failed attempt has already taken the markers out of the attributes.
            decoded = xr.decode_cf(stored.copy(), decode_timedelta=False, **how)
        except (ValueError, OverflowError, ImportError):  # times only label the cells
            decoded = xr.decode_cf(stored, decode_timedelta=False, decode_times=False, **how)
    for name, marker in markers.items():
        decoded.variables[name].attrs["_FillValue"] = marker
    return decoded


def _holds_long_identifiers(variable: Any) -> bool:
    if variable.ndim != 1 or variable.dtype.str[1:] not in ("i8", "u8") or "units" in variable.attrs:
        return False
    values = variable.values
    return bool((np.abs(values[values != variable.attrs["_FillValue"]]) > 2**53).any())
