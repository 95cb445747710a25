"""A text table, written back with nothing changed but its filled cells."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from misspa_dask._data.document import Document, Filled, ReadOptions, WriteOptions
from misspa_dask._data.tables import text_file
from misspa_dask._data.tables.body import Body
from misspa_dask._data.tables.delimited import SEPARATORS, TextGrid, join, quote
from misspa_dask._data.tables.layout import PLAIN
from misspa_dask._data.tables.numbers import spell
from misspa_dask._data.tables.outputs import Bands, Unchanged, write_files
from misspa_dask._data.tables.scratch import Scratch, local_file
from misspa_dask._data.tables.table import Table
from misspa_dask._storage.location import redact


class TextDocument(Document):
    def __init__(self, path: str, options: ReadOptions, scratch: Scratch) -> None:
        self._scratch, self.name = scratch, redact(path)
        local = local_file(path, options, scratch)
        self._input = Unchanged(local, self.name)
        file = text_file.examine(local, self.name, options.encoding)
        self.grid = TextGrid(file, options.separator)
        self.table = Table(self.grid, os.path.basename(self.name), options, scratch)
        self.matrices = [self.table.matrix]
        separator = SEPARATORS.get(self.grid.separator, repr(self.grid.separator))
        remarks = [*self.table.remarks(f"{separator}-separated " if self.table.layout.form == PLAIN else "")]
        if file.is_guessed:
            remarks.append(
                f"Read the text as {file.encoding}, not UTF-8. If names look wrong, give --encoding."
            )
        self.remarks = remarks

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        transposed = self.table.layout.samples_in == "columns"
        write_files(target, results, [transposed], options, self.scratch, self._rewrite)

    def _rewrite(self, path: Path, results: Sequence[Bands], keeps_observed: bool) -> None:
        table, grid = self.table, self.grid
        self._input.confirm()
        body, done = Body(grid, table.layout), 0
        with text_file.create(path, grid.file.encoding, grid.file.has_bom) as file:
            for rows, written in grid.blocks_as_written():
                places = table.locate(rows, body)
                values = results[0].rows(done, done + len(places))
                done += len(places)
                changed = table.changes(rows, places, values, keeps_observed)
                mask = np.zeros(len(written.cells), bool)
                mask[places[changed]] = True
                texts = quote(spell(values[changed], table.numbers.decimal or ".", "NA"), grid.separator)
                cells = pc.replace_with_mask(written.cells, mask, texts)
                file.write(join(replace(written, cells=cells), grid.separator))
        self._input.confirm()

    def close(self) -> None:
        self._scratch.close()
