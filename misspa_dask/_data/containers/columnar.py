"""Arrow and Polars tables. They are read as a pandas table, and keep every column that has no gap.

Polars speaks Arrow, so one adapter serves both, with no library between them.
"""

import json
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from misspa_dask._data.containers.arrays import ArrayContainer
from misspa_dask._data.containers.frames import FrameContainer
from misspa_dask._data.document import Document, ReadOptions
from misspa_dask._data.levels.choice import cannot_hold
from misspa_dask._data.levels.labels import typed
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells
from misspa_dask._wording import listed

_ARROW = (pa.Table, pa.RecordBatch)
_FIRST_ROWS = 100
"""Enough to show text as a rule, before a large table is turned into Python objects to find it."""


def open_columnar(table: Any, options: ReadOptions) -> Document:
    """A table that NumPy can read as numbers is an array, unless the call needs more than an array holds."""
    has_words = any(typed(levels).dtype == object for levels in (options.categorical.fitted or {}).values())
    if not (options.as_frame or has_words or set(options.annotations) & set(_names(table))):
        try:
            if len(table) > _FIRST_ROWS:
                ArrayContainer(table.slice(0, _FIRST_ROWS), options)
            container = ArrayContainer(table, options)
            kinds = {} if isinstance(table, _ARROW) else table.schema
            if times := [name for name, kind in kinds.items() if kind.is_temporal()]:
                remark = f"The times in {listed(times)} are taken as numbers. as_frame=True keeps them out."
                container.warnings = [*container.warnings, remark]
            return container
        except (MisspaError, TypeError):  # NumPy has no type for times beside numbers
            pass
    return ColumnarContainer(table, options)


class ColumnarContainer(FrameContainer):
    def __init__(self, table: Any, options: ReadOptions) -> None:
        self._table = table
        super().__init__(to_pandas(table), options)

    def restore(self, cells: Sequence[Cells], field: str) -> Any:
        if field == "draws":
            return [self.restore([draw], "values") for draw in np.asarray(cells[0])]
        frame = super().restore(cells, field)
        if field != "values":
            return self.new_table(frame)
        values = np.asarray(cells[0]) if self.is_tabular else np.asarray(cells[0]).T
        changed = (values != self._values) & ~(np.isnan(values) & self._frame.iloc[:, self._features].isna())
        return with_columns(self._table, frame.iloc[:, self._features[changed.any(axis=0)]])

    def new_table(self, frame: pd.DataFrame) -> Any:
        return new_table(frame, self._table)

    def append(self, filled: Any, indicator: Cells, names: Sequence[str]) -> Any:
        return with_columns(filled, pd.DataFrame(indicator.astype(self._values.dtype), columns=list(names)))


def to_pandas(table: Any) -> pd.DataFrame:
    """The table in pandas, where no whole number is rounded. An index that pandas stored is one again."""
    names, is_arrow = _names(table), isinstance(table, _ARROW)
    if len(set(names)) < len(names):
        raise MisspaError("The table repeats a column's name. Give each column a name of its own.")

    def column(cells: Any) -> Any:
        if not is_arrow and str(cells.dtype) in ("Object", "Int128", "UInt128"):  # which Arrow lacks
            return pd.Series(cells.to_list(), dtype=object).array
        cells = cells if is_arrow else cells.to_arrow()
        if pa.types.is_dictionary(kind := cells.type):
            # pandas takes no unsigned codes, which Polars has.
            return cells.cast(pa.dictionary(pa.int32(), kind.value_type, kind.ordered)).to_pandas().array
        if pa.types.is_floating(kind):
            return cells.to_numpy(zero_copy_only=False)
        return pd.arrays.ArrowExtensionArray(cells.cast("large_string") if kind == "string_view" else cells)

    frame = pd.DataFrame({name: column(table[name]) for name in names}, copy=False)
    record = (is_arrow and table.schema.pandas_metadata) or {}
    index = [name for name in record.get("index_columns", []) if name in names]
    return frame.set_index(index) if index else frame


def new_table(frame: pd.DataFrame, like: Any) -> Any:
    """The columns of `frame` in a table of the same class as `like`, with null for NaN."""
    columns = {str(name): pa.array(cells, from_pandas=True) for name, cells in frame.items()}
    if not isinstance(like, _ARROW):
        return type(like)(columns)
    table = pa.table(columns)
    return table if isinstance(like, pa.Table) else table.combine_chunks().to_batches()[0]


def with_columns(table: Any, frame: pd.DataFrame) -> Any:
    """`table`, with the columns of `frame` in place of its own or after them. Levels keep their type."""
    if not frame.shape[1]:
        return table.slice(0)
    is_arrow, new = isinstance(table, _ARROW), new_table(frame, table)
    failure = pa.ArrowException if is_arrow else sys.modules["polars"].exceptions.PolarsError
    columns = {name: table[name] for name in _names(table)}
    for name in _names(new):
        kind, cells = getattr(columns.get(name), "type" if is_arrow else "dtype", "null"), new[name]
        try:
            columns[name] = (
                cells if frame[name].dtype.kind == "f" or str(kind).lower() == "null" else cells.cast(kind)
            )
        except failure:
            raise cannot_hold(name, kind) from None
    if not is_arrow:
        return type(table)(columns)
    own, metadata = {field.name: field for field in table.schema}, table.schema.metadata
    fields = [
        own.get(name, pa.field(name, cells.type)).with_type(cells.type) for name, cells in columns.items()
    ]
    if record := table.schema.pandas_metadata:  # by which pandas would round the fills of whole numbers
        retyped = {field.name for field in fields if field != own.get(field.name)}
        record["columns"] = [entry for entry in record["columns"] if entry.get("field_name") not in retyped]
        metadata = {**metadata, b"pandas": json.dumps(record).encode()}
    return table.from_pydict(columns, pa.schema(fields, metadata))


def _names(table: Any) -> list[str]:
    return table.column_names if isinstance(table, _ARROW) else table.columns
