"""The levels of a pandas column, which comes back in its own type."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from misspa_dask._codebook.spelling import label_of
from misspa_dask._data.levels.choice import Categorical
from misspa_dask._data.levels.codec import CellType, Codec, count
from misspa_dask._errors import MisspaError

_CELL_TYPES: dict[str, CellType] = {
    "boolean": "boolean",
    **dict.fromkeys(("floating", "integer", "mixed-integer-float", "decimal"), "number"),
    **dict.fromkeys(("string", "bytes", "mixed", "mixed-integer", "empty"), "text"),
}
_TIMES = ("date", "time", "period")


def with_levels(column: pd.Series, gaps: np.ndarray, codec: Codec, codes: np.ndarray) -> pd.Series:
    """The column, with the levels of `codes` in its gaps, and on a default index."""
    column = column.reset_index(drop=True)
    if not gaps.any():
        return column
    values, dtype = codec.cells.tolist(), column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if any(value not in dtype.categories for value in values):
            unused = [value for value in dtype.categories if value not in values]
            dtype = pd.CategoricalDtype([*values, *unused], dtype.ordered)
    elif gaps.all() and dtype.kind == "f" and infer_dtype(values) in ("string", "boolean"):
        dtype = np.dtype(object)
    filled = pd.Series(replace(codec, cells=pd.array(values, dtype=dtype)).decode(codes), dtype=None)
    # Equal objects, such as 1 and 1.0, share a level, and yet each observed cell stays as it was.
    return filled.astype(object).where(gaps, column) if dtype == np.dtype(object) else filled


def coded(
    name: str, column: pd.Series, request: Categorical, markers: Sequence[float]
) -> tuple[Codec, np.ndarray] | str | None:
    """As `Categorical.decide`, with the column's codes beside its codec."""
    column, declared, ordered = _plain(column)
    inferred = infer_dtype(column, skipna=True)
    kind = "category" if len(declared) else _CELL_TYPES.get(inferred)
    if request.fitted is not None and name in request.fitted and not column.notna().any():
        kind = kind if len(declared) else request.fitted_type(name, column.dtype.kind)
    if kind is None:
        return _unusable(
            name, request, "dates or times" if any(word in inferred for word in _TIMES) else inferred
        )
    if not (most := request.most_values(name, kind)):
        return None
    gaps = {label_of(marker) for marker in markers}
    try:
        counts = count(column, most, lambda cell: label_of(cell) in gaps)
    except TypeError:
        return _unusable(name, request, "lists or other containers")
    codec = request.decide(name, kind, counts, declared, ordered)
    if not isinstance(codec, Codec):
        return codec
    spellings = {value: code for code, value in enumerate(codec.cells) if value in counts}
    return codec, replace(codec, spellings=spellings).encode(column)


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
