"""Parquet tables. They are read in strips of columns, so that a wide row group need not fit in memory."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from misspa_dask._data.document import Document, Filled, ReadOptions, WriteOptions
from misspa_dask._data.gaps import as_gaps
from misspa_dask._data.tables.arrangement import (
    ATTRIBUTE,
    Arrangement,
    Columns,
    as_labels,
    describe,
    doubt_orientation,
)
from misspa_dask._data.tables.frame import Frame, as_text
from misspa_dask._data.tables.layout import (
    choose_columns,
    counted,
    distinct,
    identifiers,
    listed,
    refuse_options,
    shown,
)
from misspa_dask._data.tables.outputs import Bands, Unchanged, write_files
from misspa_dask._data.tables.scratch import BAND_BYTES, Scratch, Spool, local_file
from misspa_dask._errors import MisspaError
from misspa_dask._storage.location import redact

MAX_CELLS_A_BYTE = 10_000
FREE_CELLS = 10**9
"""A file may declare this many cells, or MAX_CELLS_A_BYTE for each of its bytes."""


def _is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


class ParquetDocument(Document):
    def __init__(self, path: str, options: ReadOptions, scratch: Scratch) -> None:
        refuse_options(options, "a Parquet table", "variables", "sample_dim")
        self._scratch, self._name = scratch, redact(path)
        self._markers, self._progress = options.markers, options.progress
        self._paths = _parts(local_file(path, options, scratch), self._name)
        self._inputs = [Unchanged(part, self._name) for part in self._paths]
        with self._reporting():
            length = self._read_schema()
            samples_in, label = self._choose(options)
            self._is_transposed = samples_in == "columns"
            spool = self._read_matrix(length)
            names, others = self._schema.names, np.flatnonzero(~self._data)
            notes = pa.Table.from_batches(
                self._batches(others), pa.schema([self._schema[int(i)] for i in others])
            )
        noted = {names[column]: int(column) for column in others if column != label}
        heading = None if label is None or names[label].startswith("__index_level_") else names[label]
        data_names = [name for name, is_data in zip(names, self._data, strict=True) if is_data]
        matrix = Arrangement(samples_in, heading, label if heading and label else 0, noted).label_matrix(
            "values",
            spool.matrix(self._is_transposed),
            (None if label is None else as_labels(notes[names[label]]), np.array(data_names, object)),
            (Columns(list(noted), [notes[name] for name in noted]), {}),
        )
        self.matrices = [matrix]
        remarks = [f"Read {self._name} as a Parquet table: {describe(matrix, samples_in)}."]
        if others.size:
            remarks.append(
                f"{counted(len(others), 'column')} kept and not filled: {listed(notes.column_names)}."
            )
        if options.samples_in is None and not self._is_transposed:
            remarks += doubt_orientation(heading or "", matrix)
        self.remarks = remarks

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            if getattr(error, "errno", None) or isinstance(error, MemoryError):
                raise
            raise MisspaError(
                f"{self._name} cannot be read as Parquet: {str(error).strip().rstrip('.')}. "
                "If it is cut off, copy it again."
            ) from None

    def _read_schema(self) -> int:
        self._footers = [pq.read_metadata(path) for path in self._paths]
        self._schema = pq.read_schema(self._paths[0])
        for path in self._paths[1:]:
            if not pq.read_schema(path).equals(self._schema):
                raise MisspaError(
                    f"The part {path.name} of {self._name} has other columns. Write them alike."
                )
        names = self._schema.names
        if len(set(names)) < len(names):
            repeated = [name for name, own in zip(names, distinct(names), strict=True) if name != own]
            raise MisspaError(f"{self._name} repeats the column names {listed(repeated)}. Rename them.")
        length = sum(footer.num_rows for footer in self._footers)
        if not length:
            raise MisspaError(f"{self._name} has no rows. Check the export that made it.")
        size = sum(path.stat().st_size for path in self._paths)
        if length * len(names) > max(FREE_CELLS, MAX_CELLS_A_BYTE * size):
            raise MisspaError(
                f"{self._name} declares {length:,} x {len(names):,} cells in {size:,} bytes, past the limit "
                f"of {MAX_CELLS_A_BYTE:,} a byte. If it is a real table, store it as Zarr."
            )
        return length

    def _choose(self, options: ReadOptions) -> tuple[str, int | None]:
        """Settle which columns are the matrix. Return the orientation and the labels' column."""
        names, types = self._schema.names, self._schema.types
        stored = Arrangement.decode((self._schema.metadata or {}).get(ATTRIBUTE.encode()))
        samples_in = options.samples_in or stored.samples_in
        index = (self._schema.pandas_metadata or {}).get("index_columns", [])
        index = [name for name in [stored.label, *index] if name in names]
        numeric = np.array([_is_numeric(kind) for kind in types])
        named = identifiers(names, None if index or pa.types.is_floating(types[0]) else 0, samples_in)
        kept = np.isin(names, [*index, *stored.note_positions])
        self._data = choose_columns(names, numeric & ~named & ~kept, options, self._name)
        for column in np.flatnonzero(self._data & ~numeric):
            raise MisspaError(
                f"The column {shown(names[column])} of {self._name} holds {types[column]}, not numbers. "
                "Leave it out with --exclude, or store it as numbers."
            )
        if not self._data.any():
            raise MisspaError(
                f"{self._name} has no column of numbers to fill; its columns are {listed(names)}. "
                "Check their types, and --columns and --exclude."
            )
        is_text = pa.types.is_string(types[0]) or pa.types.is_large_string(types[0])
        labels = [*map(names.index, index), *([0] if is_text or named[0] else [])]
        return samples_in, next((column for column in labels if not self._data[column]), None)

    def _batches(self, columns: np.ndarray) -> Iterator[pa.RecordBatch]:
        names = [self._schema.field(int(column)).name for column in columns]
        for path, footer in zip(self._paths, self._footers, strict=True) if names else ():
            with pq.ParquetFile(path, metadata=footer, buffer_size=2**16, pre_buffer=False) as file:
                # One row group at a time: the reader holds on to all that it is asked for at once.
                for group in range(footer.num_row_groups):
                    size = max(1, BAND_BYTES // (8 * len(names)))
                    for batch in file.iter_batches(size, [group], names, use_threads=False):
                        yield batch.select(names)

    def _read_matrix(self, length: int) -> Spool:
        columns, types = np.flatnonzero(self._data), self._schema.types
        is_single = all(pa.types.is_floating(types[c]) and types[c].bit_width <= 32 for c in columns)
        dtype = np.dtype(np.float32 if is_single else np.float64)
        spool = Spool(length, len(columns), dtype, self._scratch)
        self._has_gaps = np.zeros(len(self._data), bool)
        done, total = 0, length * len(columns)
        for start in range(0, len(columns), spool.strip):
            strip = columns[start : start + spool.strip]
            for batch in self._batches(strip):
                block = np.empty((len(batch), len(strip)), dtype, order="F")
                for index, cells in enumerate(batch.columns):
                    block[:, index] = self._as_floats(cells, batch.schema.field(index).name)
                self._has_gaps[strip] |= ~np.isfinite(block).all(axis=0)
                spool.append(block)
                done += block.size
                if total * dtype.itemsize > BAND_BYTES:
                    self._progress("reading", done, total)
            spool.end_strip()
        return spool

    def _as_floats(self, cells: pa.Array, name: str) -> np.ndarray:
        if pa.types.is_decimal(cells.type):
            cells = cells.cast(pa.string()).cast(pa.float64())  # the direct cast is not correctly rounded
        if pa.types.is_floating(cells.type):
            return np.asarray(as_gaps(cells.to_numpy(zero_copy_only=False), self._markers))
        integers = np.ma.array(
            cells.fill_null(0).to_numpy(), mask=cells.is_null().to_numpy(zero_copy_only=False)
        )
        try:
            return np.asarray(as_gaps(integers, self._markers))
        except MisspaError as error:
            raise MisspaError(f"{self._name}, column {shown(name)}: {error}") from None

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        write_files(target, results, [self._is_transposed], options, self.scratch, self._rewrite)

    def _output_schema(self, dtype: np.dtype, keeps_observed: bool) -> pa.Schema:
        """A column keeps its type unless that cannot hold what is filled in."""
        changed: dict[str, pa.DataType] = {}
        for column in np.flatnonzero(self._data):
            own = self._schema.field(int(column))
            if not keeps_observed or (
                self._has_gaps[column] and own.type not in (pa.float32(), pa.float64())
            ):
                changed[own.name] = pa.from_numpy_dtype(dtype)
        metadata = dict(self._schema.metadata or {})
        if pandas := self._schema.pandas_metadata:
            for entry in pandas["columns"]:
                if entry.get("field_name") in changed:
                    entry.update(pandas_type=dtype.name, numpy_type=dtype.name, metadata=None)
            metadata[b"pandas"] = json.dumps(pandas).encode()
        fields = [
            own.with_type(changed.get(own.name, own.type)).with_nullable(own.nullable or bool(is_data))
            for own, is_data in zip(self._schema, self._data, strict=True)
        ]
        return pa.schema(fields, metadata)

    def _rewrite(self, path: Path, results: Sequence[Bands], keeps_observed: bool) -> None:
        for part in self._inputs:
            part.confirm()
        schema = self._output_schema(results[0].dtype, keeps_observed)
        types = schema.types
        computed = self._data & np.array([not pa.types.is_decimal(kind) for kind in types])
        carried, places = np.flatnonzero(~computed), np.cumsum(self._data) - 1
        batches = self._batches(carried)
        waiting = pa.schema([schema.field(int(column)) for column in carried]).empty_table()
        with _writer(path, schema, computed) as writer:
            for _, values in results[0].all(_group_cells(len(schema))):
                while carried.size and len(waiting) < len(values):
                    more = pa.Table.from_batches([next(batches)]).cast(waiting.schema)
                    waiting = pa.concat_tables([waiting, more])
                kept = iter(waiting.slice(0, len(values)).columns)
                waiting = waiting.slice(len(values))
                columns = [
                    _column(values[:, place]).cast(kind) if is_computed else next(kept)
                    for place, kind, is_computed in zip(places, types, computed, strict=True)
                ]
                writer.write_table(pa.table(columns, schema=schema))

    def close(self) -> None:
        self._scratch.close()


def _parts(path: Path, name: str) -> list[Path]:
    """A file, or the parts in a folder as Dask and Spark write them, in the order of their numbers."""
    if not path.is_dir():
        return [path]
    parts = [part for part in path.iterdir() if not part.name.startswith(("_", "."))]
    if not parts or any(part.is_dir() for part in parts):
        raise MisspaError(
            f"{name} is empty, or is partitioned into folders. Write it without partition keys."
        )
    return sorted(parts, key=lambda part: re.sub(r"\d+", lambda digits: digits[0].zfill(20), part.name))


def _group_cells(width: int) -> int:
    """Every row group adds to the footer for every column, so a wide table has large groups."""
    return int(np.clip(1000 * width, 2**22, 2**25))


def _column(values: np.ndarray) -> pa.Array:
    return pa.array(np.ascontiguousarray(values), from_pandas=True)


def _writer(path: Path, schema: pa.Schema, is_data: np.ndarray) -> pq.ParquetWriter:
    notes = [name for name, data in zip(schema.names, is_data, strict=True) if not data]
    return pq.ParquetWriter(path, schema, use_dictionary=notes or False)


def write_parquet(path: Path, frame: Frame, result: Bands) -> None:
    order, count = frame.order(), len(frame.notes)
    kind = "feature" if frame.samples_in == "columns" else "sample"
    headings = [
        name or (kind if index == frame.label else "unnamed") for index, (name, _) in enumerate(frame.notes)
    ]
    # The matrix's names come first, so that it is an annotation that gives way in a clash.
    unique = distinct([*frame.names, *headings])
    unique = unique[len(frame.names) :] + unique[: len(frame.names)]
    noted = {unique[index]: frame.positions[index] for index in range(count) if index != frame.label}
    label = None if frame.label is None else unique[frame.label]
    arrangement = Arrangement(
        frame.samples_in, label, frame.positions[frame.label or 0] if count else 0, noted
    )

    def note(cells: np.ndarray) -> pa.Array:
        if cells.dtype.kind in "biufM":
            return _column(cells.astype(cells.dtype.newbyteorder("=")))
        return as_text(cells).cast(pa.string())

    types = [note(cells[:0]).type for _, cells in frame.notes] + [pa.from_numpy_dtype(result.dtype)] * len(
        frame.names
    )
    schema = pa.schema([(unique[index], types[index]) for index in order], {ATTRIBUTE: arrangement.encode()})
    with _writer(path, schema, order >= count) as writer:
        for rows, values in result.all(_group_cells(len(order))):
            columns = [*(note(cells[rows]) for _, cells in frame.notes), *map(_column, values.T)]
            writer.write_table(pa.table([columns[index] for index in order], schema=schema))
