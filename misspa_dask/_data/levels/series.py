"""A pandas column as level codes, and back in its own type."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from misspa_dask._data.levels.choice import Categorical, Coding, Kind, label_of
from misspa_dask._errors import MisspaError

_KINDS: dict[str, Kind] = {
    "boolean": "boolean",
    **dict.fromkeys(("floating", "integer", "mixed-integer-float", "decimal"), "number"),
    **dict.fromkeys(("string", "bytes", "mixed", "mixed-integer", "empty"), "text"),
}
_TIMES = ("date", "time", "period")
_FIRST_LOOK = 2000


class CodedColumn(NamedTuple):
    coding: Coding
    codes: np.ndarray
    """With NaN for the gaps."""

    def restore(self, column: pd.Series, codes: np.ndarray) -> pd.Series:
        """The column, with the levels of `codes` in its gaps, and on a default index."""
        column, gaps = column.reset_index(drop=True), np.isnan(self.codes)
        if not gaps.any():
            return column
        places = np.nan_to_num(codes, nan=-1).astype(np.intp)
        values, dtype = list(self.coding.values), column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            if any(value not in dtype.categories for value in values):
                unused = [value for value in dtype.categories if value not in values]
                dtype = pd.CategoricalDtype([*values, *unused], dtype.ordered)
        elif gaps.all() and dtype.kind == "f" and infer_dtype(values) in ("string", "boolean"):
            dtype = np.dtype(object)
        levels = pd.array(values, dtype=dtype)
        filled = pd.Series(levels.take(places, allow_fill=bool((places < 0).any())), dtype=None)
        # Equal objects, such as 1 and 1.0, share a level, and yet each observed cell stays as it was.
        return filled.astype(object).where(gaps, column) if dtype == np.dtype(object) else filled


def coded(
    name: str, column: pd.Series, request: Categorical, markers: Sequence[float]
) -> CodedColumn | str | None:
    """As `Categorical.decide`, with the codes."""
    column, declared, ordered = _plain(column)
    inferred = infer_dtype(column, skipna=True)
    kind = "category" if len(declared) else _KINDS.get(inferred)
    if request.fitted is not None and name in request.fitted and not column.notna().any():
        kind = kind if len(declared) else request.fitted_kind(name, column.dtype.kind)
    if kind is None:
        return _unusable(
            name, request, "dates or times" if any(word in inferred for word in _TIMES) else inferred
        )
    most = request.most_values(name, kind)
    try:
        if not most or (most == 2 and column.iloc[:_FIRST_LOOK].nunique() > most + len(markers)):
            return None
        places, distinct = pd.factorize(column)
    except TypeError:
        return _unusable(name, request, "lists or other containers")
    values = distinct.tolist()
    gaps = {label_of(marker) for marker in markers}
    counts = {
        value: int(count)
        for value, count in zip(values, np.bincount(places + 1, minlength=1)[1:], strict=True)
        if value == value and not (gaps and label_of(value) in gaps)
    }
    coding = request.decide(name, kind, counts, declared, ordered)
    if not isinstance(coding, Coding):
        return coding
    code_of = {value: code for code, value in enumerate(coding.values) if value in counts}
    return CodedColumn(coding, np.array([*(code_of.get(value, np.nan) for value in values), np.nan])[places])


def _plain(column: pd.Series) -> tuple[pd.Series, list[Any], bool]:
    """The column, with the levels that its type declares, and whether they are ordered."""
    if isinstance(column.dtype, pd.ArrowDtype) and hasattr(column.dtype.pyarrow_dtype, "value_type"):
        import pyarrow

        if pyarrow.types.is_dictionary(column.dtype.pyarrow_dtype):
            column = pyarrow.chunked_array(pyarrow.array(column)).to_pandas()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column, column.cat.categories.tolist(), bool(column.cat.ordered)
    return column, [], False


def _unusable(name: str, request: Categorical, reason: str) -> str:
    if name in request.names:
        raise MisspaError(
            f"The column {name!r} holds {reason}, which cannot be levels. Convert it with "
            "astype('category') or astype('string'), or leave it out of categorical."
        )
    return reason
