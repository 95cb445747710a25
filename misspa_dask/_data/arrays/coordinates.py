"""The labels and annotations that a dataset's variables give to samples and features."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from misspa_dask._data.arrays.cf import Validity, was_packed
from misspa_dask._data.label_text import decoded
from misspa_dask._data.lazy_notes import LazyNotes


def label_name(dim: Hashable) -> str:
    """The variable that may label a dimension with no index, as sgkit's `sample_id` does."""
    return f"{str(dim).removesuffix('s')}_id"


def labels_along(variables: Mapping[Any, xr.Variable], dim: Hashable) -> np.ndarray | None:
    for name in (dim, label_name(dim)):
        if name in variables and variables[name].dims == (dim,):
            labels = variables[name].values
            # As text, so that a date reads 1999-01-31 and is the same label at any resolution.
            return pd.Index(labels).astype(str).to_numpy() if labels.dtype.kind == "M" else decoded(labels)
    return None


def feature_labels(variables: Mapping[Any, xr.Variable], sizes: Mapping[Hashable, int]) -> np.ndarray | None:
    if len(sizes) < 2:
        return labels_along(variables, next(iter(sizes))) if sizes else None
    # Dimensions are named in sorted order, so that a transposed array has the same labels.
    joined = np.array("", dtype=object)
    for dim in sorted(sizes, key=str):
        labels = labels_along(variables, dim)
        comma = ", " if joined.ndim else ""
        texts = [f"{comma}{dim}={label!s}" for label in (range(sizes[dim]) if labels is None else labels)]
        joined = joined + np.array(texts, dtype=object).reshape([sizes[d] if d == dim else 1 for d in sizes])
    return joined.ravel()


def notes_along(
    variables: Mapping[Any, xr.Variable], sizes: Mapping[Hashable, int], own_name: Hashable
) -> LazyNotes:
    """The variables that lie along some dimensions, flattened, but for the one that is filled."""
    along = {
        str(name): (name, variable)
        for name, variable in variables.items()
        if name != own_name and variable.dims and set(variable.dims) <= set(sizes)
    }
    return LazyNotes(along, partial(_flattened, dict(sizes)))


def _flattened(sizes: Mapping[Hashable, int], named: tuple[Hashable, xr.Variable]) -> np.ndarray:
    name, variable = named
    cells = variable.to_base_variable().set_dims(sizes).values.ravel()
    if cells.dtype.str[1:] in ("i8", "u8") and (marker := variable.attrs.get("_FillValue")):
        return np.where(cells == marker, np.array(None), cells.astype(object))
    is_unpacked = cells.dtype.kind == "f" and was_packed(variable)
    return np.asarray(Validity.of_variable(name, variable).mask(cells)) if is_unpacked else decoded(cells)
