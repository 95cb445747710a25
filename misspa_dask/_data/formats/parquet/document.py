"""Parquet tables. They are read in strips of columns, so that a wide row group need not fit in memory."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from misspa_dask._data.document import Document, Filled, LabelledMatrix, ReadOptions, WriteOptions
from misspa_dask._data.formats.opening import InputFile
from misspa_dask._data.formats.parquet.output import as_column, group_cells, open_writer
from misspa_dask._data.formats.parquet.parts import Parts, reading
from misspa_dask._data.gaps import as_gaps
from misspa_dask._data.lazy_notes import LazyNotes
from misspa_dask._data.levels.arrow import ArrowLevels, cell_type_of, is_numeric
from misspa_dask._data.levels.choice import left_out
from misspa_dask._data.levels.codec import Codec
from misspa_dask._data.tables.arrangement import (
    ATTRIBUTE,
    Arrangement,
    as_labels,
    describe,
    describe_kept,
    is_string,
)
from misspa_dask._data.tables.finding import check_is_matrix
from misspa_dask._data.tables.layout import (
    choose_columns,
    identifiers,
    matching,
    refuse_options,
    unused_predictors,
)
from misspa_dask._data.tables.long_keys import EXAMINED_ROWS, as_arrow
from misspa_dask._data.tables.numbers import numeric_markers
from misspa_dask._data.tables.orientation import doubt_orientation
from misspa_dask._data.tables.outputs import Bands, write_files
from misspa_dask._data.tables.scratch import BAND_BYTES, Spool
from misspa_dask._data.unmet_marks import UnmetMarks
from misspa_dask._errors import MisspaError
from misspa_dask._warning import warn
from misspa_dask._wording import listed, shown

_STRIP, _TOP_ROWS = 2048, 300
_OTHER_SCHEMAS = (b"org.apache.spark.sql.parquet.row.metadata", b"parquet.avro.schema", b"avro.schema")
"""Programs believe their own record of the types, and fail where a column has changed its type."""


class ParquetDocument(Document):
    _kind = "a Parquet table"
    _starts_whole = False
    """Whether the first column is known to hold whole numbers, although its type may be floating."""

    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        refuse_options(options, self._kind, "variables", "sample_dim")
        self._scratch, self._name, self._options = file.scratch, file.name, options
        self._markers = numeric_markers(options.missing_values) if options.categorical else options.markers
        self._coded: dict[int, Codec] = {}
        self._reasons: dict[str, str] = {}
        with reading(self._name):
            self._parts = Parts(file.local, self._name)
            self._schema = self._parts.schema
            samples_in, label = self._choose()
            self._is_transposed = samples_in == "columns"
            spool = self._read_matrix()
            notes = self._parts.table(np.flatnonzero(~self._data))
        self.matrices = [matrix := self._label(spool, notes, samples_in, label)]
        remarks = [f"Read {self._name} as {self._kind}: {describe(matrix, samples_in)}."]
        if notes.num_columns:
            types = {cell_type_of(own.type) for own in notes.schema if own.name in matrix.sample_notes}
            could = not options.categorical and bool(types - {None, "number"})
            remarks.append(describe_kept(notes.column_names, could))
        if options.samples_in is None and not self._is_transposed:
            remarks += doubt_orientation(Arrangement.of(matrix).label or "", matrix)
        self.remarks = remarks + left_out(self._reasons)

    def _choose(self) -> tuple[str, int | None]:
        """Settle which columns are the matrix. Return the orientation and the labels' column."""
        names, types, options = self._schema.names, self._schema.types, self._options
        metadata = self._schema.metadata or {}
        stored = Arrangement.decode(metadata.get(ATTRIBUTE.encode()))
        samples_in = options.samples_in or stored.samples_in
        self._options = options = options.for_table(samples_in)
        declared = [
            name for name in (self._schema.pandas_metadata or {}).get("index_columns", []) if name in names
        ]
        index = [stored.label, *declared] if stored.label in names else declared
        numeric = np.array([is_numeric(kind) for kind in types])
        has_fractions = pa.types.is_floating(types[0]) and not self._starts_whole
        named = identifiers(names, None if index or has_fractions else 0, samples_in)
        kept = np.isin(names, [*index, *stored.note_positions])
        self._data = choose_columns(names, numeric & ~named & ~kept, options, self._name)
        if samples_in == "rows":
            self.warnings = unused_predictors(names, numeric & ~named & ~kept, self._data, options)
        measured = self._data & numeric & ~np.isin(names, list(options.categorical.names))
        if measured.any() and not options.columns and ATTRIBUTE.encode() not in metadata:
            top = partial(self._top, np.flatnonzero(measured).tolist())
            self.warnings = check_is_matrix(self._name, names, measured, options.samples_in, top, self._cells)
        if options.categorical:
            allowed = ~np.isin(names, [*declared, *options.annotations]) & (samples_in == "rows")
            allowed &= ~matching(names, options.exclude, self._name)
            options.categorical.check([name for name, free in zip(names, allowed, strict=True) if free])
            wanted = self._data if options.columns else self._data | (~numeric & ~named)
            self._gather(np.flatnonzero(allowed & (wanted | np.isin(names, list(options.categorical.names)))))
            self._data[list(self._coded)] = True
        for column in np.flatnonzero(self._data & ~numeric):
            if column not in self._coded:
                reason = self._reasons.get(names[column])
                raise MisspaError(
                    f"The column {shown(names[column])} of {self._name} holds {reason or types[column]}, not "
                    "numbers. Leave it out with --exclude, or store it as numbers."
                )
        if not self._data.any():
            raise MisspaError(
                f"{self._name} has no column of numbers to fill; its columns are {listed(names)}. "
                "Check their types, and --columns and --exclude."
            )
        labels = [*map(names.index, index), *([0] if is_string(types[0]) or named[0] else [])]
        return samples_in, next((column for column in labels if not self._data[column]), None)

    def _top(self, columns: list[int]) -> np.ndarray:
        cells = zip(self._parts.table(columns, _TOP_ROWS).columns, columns, strict=True)
        return np.column_stack([self._as_floats(own.combine_chunks(), column) for own, column in cells])

    def _cells(self, columns: list[int]) -> list[pa.Array]:
        return [as_arrow(self._parts.table([column], EXAMINED_ROWS)[0]) for column in columns]

    def _categories(self) -> dict[str, Any]:
        """Parquet keeps a dictionary only for text. Of other categories, pandas' own record tells."""
        records = (self._schema.pandas_metadata or {}).get("columns", [])
        return {
            own.get("field_name"): own.get("metadata") or {}
            for own in records
            if own.get("pandas_type") == "categorical"
        }

    def _gather(self, columns: np.ndarray) -> None:
        """Find the categories among some columns, and their levels, holding one batch at a time."""
        options, gatherings, declared = self._options, {}, self._categories()
        for column in columns.tolist():
            field = self._schema.field(column)
            if (kind := cell_type_of(field.type)) is not None:
                kind = "category" if field.name in declared else kind
                gatherings[column] = ArrowLevels(field, kind, options)
            elif field.name in options.categorical.names:
                raise MisspaError(
                    f"The column {shown(field.name)} of {self._name} holds {field.type}, which cannot be a "
                    "category. Store it as text, or leave it out of categorical (--categorical)."
                )
            elif options.categorical.choice is True:
                self._reasons[field.name] = (
                    "dates or times" if pa.types.is_temporal(field.type) else str(field.type)
                )
        candidates = [column for column, gathering in gatherings.items() if gathering.is_open]
        for start in range(0, len(candidates), _STRIP):
            self._count(candidates[start : start + _STRIP], gatherings)
        for column in candidates:
            field = self._schema.field(column)
            is_ordered = getattr(field.type, "ordered", False) or declared.get(field.name, {}).get("ordered")
            verdict = gatherings[column].decide(bool(is_ordered))
            if isinstance(verdict, Codec):
                self._coded[column] = verdict
            elif verdict and not self._data[column]:
                self._reasons[field.name] = verdict

    def _count(self, columns: list[int], gatherings: dict[int, ArrowLevels]) -> None:
        """Count the values of columns. Those with too many in their first batch are read no further."""
        first = next(self._parts.batches(columns))
        for column, cells in zip(columns, first.columns, strict=True):
            gatherings[column].add(cells)
        columns, done = [column for column in columns if gatherings[column].is_open], 0
        for batch in self._parts.batches(columns):
            for column, cells in zip(columns, batch.columns, strict=True):
                if gatherings[column].is_open and done + len(batch) > len(first):
                    gatherings[column].add(cells[max(0, len(first) - done) :])
            done += len(batch)

    def _read_matrix(self) -> Spool:
        columns, types, length = np.flatnonzero(self._data), self._schema.types, self._parts.length
        measured = [types[column] for column in columns if column not in self._coded]
        is_single = measured and all(pa.types.is_floating(kind) and kind.bit_width <= 32 for kind in measured)
        dtype = np.dtype(np.float32 if is_single else np.float64)
        spool = Spool(length, len(columns), dtype, self._scratch)
        self._has_gaps = np.zeros(len(self._data), bool)
        done, total, unmet = 0, length * len(columns), UnmetMarks(self._options)
        for start in range(0, len(columns), spool.strip):
            strip = columns[start : start + spool.strip]
            marks = [self._options.codebook.marks(self._schema.field(at).name) for at in strip.tolist()]
            for batch in self._parts.batches(strip):
                block = np.empty((len(batch), len(strip)), dtype, order="F")
                for index, (column, cells) in enumerate(zip(strip.tolist(), batch.columns, strict=True)):
                    block[:, index] = self._as_floats(cells, column)
                    unmet.see(cells)
                    if marks[index].spans and not self._has_gaps[column]:
                        self._has_gaps[column] = marks[index].among(block[:, index]).any()
                self._has_gaps[strip] |= ~np.isfinite(block).all(axis=0)
                spool.append(block)
                done += block.size
                if total * dtype.itemsize > BAND_BYTES:
                    self._options.progress("reading", done, total)
            spool.end_strip()
        self.warnings = [*self.warnings, *unmet.warnings()]
        return spool

    def _as_floats(self, cells: pa.Array, column: int) -> np.ndarray:
        if column in self._coded:
            return self._coded[column].encode(cells)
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
            raise MisspaError(
                f"{self._name}, column {shown(self._schema.field(column).name)}: {error}"
            ) from None

    def _label(self, spool: Spool, notes: pa.Table, samples_in: str, label: int | None) -> LabelledMatrix:
        names = self._schema.names
        positions = {name: column for column, name in enumerate(names) if not self._data[column]}
        cells = dict(zip(notes.column_names, notes.columns, strict=True))
        title = None if label is None else names[label]
        if any(name is not None or (own.start, own.step) != (0, 1) for name, own in self._parts.ranges):
            # An index that pandas has kept in the metadata stands before all the columns.
            index = self._parts.ranges[0][0]
            index = (
                index
                if index and index not in names
                else "__index_level_0__"
                if title is None
                else "__index__"
            )
            cells[index] = pa.chunked_array(
                [np.arange(r.start, r.stop, r.step) for _, r in self._parts.ranges]
            )
            positions, title = {index: 0} | {name: at + 1 for name, at in positions.items()}, title or index
        labels = None if title is None else as_labels(cells[title])
        position = positions.pop(title) if title is not None else 0
        heading = None if title is None or title.startswith("__index_level_") else title
        matrix = Arrangement(samples_in, heading, position if heading else 0, positions).label_matrix(
            "values",
            spool.matrix(self._is_transposed),
            (labels, np.array(names, object)[self._data]),
            (LazyNotes({name: cells[name] for name in positions}, as_labels), {}),
        )
        if not self._options.categorical or self._is_transposed:
            return matrix
        places = np.cumsum(self._data) - 1
        return replace(matrix, levels={int(places[at]): coded.levels for at, coded in self._coded.items()})

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        parts = self._parts
        if parts.loses_nanoseconds:
            warn(f"The times in {listed(parts.int96)} span too many years to keep their nanoseconds.")
        if parts.int96 and not parts.keeps_int96:
            warn(f"The INT96 times in {listed(parts.int96)} are written as INT64, like the other times.")
        write_files(target, results, [self._is_transposed], options, self.scratch, self._rewrite)

    def _output_schema(self, dtype: np.dtype, keeps_observed: bool) -> pa.Schema:
        """A column keeps its type unless that cannot hold what is filled in."""
        changed: dict[str, pa.DataType] = {}
        types = self._schema.types
        for column in np.flatnonzero(self._data).tolist():
            if keeps_observed and column in self._coded:
                if not pa.types.is_string_view(types[column]):
                    types[column] = self._coded[column].cells.type
            elif not keeps_observed or (
                self._has_gaps[column] and types[column] not in (pa.float32(), pa.float64())
            ):
                types[column] = changed[self._schema.field(column).name] = pa.from_numpy_dtype(dtype)
        metadata = dict(self._schema.metadata or {})
        if types != self._schema.types:
            metadata = {key: value for key, value in metadata.items() if key not in _OTHER_SCHEMAS}
        if pandas := self._schema.pandas_metadata:
            for entry in pandas["columns"]:
                if entry.get("field_name") in changed:
                    entry.update(pandas_type=dtype.name, numpy_type=dtype.name, metadata=None)
            if len(self._parts.ranges) > 1:
                pandas["index_columns"] = self._joint_index()
            metadata[b"pandas"] = json.dumps(pandas).encode()
        fields = [
            own.with_type(kind).with_nullable(own.nullable or bool(is_data))
            for own, kind, is_data in zip(self._schema, types, self._data, strict=True)
        ]
        return pa.schema(fields, metadata)

    def _joint_index(self) -> list[dict[str, object]]:
        """pandas' record of one range in place of those of the parts."""
        (name, first), ranges = self._parts.ranges[0], [own for _, own in self._parts.ranges]
        whole = range(first.start, first.start + self._parts.length * first.step, first.step)
        ends = np.cumsum([0, *map(len, ranges)]).tolist()
        if ranges == [whole[start:stop] for start, stop in pairwise(ends)]:
            return [
                {"kind": "range", "name": name, "start": whole.start, "stop": whole.stop, "step": whole.step}
            ]
        if any(own.start for own in ranges):
            warn(
                f"The parts of {self._name} have indexes that make no single range, so the output has none. "
                "To keep them, write the parts with index=True."
            )
        return []

    def _rewrite(self, path: Path, results: Sequence[Bands], keeps_observed: bool) -> None:
        self._parts.confirm()
        schema = self._output_schema(results[0].dtype, keeps_observed)
        coded, types = self._coded if keeps_observed else {}, schema.types
        is_coded = np.isin(np.arange(len(types)), list(coded))
        computed = is_coded | (self._data & np.array([not pa.types.is_decimal(kind) for kind in types]))
        carried, places = np.flatnonzero(~computed), np.cumsum(self._data) - 1
        batches = self._parts.batches(carried)
        waiting = pa.schema([schema.field(int(column)) for column in carried]).empty_table()

        def written(column: int, values: np.ndarray) -> pa.Array:
            own = values[:, places[column]]
            return (coded[column].decode(own) if column in coded else as_column(own)).cast(types[column])

        with open_writer(path, schema, computed & ~is_coded, **self._parts.writer_options()) as writer:
            for _, values in results[0].all(group_cells(len(schema))):
                while carried.size and len(waiting) < len(values):
                    more = pa.Table.from_batches([next(batches)]).cast(waiting.schema)
                    waiting = pa.concat_tables([waiting, more])
                kept = iter(waiting.slice(0, len(values)).columns)
                waiting = waiting.slice(len(values))
                columns = [written(at, values) if own else next(kept) for at, own in enumerate(computed)]
                writer.write_table(pa.table(columns, schema=schema))
