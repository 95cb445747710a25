"""A long table in a table of pandas, Arrow or Polars."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._data.containers import is_columnar, open_container
from misspa_dask._data.document import LabelledMatrix, ReadOptions
from misspa_dask._data.tables import long as long_tables
from misspa_dask._data.tables.long_keys import as_arrow
from misspa_dask._errors import MisspaError
from misspa_dask._wording import listed


def fill_long(
    frame: Any,
    keys: Sequence[Any],
    add_rows: bool,
    options: ReadOptions,
    fill: Callable[[LabelledMatrix], Any],
) -> Any:
    """Pivot a long DataFrame, fill the matrix, and put the values back into their column."""
    long_tables.check_long(keys, add_rows)
    if is_columnar(frame):
        return _fill_columnar(frame, keys, add_rows, options, fill)
    if not isinstance(frame, pd.DataFrame):
        raise MisspaError(f"long= applies to a DataFrame, and this is a {type(frame).__name__}.")
    value: Hashable = keys[2]
    if list(frame.columns).count(value) != 1:
        raise MisspaError(
            f"The DataFrame must have one column {value!r}. It has {listed(frame.columns, 20)}."
        )
    if not len(frame):
        raise MisspaError("The DataFrame has no rows. Check the step that made it.")
    if len(frame) > long_tables.MOST_ROWS:
        raise long_tables.too_large("The DataFrame", f"has {len(frame):,} rows")
    options = ReadOptions(missing_values=options.missing_values)
    values = np.asarray(open_container(frame[[value]], options).matrices[0].values)[:, 0]
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    flat = frame.reset_index(levels) if levels else frame
    columns = {str(name): as_arrow(cells) for name, cells in flat.items() if name != value}
    pivot = long_tables.Pivot(columns, values, keys, "The DataFrame")
    filled = pivot.column(fill(pivot.matrix()), add_rows)
    if add_rows and pivot.n_absent:
        frame = _with_absent_rows(flat, pivot)
        frame = frame.set_index(levels) if levels else frame
    result = frame.copy()
    result[value] = open_container(frame[[value]], options).restore([filled], "values")[value].array
    return result


def _fill_columnar(table: Any, keys: Sequence[Any], *how: Any) -> Any:
    from misspa_dask._data.containers.columnar import to_pandas, with_columns

    filled = fill_long(to_pandas(table), keys, *how)
    if len(filled) > len(table):
        filled = filled.reset_index(drop=filled.index.names == [None])
        return with_columns(table, filled)
    return with_columns(table, filled[[keys[2]]])


def _with_absent_rows(frame: pd.DataFrame, pivot: long_tables.Pivot) -> pd.DataFrame:
    """Add a row for each absent pair, with what is known of its sample and feature, and renumber."""
    models, own = pivot.models(), np.arange(len(frame))

    def extended(name: Hashable, cells: pd.Series) -> pd.Series:
        axis = pivot.axis_of.get(str(name))
        rows = np.concatenate([own, np.full(pivot.n_absent, -1) if axis is None else models[axis]])
        # NumPy's integers and truth values cannot be missing, and as floats long numbers would be rounded.
        is_bare = axis is None and isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biu"
        array = cells.convert_dtypes().array if is_bare else cells.array
        return pd.Series(array.take(rows, allow_fill=True), name=name)

    return pd.concat([extended(name, cells) for name, cells in frame.items()], axis=1)
