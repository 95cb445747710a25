"""How a labelled matrix lies as a table. It travels with the matrix, so that a table converts back."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.tables.layout import counted
from misspa_dask._execution.source import Matrix
from misspa_dask._wording import listed

ATTRIBUTE = "misspa_table"
LARGEST_COUNT = 10**9
"""A larger whole number among annotations is an identifier, of which every digit counts."""
_VERSION = 1
_MANY_LABELS = 10**6


@dataclass(frozen=True)
class Arrangement:
    samples_in: str = "rows"
    label: str | None = None
    """The heading of the column that names the rows."""
    label_position: int = 0
    note_positions: dict[str, int] = field(default_factory=dict)
    """Where each annotation of the rows stood among the columns."""
    note_rows: list[str] = field(default_factory=list)
    """The annotations of the columns that stood beneath a plain table's header."""

    def encode(self) -> str:
        return json.dumps({"version": _VERSION, **asdict(self)})

    @classmethod
    def decode(cls, text: object) -> "Arrangement":
        """Read a stored arrangement. One that is absent or unreadable is the default: no value needs it."""
        try:
            record = json.loads(text) if isinstance(text, str | bytes) else {}
            return cls(**record) if record.pop("version", None) == _VERSION else cls()
        except (ValueError, TypeError, AttributeError):
            return cls()

    @classmethod
    def of(cls, matrix: LabelledMatrix) -> "Arrangement":
        return cls.decode(matrix.attributes.get(ATTRIBUTE))

    def label_matrix(
        self,
        name: str,
        values: Matrix,
        labels: tuple[np.ndarray | None, np.ndarray | None],
        notes: tuple[Mapping[str, np.ndarray], Mapping[str, np.ndarray]],
    ) -> LabelledMatrix:
        """Label samples by features, with the `labels` and `notes` of the table's rows and its columns."""
        samples, features = (1, 0) if self.samples_in == "columns" else (0, 1)
        return LabelledMatrix(
            name, values, labels[samples], labels[features], notes[samples], notes[features],
            {ATTRIBUTE: self.encode()},
        )  # fmt: skip


def is_string(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def as_labels(column: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_timestamp(column.type) and column.type.tz:  # NumPy has no zones
        return np.array([time and time.isoformat() for time in column.to_pylist()], object)
    if pa.types.is_integer(column.type) and column.null_count:
        ends = pc.min_max(column).as_py().values()
        if any(abs(end or 0) > LARGEST_COUNT for end in ends):
            return np.array(column.to_pylist(), object)
    if not is_string(column.type):
        return column.to_numpy()
    column = column.fill_null("")
    if len(column) <= _MANY_LABELS:
        return column.to_numpy()
    # A Python string for each of many millions of rows would outweigh the blocks of work.
    labels = np.empty(len(column), np.dtypes.StringDType())
    for start in range(0, len(column), 2**16):
        labels[start : start + 2**16] = column[start : start + 2**16].to_numpy()
    return labels


def describe(matrix: LabelledMatrix, samples_in: str) -> str:
    samples, features = matrix.values.shape
    other = "rows" if samples_in == "columns" else "columns"
    return f"{counted(samples, 'sample')} in {samples_in} and {counted(features, 'feature')} in {other}"


def describe_kept(columns: Sequence[str], may_be_categories: bool) -> str:
    hint = (
        " If some are categories, categorical=True (--categorical) fills and uses them." * may_be_categories
    )
    return f"{counted(len(columns), 'column')} kept and not filled: {listed(columns)}.{hint}"
