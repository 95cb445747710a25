"""A grid read by its layout: the one model beneath every text format and workbook."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from misspa_dask._data.document import LabelledMatrix, ReadOptions
from misspa_dask._data.lazy_notes import LazyNotes
from misspa_dask._data.levels.codec import Codec
from misspa_dask._data.levels.grids import find_levels
from misspa_dask._data.tables import scratch as spooling
from misspa_dask._data.tables.arrangement import Arrangement, as_labels, describe, describe_kept
from misspa_dask._data.tables.body import Body
from misspa_dask._data.tables.export_layout import name_contaminants
from misspa_dask._data.tables.finding import find_layout
from misspa_dask._data.tables.grid import TEXT, Grid, RowBlock
from misspa_dask._data.tables.hapmap import CHROMOSOME
from misspa_dask._data.tables.headings import SUMMARY
from misspa_dask._data.tables.known_layouts import DECLARING
from misspa_dask._data.tables.layout import PLAIN, counted, distinct
from misspa_dask._data.tables.limit_cells import BEYOND_LIMIT, LimitCells, has_limits
from misspa_dask._data.tables.long_keys import codes_of
from misspa_dask._data.tables.numbers import (
    NUMBER,
    WORD,
    NumberReader,
    end_in_digits,
    kinds,
    matches,
    spell,
)
from misspa_dask._data.tables.orientation import doubt_orientation
from misspa_dask._data.tables.plain_layout import is_text
from misspa_dask._data.tables.scratch import Scratch, Spool
from misspa_dask._data.tables.strays import stray_error
from misspa_dask._data.unmet_marks import UnmetMarks
from misspa_dask._errors import MisspaError
from misspa_dask._wording import listed, shown


class Table:
    """The matrix of a grid, and the way from each of its values back to its cell."""

    def __init__(self, grid: Grid, file_name: str, options: ReadOptions, scratch: Scratch) -> None:
        self.grid, self._options, self._scratch = grid, options, scratch
        # Among numbers, a word that marks a gap has no other way into the matrix.
        marks = (*options.missing_values, *options.codebook.all_marks.words)
        self.layout = layout = find_layout(grid, file_name, replace(options, missing_values=marks))
        self._missing_values, options = (*marks, *layout.missing_values), options.for_table(layout.samples_in)
        self._guessed = np.zeros_like(layout.data) if layout.guessed is None else layout.guessed
        self._flaws: list[str] = []
        self.coded: dict[int, Codec] = {}
        """The categorical columns, by their place in the grid."""
        if options.categorical:
            self.coded, remarks = find_levels(grid, layout, options)
            layout.data[list(self.coded)] = True
            layout.remarks += remarks
        while (matrix := self._read()) is None:
            continue  # a column or the last row has changed its part, which each does twice at most
        self.matrix = matrix

    def _coded_positions(self) -> dict[int, Codec]:
        """The categorical columns, by their place in the matrix."""
        ranks = np.cumsum(self.layout.data) - 1 if self.coded else np.empty(0)
        return {int(ranks[column]): coded for column, coded in self.coded.items()}

    def values(self, rows: RowBlock, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some whole rows of the matrix, and the flat positions of the cells that are no values."""
        if not (coded := self._coded_positions()):
            return self._numbers_at(rows, places)
        values, plain = np.empty(places.shape), np.setdiff1d(np.arange(places.shape[1]), list(coded))
        values[:, plain], strays = self._numbers_at(rows, places[:, plain])
        for position, column in coded.items():
            values[:, position] = column.encode(rows.cells.take(places[:, position]))
        row, place = np.divmod(strays, max(len(plain), 1))
        return values, row * places.shape[1] + plain[place]

    def _numbers_at(self, rows: RowBlock, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = places.ravel()
        if (calls := self.layout.calls) or rows.numbers is None:
            values, strays = calls.read(rows, flat) if calls else self.numbers.read(rows.cells.take(flat))
            return values.reshape(places.shape), strays
        values = rows.numbers[flat]
        typed = np.flatnonzero(np.isnan(values))
        values[typed], strays = self.numbers.read(rows.cells.take(flat[typed]))
        return self.numbers.mask(values).reshape(places.shape), typed[strays]

    def _changed(self, rows: RowBlock, places: np.ndarray, results: np.ndarray) -> np.ndarray:
        """Return which cells are gaps that have a result. A gap that stays one keeps its spelling."""
        changed = np.isfinite(results)
        if self._options.codebook.all_marks.texts:
            return changed & (results != self.values(rows, places)[0])
        if rows.numbers is None and self.numbers.digits_are_values:
            changed &= ~end_in_digits(rows.cells)[places]
        coded = self._coded_positions()
        changed[:, list(coded)] = False
        changed[changed] = ~np.isfinite(self._numbers_at(rows, places[changed])[0])
        for position, column in coded.items():
            is_gap = np.isnan(column.encode(rows.cells.take(places[:, position])))
            changed[:, position] = is_gap & np.isfinite(results[:, position])
        return changed

    def edits(
        self, rows: RowBlock, places: np.ndarray, results: np.ndarray, keeps_observed: bool
    ) -> tuple[np.ndarray, pa.Array, np.ndarray]:
        """Return which cells take their result, their new texts row by row, and which of those are words."""
        decimal, gap = (".", "") if self.grid.separator is None else (self.numbers.decimal or ".", "NA")
        changed = self._changed(rows, places, results) if keeps_observed else np.ones(places.shape, bool)
        if keeps_observed and self.layout.calls:
            texts = self.layout.calls.spell(rows, places[changed], results[changed])
            return changed, texts, np.ones(len(texts), bool)
        texts = spell(results[changed], decimal, gap)
        is_word, positions = np.zeros(len(texts), bool), np.nonzero(changed)[1]
        for position, column in self._coded_positions().items() if keeps_observed else ():
            own = positions == position
            levels = column.decode(results[changed[:, position], position])
            if column.cell_type != "text" and self.grid.separator is None:
                levels = pc.replace_substring(levels, ",", decimal)
            texts, is_word[own] = pc.replace_with_mask(texts, own, levels), column.cell_type == "text"
        return changed, texts, is_word

    def _read(self) -> LabelledMatrix | None:
        layout, grid = self.layout, self.grid
        columns, others = np.flatnonzero(layout.data), np.flatnonzero(~layout.data)
        self.numbers = NumberReader(self._missing_values, self._options.decimal, grid.separator)
        spool = Spool(grid.length, max(len(columns), 1), np.dtype(np.float64), self._scratch)
        notes, body = _Notes(self._scratch), Body(grid, layout)
        totals, marked = _Totals(len(columns)), LimitCells()
        unmet = UnmetMarks(self._options)
        for rows in grid.blocks():
            unmet.see(rows.cells)
            selected = body.select(rows)
            places = rows.places(selected, columns)
            values, strays = self.values(rows, places)
            if strays.size and self._options.read_limits:
                words = rows.cells.take(places.ravel()[strays])
                beyond = matches(words, BEYOND_LIMIT)
                row, column = np.divmod(strays[beyond], len(columns))
                marked.add(row + totals.rows, column, words.filter(beyond))
                self.numbers.digits_are_values, strays = False, strays[~beyond]
            if strays.size:
                self._settle_strays(rows, selected, places, strays, totals.counts > 0)
                return None
            totals.add(values, rows.lines[selected])
            spool.append(values)
            notes.append(rows.cells.take(rows.places(selected, others).T.ravel()), len(selected))
            if rows.lines[0] > 1:
                self._options.progress("reading", int(rows.lines[-1]), grid.length)
        body.finish()
        if rows.lines[0] > 1:
            self._options.progress("reading", grid.length, grid.length)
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
            layout.form not in DECLARING
            and not layout.summary_line
            and SUMMARY.fullmatch(name)
            and totals.ends_in_summary()
        ):
            layout.summary_line = totals.last_line
            layout.remarks.append(f"The last row, {name!r}, sums up the others. It is kept and not filled.")
            return None
        if self._leave_empty_samples(columns[totals.is_empty & ~marked.in_columns(len(columns))]):
            return None
        spool.end_strip()
        self._flaws += body.remarks()
        self.kept_rows = body.kept()
        self.warnings = [*layout.warnings, *body.warnings(), *unmet.warnings()]
        self._note_rows = [*layout.note_rows, *body.note_rows]
        matrix = self._label(spool, texts)
        if (
            totals.is_empty.all()
            and not marked.in_columns(len(columns)).any()
            and self._has_words
            and not (self._options.columns or self._options.fitted_features)
        ):
            raise MisspaError(
                f"{grid.name} has no value in any column that could hold numbers, and words in "
                f"{listed(self._kept)}. If those are categories, give --categorical."
            )
        if layout.calls:
            matrix = replace(matrix, contigs=codes_of(texts[CHROMOSOME].combine_chunks()))
        if self._options.categorical and layout.samples_in == "rows":
            levels = {position: column.levels for position, column in self._coded_positions().items()}
            matrix = replace(matrix, levels=dict(sorted(levels.items())))
        if not self._options.read_limits:
            return matrix
        is_turned = layout.samples_in == "columns"
        return replace(matrix, limits=marked.limits(matrix.feature_notes, self.numbers.decimal, is_turned))

    def _leave_empty_samples(self, empty: np.ndarray) -> bool:
        """Take the empty columns for unused fields and no samples, unless the format declares them."""
        layout = self.layout
        if layout.samples_in == "rows" or layout.form in DECLARING or len(empty) in (0, layout.data.sum()):
            return False
        layout.data[empty] = self._guessed[empty] = False
        names = listed([layout.title(column) for column in empty])
        layout.remarks.append(
            f"{counted(len(empty), 'column')} with no value at all, and so no sample: {names}."
        )
        return True

    def _settle_strays(
        self,
        rows: RowBlock,
        selected: np.ndarray,
        places: np.ndarray,
        strays: np.ndarray,
        observed: np.ndarray,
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
                raise stray_error(
                    self.grid,
                    self.layout,
                    rows,
                    selected[stray // len(columns)],
                    column,
                    self.numbers.decimal,
                )
            self.layout.data[column] = False

    def _reclaim_columns(self, texts: dict[int, pa.ChunkedArray]) -> bool:
        """Judge again, on all their cells, the columns that looked like text from the top."""
        found, self._flaws = False, []
        for column, chunks in texts.items():
            is_settled = not self._guessed[column] or column in self.layout.choices
            if is_settled or not any(NUMBER in kinds(chunk) for chunk in chunks.chunks):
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
        row_names = distinct(name for name, _ in self._note_rows)
        self._kept = [layout.title(column) for column in kept]
        self.note_columns = dict(zip(note_names, noted, strict=True))
        """Where each annotation of the rows stands in the grid."""
        self._has_words = any(self._guessed[column] for column in noted)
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
            for name, (_, cells) in zip(row_names, self._note_rows, strict=True)
        }
        return arrangement.label_matrix(
            "values",
            spool.matrix(layout.samples_in == "columns"),
            (None if label is None else as_labels(texts[label]), column_labels),
            (LazyNotes({name: texts[at] for name, at in self.note_columns.items()}, as_labels), column_notes),
        )

    def remarks(self, dialect: str = "") -> Iterator[str]:
        layout = self.layout
        marks = ", with decimal commas" if self.numbers.decimal == "," else ""
        shape = describe(self.matrix, layout.samples_in)
        yield f"Read {self.grid.name} as a {dialect}{layout.form}{marks}: {shape}."
        yield from layout.remarks
        if layout.form not in (PLAIN, *DECLARING) and layout.samples_in == "columns":
            yield from name_contaminants(self.matrix)
        if self._note_rows and (layout.form == PLAIN or layout.samples_in == "rows"):
            yield f"Rows kept as annotations: {listed([name for name, _ in self._note_rows])}."
        if not self._options.read_limits and has_limits(self.matrix.feature_notes):
            yield "The table states detection limits. To keep fills within them, give --read-limits."
        if self.numbers.saw_groups:
            yield f"The {'points' if self.numbers.decimal == ',' else 'commas'} in numbers group thousands."
        if self._kept:
            could = self._has_words and layout.samples_in == "rows" and not self._options.categorical
            yield describe_kept(self._kept, could)
        yield from self._flaws
        if layout.form == PLAIN and self._options.samples_in is None and layout.label is not None:
            yield from doubt_orientation(layout.names[layout.label], self.matrix)


class _Totals:
    """The count and the sum of each column so far, and the last row."""

    def __init__(self, width: int) -> None:
        self.counts, self._sums, self._last = np.zeros(width, np.int64), np.zeros(width), np.zeros(width)
        self.is_empty = np.ones(width, bool)
        self.last_line = self.rows = 0

    def add(self, values: np.ndarray, lines: np.ndarray) -> None:
        observed = np.isfinite(values)
        self.rows += len(values)
        self.is_empty[self.is_empty] = np.isnan(values[:, self.is_empty]).all(axis=0)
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
