"""A text table, written back with nothing changed but its filled cells."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from misspa_dask._data.document import Document, Filled, ReadOptions, WriteOptions
from misspa_dask._data.formats.opening import InputFile
from misspa_dask._data.formats.registry import extension, named_format
from misspa_dask._data.formats.text import text_file
from misspa_dask._data.formats.text.delimited import SEPARATORS, TextGrid, Written, join, quote
from misspa_dask._data.tables.body import Body
from misspa_dask._data.tables.grid import TEXT, flags
from misspa_dask._data.tables.known_layouts import CDT, GCT, GEO, PCL
from misspa_dask._data.tables.layout import PLAIN
from misspa_dask._data.tables.numbers import spell
from misspa_dask._data.tables.outputs import Bands, write_files
from misspa_dask._data.tables.table import Table

_ADDED_AT_ONCE = 2**16


class TextDocument(Document):
    takes_rows = True

    def __init__(self, source: InputFile, options: ReadOptions) -> None:
        self._input = source
        file = text_file.examine(source.local, source.name, options.encoding)
        self.grid = TextGrid(file, options.separator)
        self.table = Table(self.grid, os.path.basename(source.name), options, source.scratch)
        self.matrices = [self.table.matrix]
        separator = SEPARATORS.get(self.grid.separator, repr(self.grid.separator))
        remarks = [*self.table.remarks(f"{separator}-separated " if self.table.layout.form == PLAIN else "")]
        if file.is_guessed:
            remarks.append(
                f"Read the text as {file.encoding}, not UTF-8. If names look wrong, give --encoding."
            )
        self.remarks = remarks
        self.warnings = self.table.warnings
        self.only_in_own_format = self.table.kept_rows

    def can_write(self, target: str) -> bool:
        """Text stays as it is under any name that does not promise another layout or separator."""
        if (form := named_format(target)) is None:
            return extension(target) in ("", extension(self._input.name))
        if form.name == "txt" or form == self.format:
            return True
        if own := {GEO: "geo", GCT: "gct", PCL: "pcl", CDT: "cdt"}.get(self.table.layout.form):
            return form.name == own
        return self.grid.separator in {"csv": ",;", "tsv": "\t"}.get(form.name, "")

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        transposed = self.table.layout.samples_in == "columns"
        write_files(target, results, [transposed], options, self.scratch, self._rewrite)

    def _rewrite(self, path: Path, results: Sequence[Bands], keeps_observed: bool) -> None:
        table, grid = self.table, self.grid
        self._input.confirm()
        body, done, decimal, ending = Body(grid, table.layout), 0, table.numbers.decimal or ".", ""
        with text_file.create(path, grid.file.encoding, grid.file.has_bom) as file:
            for rows, written in grid.blocks_as_written():
                places = rows.places(body.select(rows), np.flatnonzero(table.layout.data))
                values = results[0].rows(done, done + len(places))
                done += len(places)
                changed, texts, is_word = table.edits(rows, places, values, keeps_observed)
                mask = np.zeros(len(written.cells), bool)
                mask[places[changed]] = True
                if is_word.any():
                    is_word &= _are_quoted(written, places, changed)[np.nonzero(changed)[1]]
                cells = pc.replace_with_mask(written.cells, mask, quote(texts, grid.separator, is_word))
                file.write(join(replace(written, cells=cells), grid.separator))
                ending = ending or written.endings[0].as_py()
            if done < results[0].shape[0]:
                file.write("" if written.endings[-1].as_py() else ending)
                file.writelines(self._added_rows(results[0], done, decimal, ending))
        self._input.confirm()

    def _added_rows(self, result: Bands, start: int, decimal: str, ending: str) -> Iterator[str]:
        """The lines for rows that the matrix has beyond those of the file, as a long table may."""
        layout, matrix, separator = self.table.layout, self.matrices[0], self.grid.separator
        notes = {column: matrix.sample_notes[name] for name, column in self.table.note_columns.items()}
        if layout.label is not None and matrix.samples is not None:
            notes[layout.label] = matrix.samples
        for top in range(start, result.shape[0], _ADDED_AT_ONCE):
            stop = min(top + _ADDED_AT_ONCE, result.shape[0])
            values = iter(result.rows(top, stop).T)
            columns = [
                spell(next(values), decimal, "NA")
                if is_data
                else pa.array(list(notes[column][top:stop]) if column in notes else [""] * (stop - top), TEXT)
                for column, is_data in enumerate(layout.data)
            ]
            cells = (quote(cells.fill_null(""), separator) for cells in columns)
            lines = pc.binary_join_element_wise(*cells, pa.scalar(separator, TEXT))
            yield ending.join(lines.to_pylist()) + ending


def _are_quoted(written: Written, places: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """Whether each column has all its words in quotes, as R writes them, so that a fill should too."""
    kept, is_quoted = ~changed, flags(pc.starts_with(written.cells, '"'))[places]
    return kept.any(axis=0) & (is_quoted | changed).all(axis=0)
