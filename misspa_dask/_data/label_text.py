"""Labels and annotations of any type, as NumPy arrays that lose nothing and as text."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._data.tables.arrangement import LARGEST_COUNT


def text_of(label: Any) -> str:
    """An absent label is empty."""
    if isinstance(label, str):
        return label
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, np.ndarray):
        return str(label.tolist())
    if pd.isna(label) is True:
        return ""
    if isinstance(label, np.timedelta64) and label.dtype == "m8[ms]":  # SPSS's and SAS's times of day
        minutes, rest = divmod(abs(count := int(label.astype(np.int64))), 60_000)
        text = f"{'-' * (count < 0)}{minutes // 60:02}:{minutes % 60:02}:{rest / 1000:06.3f}"
        return text.removesuffix(".000")
    return label.isoformat() if isinstance(label, datetime.datetime) else str(label)


def decoded(labels: np.ndarray) -> np.ndarray:
    """Text in place of bytes, which NetCDF's characters are."""
    if labels.dtype.kind == "S" or (labels.dtype == object and labels.size and type(labels.flat[0]) is bytes):
        return np.array([text_of(label) for label in labels], object)
    return labels


def from_pandas(column: Any) -> np.ndarray:
    """A Series or an Index. NumPy's own conversion would round long integers beside a gap."""
    kind = (
        column.dtype.categories.dtype.kind
        if isinstance(column.dtype, pd.CategoricalDtype)
        else column.dtype.kind
    )
    if kind in "iu" and column.hasnans:
        exact = np.array([None if pd.isna(value) else int(value) for value in column.array], object)
        is_long = any(abs(value or 0) > LARGEST_COUNT for value in exact)
        return exact if is_long else exact.astype(np.float64)
    values = np.asarray(column)
    if values.dtype == object:  # pandas' NA is neither equal nor unequal to anything
        return np.where(pd.isna(values), None, values)  # type: ignore[call-overload]
    return values
