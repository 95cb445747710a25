"""The levels of a column in Arrow's types, as Parquet has them."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from misspa_dask._data.document import ReadOptions
from misspa_dask._data.levels.choice import cannot_hold
from misspa_dask._data.levels.codec import CellType, Codec, count, gap_test
from misspa_dask._data.tables.arrangement import is_string
from misspa_dask._data.tables.numbers import numeric_markers


def is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def cell_type_of(kind: pa.DataType) -> CellType | None:
    """What an Arrow type holds; None if it is never a category, as a time or a list is not."""
    if pa.types.is_dictionary(kind):
        return cell_type_of(kind.value_type) and "category"
    if pa.types.is_boolean(kind):
        return "boolean"
    if is_string(kind) or pa.types.is_string_view(kind) or pa.types.is_null(kind):
        return "text"
    return "number" if is_numeric(kind) else None


class ArrowLevels:
    """Gathers a column's values, batch by batch, until it has more of them than a category may have."""

    def __init__(self, field: pa.Field, cell_type: CellType, options: ReadOptions) -> None:
        self._field, self._cell_type, self._request = field, cell_type, options.categorical
        self._most = self._request.most_values(field.name, cell_type)
        self._counts, self._declared = Counter[Any](), dict[Any, None]()
        plain = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        # Arrow cannot take from views, and a column of nulls can hold no level.
        self._plain = pa.string() if pa.types.is_string_view(plain) or pa.types.is_null(plain) else plain
        markers = numeric_markers(options.missing_values)
        if plain in (pa.float16(), pa.float32()):  # so that -999.9 is found in single precision too
            markers = np.array(markers, np.float32).tolist()
        self._is_gap = gap_test(options.missing_values, markers)

    @property
    def is_open(self) -> bool:
        return bool(self._most) and len(self._counts) <= self._most

    def add(self, cells: pa.Array) -> None:
        if pa.types.is_dictionary(cells.type) and len(cells.dictionary) <= 100 * self._most:
            self._declared |= dict.fromkeys(cells.dictionary.to_pylist())
        self._counts += count(cells, self._most, self._is_gap)

    def decide(self, is_ordered: bool) -> Codec | str | None:
        """As `Categorical.decide`, with the cells in the column's own type wherever that can hold them."""
        name, kind = self._field.name, self._field.type
        declared = list(self._declared) if self._counts.keys() <= self._declared.keys() else []
        codec = self._request.decide(name, self._cell_type, self._counts, declared, is_ordered)
        if not isinstance(codec, Codec):
            return codec
        values = codec.cells.tolist()
        is_whole = pa.types.is_integer(self._plain) and all(type(value) is int for value in values)
        try:
            cells = pa.array(values, self._plain if is_whole else None).cast(self._plain)
        except (pa.ArrowException, OverflowError):
            raise cannot_hold(name, kind) from None
        if pa.types.is_dictionary(kind):
            # The levels that no cell has stay declared, and in their order.
            entries = list(dict.fromkeys([*self._declared, *values]))
            places = pa.array([entries.index(value) for value in values], pa.int32())
            with suppress(pa.ArrowInvalid):
                places = places.cast(kind.index_type)
            dictionary = pa.array(entries).cast(kind.value_type)
            cells = pa.DictionaryArray.from_arrays(places, dictionary, ordered=kind.ordered)
        return replace(codec, cells=cells)
