"""A Parquet file, or a folder of them, read a few columns and rows at a time and exactly as stored."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from misspa_dask._data.tables import scratch as spooling
from misspa_dask._data.tables.layout import distinct
from misspa_dask._data.tables.outputs import Unchanged
from misspa_dask._errors import MisspaError
from misspa_dask._wording import listed

MAX_CELLS_A_BYTE = 10_000
FREE_CELLS = 10**9
"""A file may declare this many cells, or MAX_CELLS_A_BYTE for each of its bytes."""


class Parts:
    def __init__(self, path: Path, name: str) -> None:
        self.name, self._paths = name, _in_order(path, name)
        self._inputs = [Unchanged(part, name) for part in self._paths]
        self._footers = [pq.read_metadata(part) for part in self._paths]
        self.length = sum(footer.num_rows for footer in self._footers)
        stored = self._footers[0].schema
        self._stored = [stored.column(index) for index in range(len(stored))]
        self._unit = "ns"
        self.schema, *others = schemas = [self._schema_of(part) for part in range(len(self._paths))]
        self._check(others)
        self.int96 = [column.path for column in self._stored if column.physical_type == "INT96"]
        """The columns of Spark's and Impala's own type of time."""
        self.loses_nanoseconds = False
        if self.int96:
            self._choose_unit()
        self.ranges = [found for schema in schemas if (found := _range_index(schema)) is not None]
        """Each part's index, where pandas has kept it in the metadata alone."""
        if [len(own) for _, own in self.ranges] != [footer.num_rows for footer in self._footers]:
            self.ranges = []  # the rows were changed by a program that kept the metadata

    def _open(self, part: int) -> pq.ParquetFile:
        return pq.ParquetFile(
            self._paths[part],
            metadata=self._footers[part],
            buffer_size=2**16,
            pre_buffer=False,
            coerce_int96_timestamp_unit=self._unit,
        )

    def _schema_of(self, part: int) -> pa.Schema:
        with self._open(part) as file:
            return file.schema_arrow

    def _check(self, others: Sequence[pa.Schema]) -> None:
        for path, schema in zip(self._paths[1:], others, strict=True):
            if not schema.equals(self.schema):
                raise MisspaError(f"The part {path.name} of {self.name} has other columns. Write them alike.")
        names = self.schema.names
        if len(set(names)) < len(names):
            repeated = [name for name, own in zip(names, distinct(names), strict=True) if name != own]
            raise MisspaError(f"{self.name} repeats the column names {listed(repeated)}. Rename them.")
        if not self.length:
            raise MisspaError(f"{self.name} has no rows. Check the export that made it.")
        size = sum(path.stat().st_size for path in self._paths)
        if self.length * len(names) > max(FREE_CELLS, MAX_CELLS_A_BYTE * size):
            raise MisspaError(
                f"{self.name} declares {self.length:,} x {len(names):,} cells in {size:,} bytes, past the "
                f"limit of {MAX_CELLS_A_BYTE:,} a byte. If it is a real table, store it as Zarr."
            )

    def _choose_unit(self) -> None:
        """Choose the unit of INT96 times. In nanoseconds, a date past 2262 wraps around in silence."""
        wraps = False
        for path in self.int96:
            for fine, coarse in zip(self._times(path, "ns"), self._times(path, "us"), strict=True):
                is_beyond = np.abs(coarse) >= 2**63 // 1000
                wraps |= bool(is_beyond.any())
                self.loses_nanoseconds |= bool((fine[~is_beyond] % 1000).any())
        self.loses_nanoseconds &= wraps
        self._unit = "us" if wraps else "ns"
        self.schema = self._schema_of(0)

    def _times(self, path: str, unit: str) -> Iterator[np.ndarray]:
        for part in self._paths:
            with pq.ParquetFile(part, coerce_int96_timestamp_unit=unit) as file:
                for batch in file.iter_batches(columns=[path], use_threads=False):
                    yield from (cells.drop_null().cast(pa.int64()).to_numpy() for cells in _leaves(batch[0]))

    def batches(self, columns: Sequence[int] | np.ndarray) -> Iterator[pa.RecordBatch]:
        names = [self.schema.field(int(column)).name for column in columns]
        for part, footer in enumerate(self._footers) if names else ():
            with self._open(part) as file:
                # One row group at a time: the reader holds on to all that it is asked for at once.
                for group in range(footer.num_row_groups):
                    size = max(1, spooling.BAND_BYTES // (8 * max(len(names), 8)))
                    for batch in file.iter_batches(size, [group], names, use_threads=False):
                        yield batch.select(names)

    def table(self, columns: Sequence[int] | np.ndarray, most: int | None = None) -> pa.Table:
        """Whole columns, or at `most` their first rows."""
        batches, rows = [], 0
        for batch in self.batches(columns):
            batches.append(batch)
            if (rows := rows + len(batch)) >= (most or self.length):
                break
        schema = pa.schema([self.schema.field(int(column)) for column in columns])
        return pa.Table.from_batches(batches, schema).slice(0, most)

    @property
    def keeps_int96(self) -> bool:
        """Whether the output has INT96 times. Arrow writes all times as such, or none."""
        return bool(self.int96) and not any(own.logical_type.type == "TIMESTAMP" for own in self._stored)

    def writer_options(self) -> dict[str, Any]:
        """What makes a new file store its columns as these do."""
        groups = (footer.row_group(0) for footer in self._footers if footer.num_row_groups)
        codec = next(groups).column(0).compression
        return {
            "use_deprecated_int96_timestamps": self.keeps_int96,
            "compression": codec if codec in ("GZIP", "BROTLI", "ZSTD") else "SNAPPY",
        }

    def confirm(self) -> None:
        for part in self._inputs:
            part.confirm()


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None) or isinstance(error, MemoryError):
            raise
        raise MisspaError(
            f"{name} cannot be read as Parquet: {str(error).strip().rstrip('.')}. "
            "If it is cut off, copy it again."
        ) from None


def _in_order(path: Path, name: str) -> list[Path]:
    """A file, or the parts in a folder as Dask and Spark write them, in the order of their numbers."""
    if not path.is_dir():
        return [path]
    parts = [part for part in path.iterdir() if not part.name.startswith(("_", "."))]
    if not parts or any(part.is_dir() for part in parts):
        raise MisspaError(
            f"{name} is empty, or is partitioned into folders. Write it without partition keys."
        )
    return sorted(parts, key=lambda part: re.sub(r"\d+", lambda digits: digits[0].zfill(20), part.name))


def _range_index(schema: pa.Schema) -> tuple[str | None, range] | None:
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("kind") == "range":
            name = index.get("name")
            return None if name is None else str(name), range(index["start"], index["stop"], index["step"])
    return None


def _leaves(cells: pa.Array) -> Iterator[pa.Array]:
    """The times in a column, however they are nested."""
    if pa.types.is_timestamp(cells.type):
        yield cells
    elif pa.types.is_struct(cells.type):
        for member in cells.flatten():
            yield from _leaves(member)
    elif pa.types.is_nested(cells.type):
        yield from _leaves(cells.values)
