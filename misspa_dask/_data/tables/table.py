"""A grid read by its layout: the one model beneath every text format and workbook."""

import re
import shlex
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np
import pyarrow as pa

from misspa_dask._data.document import LabelledMatrix, ReadOptions
from misspa_dask._data.tables import scratch as spooling
from misspa_dask._data.tables.arrangement import Arrangement, Columns, as_labels, describe, doubt_orientation
from misspa_dask._data.tables.body import Body
from misspa_dask._data.tables.grid import TEXT, Grid, Head, Rows
from misspa_dask._data.tables.known_layouts import MAXQUANT, known_layout
from misspa_dask._data.tables.layout import (
    PLAIN,
    Layout,
    choose_columns,
    counted,
    distinct,
    listed,
    matching,
    refuse_options,
    shown,
)
from misspa_dask._data.tables.numbers import NUMBER, WORD, NumberReader, end_in_digits, is_ambiguous, kinds
from misspa_dask._data.tables.plain_layout import is_text, plain_layout
from misspa_dask._data.tables.scratch import Scratch, Spool
from misspa_dask._errors import MisspaError
from misspa_dask._execution.progress import advance

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


class Table:
    """The matrix of a grid, and the way from each of its values back to its cell."""

    def __init__(self, grid: Grid, file_name: str, options: ReadOptions, scratch: Scratch) -> None:
        self.grid, self._options, self._scratch = grid, options, scratch
        self.layout = layout = _find_layout(grid, file_name, options)
        self._missing_values = (*options.missing_values, *layout.missing_values)
        self._guessed = np.zeros_like(layout.data) if layout.guessed is None else layout.guessed
        self._flaws: list[str] = []
        while (matrix := self._read()) is None:
            continue  # a column or the last row has changed its part, which each does twice at most
        self.matrix = matrix

    def locate(self, rows: Rows, body: Body) -> np.ndarray:
        """Return where among a block's cells each value of the matrix stands."""
        return rows.places(body.select(rows), np.flatnonzero(self.layout.data))

    def values(self, rows: Rows, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at some places, and the flat positions of those that are not numbers."""
        flat = places.ravel()
        if rows.numbers is None:
            values, strays = self.numbers.read(rows.cells.take(flat))
            return values.reshape(places.shape), strays
        values = rows.numbers[flat]
        typed = np.flatnonzero(np.isnan(values))
        values[typed], strays = self.numbers.read(rows.cells.take(flat[typed]))
        return self.numbers.mask(values).reshape(places.shape), typed[strays]

    def changes(
        self, rows: Rows, places: np.ndarray, results: np.ndarray, keeps_observed: bool
    ) -> np.ndarray:
        """Return which cells take their result. A gap that stays one keeps its spelling."""
        if not keeps_observed:
            return np.ones(places.shape, bool)
        changed = np.isfinite(results)
        if rows.numbers is None and self.numbers.digits_are_values:
            changed &= ~end_in_digits(rows.cells)[places]
        changed[changed] = ~np.isfinite(self.values(rows, places[changed])[0])
        return changed

    def _read(self) -> LabelledMatrix | None:
        layout, grid = self.layout, self.grid
        columns, others = np.flatnonzero(layout.data), np.flatnonzero(~layout.data)
        self.numbers = NumberReader(self._missing_values, self._options.decimal, grid.separator)
        spool = Spool(grid.length, max(len(columns), 1), np.dtype(np.float64), self._scratch)
        notes, body = _Notes(self._scratch), Body(grid, layout)
        tally = _Tally(len(columns))
        for rows in grid.blocks():
            selected = body.select(rows)
            places = rows.places(selected, columns)
            values, strays = self.values(rows, places)
            if strays.size:
                self._settle_strays(rows, selected, places, strays, tally.counts > 0)
                return None
            tally.add(values, rows.lines[selected])
            spool.append(values)
            notes.append(rows.cells.take(rows.places(selected, others).T.ravel()), len(selected))
            if rows.lines[0] > 1:
                advance("reading", int(rows.lines[-1]), grid.length)
        body.finish()
        if rows.lines[0] > 1:
            advance("reading", grid.length, grid.length)
        texts = {int(column): notes.column(index) for index, column in enumerate(others)}
        if self._reclaim_columns(texts):
            return None
        if not columns.size:
            raise MisspaError(
                f"{grid.name} has no column of numbers to fill; its columns are {listed(layout.names)}. "
                "Check --columns and --exclude, or give the separator with --separator."
            )
        name = texts[layout.label][-1].as_py() if layout.label in texts else ""
        if (
            layout.form == PLAIN
            and not layout.summary_line
            and _SUMMARY.fullmatch(name)
            and tally.ends_in_summary()
        ):
            layout.summary_line = tally.last_line
            layout.remarks.append(f"The last row, {name!r}, sums up the others. It is kept and not filled.")
            return None
        spool.end_strip()
        self._flaws += body.remarks()
        return self._label(spool, texts)

    def _settle_strays(
        self, rows: Rows, selected: np.ndarray, places: np.ndarray, strays: np.ndarray, observed: np.ndarray
    ) -> None:
        """Turn into text the columns that were empty until now and hold words. Any other word is a fault."""
        columns = np.flatnonzero(self.layout.data)
        indices, firsts = np.unique(strays % len(columns), return_index=True)
        for index, stray in sorted(zip(indices, strays[firsts], strict=True), key=lambda pair: pair[1]):
            column, cells = columns[index], rows.cells.take(places[:, index])
            if (
                observed[index]
                or not self._guessed[column]
                or not is_text(cells, self._missing_values, False)
            ):
                row = stray // len(columns)
                raise self._stray_error(int(rows.lines[selected[row]]), column, cells[row].as_py())
            self.layout.data[column] = False

    def _stray_error(self, line: int, column: int, text: str) -> MisspaError:
        name = self.layout.names[column]
        place = f"{self.grid.at(line)}, column {column + 1}" + (f" ({shown(name)})" if name else "")
        if is_ambiguous(text):
            return MisspaError(
                f"{place}: the mark in {text!r} may be the decimal mark or may group thousands. "
                "Name the decimal mark with --decimal point or --decimal comma."
            )
        if kinds(pa.array([text], TEXT))[0] == NUMBER:
            mark = "comma" if self.numbers.decimal == "," else "point"
            return MisspaError(
                f"{place}: {shown(text)} is not written with a decimal {mark}, as the table is read. "
                "Mend the cell, or name the decimal mark with --decimal."
            )
        marker = shlex.quote(text) if len(text) <= 60 and text.isprintable() else "TEXT"
        glue = "=" if marker.startswith("-") else " "
        return MisspaError(
            f"{place}: {shown(text)} is not a number. If it marks a gap, give --missing-value{glue}{marker}. "
            f"If the column is not to be filled, give --exclude {shlex.quote(name or f'#{column + 1}')}."
        )

    def _reclaim_columns(self, texts: dict[int, pa.ChunkedArray]) -> bool:
        """Judge again, on all their cells, the columns that looked like text from the top."""
        found, self._flaws = False, []
        for column, chunks in texts.items():
            if not self._guessed[column] or not any(NUMBER in kinds(chunk) for chunk in chunks.chunks):
                continue
            cells = chunks.combine_chunks()
            classes = kinds(cells, self._missing_values)
            if not is_text(cells, self._missing_values, column == self.layout.label):
                self.layout.data[column], self._guessed[column], found = True, False, True
            elif column != self.layout.label:
                words = counted(int((classes == WORD).sum()), "word")
                numbers = counted(int((classes == NUMBER).sum()), "number")
                self._flaws.append(
                    f"The column {shown(self.layout.title(column))} holds {words} and {numbers}, "
                    "and is kept as text."
                )
        return found

    def _label(self, spool: Spool, texts: dict[int, pa.ChunkedArray]) -> LabelledMatrix:
        layout = self.layout
        label = layout.label if layout.label in texts else None
        kept = [
            column
            for column, cells in texts.items()
            if column == label or layout.names[column] or cells.unique().to_pylist() != [""]
        ]
        ranks = np.cumsum(layout.data | np.isin(np.arange(len(layout.data)), kept)) - 1
        noted = [column for column in kept if column != label]
        note_names = distinct(layout.title(column) for column in noted)
        row_names = distinct(name for name, _ in layout.note_rows)
        self._kept = [layout.title(column) for column in kept]
        arrangement = Arrangement(
            layout.samples_in,
            None if label is None else layout.names[label],
            0 if label is None else int(ranks[label]),
            {name: int(ranks[column]) for name, column in zip(note_names, noted, strict=True)},
            row_names if layout.form == PLAIN else [],
        )
        column_labels = np.array(layout.names, object)[layout.data] if layout.header_line else None
        column_notes = {
            name: np.array(cells, object)[layout.data]
            for name, (_, cells) in zip(row_names, layout.note_rows, strict=True)
        }
        return arrangement.label_matrix(
            "values",
            spool.matrix(layout.samples_in == "columns"),
            (None if label is None else as_labels(texts[label]), column_labels),
            (Columns(note_names, [texts[column] for column in noted]), column_notes),
        )

    def remarks(self, dialect: str = "") -> Iterator[str]:
        layout = self.layout
        marks = ", with decimal commas" if self.numbers.decimal == "," else ""
        shape = describe(self.matrix, layout.samples_in)
        yield f"Read {self.grid.name} as a {dialect}{layout.form}{marks}: {shape}."
        yield from layout.remarks
        if self.numbers.saw_groups:
            yield f"The {'points' if self.numbers.decimal == ',' else 'commas'} in numbers group thousands."
        if self._kept:
            yield f"{counted(len(self._kept), 'column')} kept and not filled: {listed(self._kept)}."
        yield from self._flaws
        if layout.form == PLAIN and self._options.samples_in is None and layout.label is not None:
            yield from doubt_orientation(layout.names[layout.label], self.matrix)


def _find_layout(grid: Grid, file_name: str, options: ReadOptions) -> Layout:
    with closing(Head(grid)) as head:
        layout = known_layout(head, file_name, options) or plain_layout(head, options)
    refuse_options(
        options, f"a {layout.form}", "sample_dim", *(() if layout.form == MAXQUANT else ("variables",))
    )
    note_rows = {name for name, _ in layout.note_rows} - set(layout.names)
    options = replace(options, exclude=tuple(name for name in options.exclude if name not in note_rows))
    layout.data = choose_columns(layout.names, layout.data, options, grid.name)
    if layout.guessed is not None:
        layout.guessed &= ~matching(layout.names, options.exclude, grid.name) & (not options.columns)
    layout.samples_in = options.samples_in or layout.samples_in
    return layout


class _Tally:
    """The count and the sum of each column so far, and the last row."""

    def __init__(self, width: int) -> None:
        self.counts, self._sums, self._last = np.zeros(width, np.int64), np.zeros(width), np.zeros(width)
        self.last_line = 0

    def add(self, values: np.ndarray, lines: np.ndarray) -> None:
        observed = np.isfinite(values)
        self.counts += observed.sum(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums += values.sum(axis=0, where=observed)
        if len(values):
            self._last, self.last_line = values[-1].copy(), int(lines[-1])

    def ends_in_summary(self) -> bool:
        given = np.isfinite(self._last) & (self.counts > 1)
        last = self._last[given]
        sums = self._sums[given] - last
        agrees = np.isclose(last, sums, rtol=0.01) | np.isclose(
            last, sums / (self.counts[given] - 1), rtol=0.01
        )
        return bool(agrees.sum() > len(agrees) / 2)


class _Notes:
    """The cells outside the matrix, block by block and column by column. The excess lies on disk."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._size = scratch, 0
        self._blocks: list[tuple[pa.Array, int]] = []

    def append(self, cells: pa.Array, rows: int) -> None:
        self._size += cells.nbytes
        if self._size > spooling.IN_MEMORY_BYTES:
            path, batch = str(self._scratch.new_path("notes.arrow")), pa.record_batch([cells], ["cells"])
            with pa.ipc.new_file(path, batch.schema) as file:
                file.write_batch(batch)
            with pa.memory_map(path) as mapped:
                cells = pa.ipc.open_file(mapped).get_batch(0).column(0)
        self._blocks.append((cells, rows))

    def column(self, index: int) -> pa.ChunkedArray:
        return pa.chunked_array([cells.slice(index * rows, rows) for cells, rows in self._blocks], TEXT)
