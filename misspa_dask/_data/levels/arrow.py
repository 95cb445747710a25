"""Categorical columns in Arrow's types: their levels, their cells as codes, and codes as cells again."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from misspa_dask._data.levels.choice import Categorical, Coding, Kind
from misspa_dask._data.tables.arrangement import is_text
from misspa_dask._data.tables.numbers import numeric_markers
from misspa_dask._errors import MisspaError


def is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def kind_of(kind: pa.DataType) -> Kind | None:
    """None for a type that is never a category, such as a time or a list."""
    if pa.types.is_dictionary(kind):
        return kind_of(kind.value_type) and "category"
    if pa.types.is_boolean(kind):
        return "boolean"
    if is_text(kind) or pa.types.is_string_view(kind) or pa.types.is_null(kind):
        return "text"
    return "number" if is_numeric(kind) else None


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """A type with the same values, for which Arrow can count and look up."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_string_view(kind) or pa.types.is_null(kind):
        return pa.large_string()
    return pa.float32() if pa.types.is_float16(kind) else kind


class Gathering:
    """Counts a column's values, batch by batch, until it has more of them than a category may have."""

    def __init__(
        self, name: str, kind: Kind, categorical: Categorical, missing_values: Sequence[str]
    ) -> None:
        self._name, self._kind, self._categorical = name, kind, categorical
        self._most = categorical.most_values(name, kind)
        self._words = {"", *(text.strip().lower() for text in missing_values)}
        self._markers = numeric_markers(missing_values)
        self._counts = Counter[Any]()
        self._declared: dict[Any, None] = {}

    @property
    def is_open(self) -> bool:
        return bool(self._most) and len(self._counts) <= self._most

    def add(self, cells: pa.Array) -> None:
        plain = _plain_type(cells.type)
        if pa.types.is_dictionary(cells.type) and len(cells.dictionary) <= 100 * self._most:
            self._declared |= dict.fromkeys(cells.dictionary.to_pylist())
        values, counts = pc.value_counts(cells.cast(plain)).flatten()
        for start in range(0, len(values), 64):  # a column of measurements ends within the first few
            some = slice(start, start + 64)
            for value, count in zip(values[some].to_pylist(), counts[some].to_pylist(), strict=True):
                if not self._is_gap(value, plain):
                    self._counts[value] += count
            if not self.is_open:
                return

    def _is_gap(self, value: Any, kind: pa.DataType) -> bool:
        if isinstance(value, str):
            return value.strip().lower() in self._words
        if value is None or isinstance(value, bool):
            return value is None
        number = np.float32 if kind == pa.float32() else float  # -999.9 is found in single precision too
        return value != value or any(number(value) == number(marker) for marker in self._markers)

    def decide(self, is_ordered: bool) -> Coding | str | None:
        declared = list(self._declared) if self._counts.keys() <= self._declared.keys() else []
        return self._categorical.decide(self._name, self._kind, self._counts, declared, is_ordered)

    def column(self, coding: Coding, kind: pa.DataType) -> "CodedColumn":
        return CodedColumn(self._name, coding, kind, list(self._declared))


class CodedColumn:
    def __init__(self, name: str, coding: Coding, kind: pa.DataType, declared: Sequence[Any]) -> None:
        self.levels, self._plain = coding.levels, _plain_type(kind)
        is_whole = pa.types.is_integer(self._plain) and all(type(value) is int for value in coding.values)
        try:
            self._values = pa.array(coding.values, self._plain if is_whole else None).cast(self._plain)
        except (pa.ArrowException, OverflowError):
            raise MisspaError(
                f"The column {name!r} is of type {kind}, which cannot hold all the levels of the fit. "
                "Give it the type that it had."
            ) from None
        self.type = pa.string() if pa.types.is_null(kind) else kind
        """The type in which it is written: its own, wherever that can hold the levels."""
        if pa.types.is_dictionary(kind):
            # The levels that no cell has stay declared, and in their order.
            entries = list(dict.fromkeys([*declared, *coding.values]))
            self._dictionary = pa.array(entries).cast(kind.value_type)
            self._places = pa.array([entries.index(value) for value in coding.values], pa.int64())
            self.type = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            with suppress(pa.ArrowInvalid):
                self._places, self.type = self._places.cast(kind.index_type), kind

    def codes(self, cells: pa.Array) -> np.ndarray:
        """With NaN for the gaps."""
        if pa.types.is_dictionary(cells.type):
            found = pc.index_in(cells.dictionary.cast(self._plain), self._values).take(cells.indices)
        else:
            found = pc.index_in(cells.cast(self._plain), self._values)
        return found.to_numpy(zero_copy_only=False)

    def cells(self, codes: np.ndarray) -> pa.Array:
        positions = pa.array(np.ascontiguousarray(codes), from_pandas=True).cast(pa.int32())
        if not pa.types.is_dictionary(self.type):
            return self._values.take(positions).cast(self.type)
        indices = self._places.take(positions).cast(self.type.index_type)
        return pa.DictionaryArray.from_arrays(indices, self._dictionary, ordered=self.type.ordered)
