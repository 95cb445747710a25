"""A file of SPSS, Stata or SAS, which is copied to Parquet in chunks and then read as that is."""

import copy
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from misspa_dask._codebook.book import NO_MARKS
from misspa_dask._data.document import ReadOptions
from misspa_dask._data.formats.opening import InputFile
from misspa_dask._data.formats.parquet.document import ParquetDocument
from misspa_dask._data.formats.registry import named_format
from misspa_dask._data.formats.statistical.output import check_memory, write_table
from misspa_dask._data.formats.statistical.programs import SAS
from misspa_dask._data.formats.statistical.reading import StoredTable
from misspa_dask._data.levels.choice import MOST_LEVELS
from misspa_dask._data.tables.layout import choose_columns, identifiers
from misspa_dask._data.tables.outputs import Bands
from misspa_dask._warning import warn
from misspa_dask._wording import listed

_CODES = (
    "The missing codes that it declares are gaps in {}. Where one means that the question did not apply, "
    "give the column only_if in a codebook."
)


class StatisticalDocument(ParquetDocument):
    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        form = named_format(file.name)
        assert form is not None
        self._file, self._stored = file, StoredTable(file.local, file.name, form.name, options.encoding)
        self._kind = f"a table of {self._stored.program.name}"
        staged = copy.copy(file)
        staged.local = file.scratch.new_path("table.parquet")
        self._labelled = self._levels_among(self._stage(staged.local, options), options)
        super().__init__(staged, replace(options, categorical=options.categorical.including(self._labelled)))
        declared = {name: self._stored.declared(name) for name in self._stored.is_text}
        self.matrices = [replace(self.matrices[0], declared=declared)]
        marks = options.codebook.marks
        coded = [name for name, own in declared.items() if own.missing and NO_MARKS not in marks(name).texts]
        found = {_CODES: coded, "Every value has a label, and so is a level, in {}.": self._labelled}
        self.remarks = [*self.remarks, *(text.format(listed(own)) for text, own in found.items() if own)]

    def _stage(self, path: Path, options: ReadOptions) -> list[str]:
        """Write the copy, with null for each gap. Return the columns of numbers that all have a label."""
        stored, meta, done = self._stored, self._stored.meta, 0
        units = {name: stored.program.unit(form) for name, form in meta.original_variable_types.items()}
        seen = {
            name: set[float]()
            for name in meta.variable_value_labels
            if not (stored.is_text[name] or units[name])
        }
        self._starts_whole, self._text_bytes = True, 0

        def staged(name: str, cells: np.ndarray) -> pa.Array:
            is_code = stored.is_code(name, cells) & (NO_MARKS not in options.codebook.marks(name).texts)
            if stored.is_text[name]:
                texts = pa.array(cells, pa.large_string(), mask=is_code)
                self._text_bytes += texts.nbytes
                return texts
            cells = np.where(is_code, np.nan, cells)
            if unit := units[name]:
                return stored.program.as_times(cells, unit)
            if name in seen:
                seen[name].update(np.unique(cells[~np.isnan(cells)]).tolist())
                if len(seen[name]) > MOST_LEVELS or not seen[name] <= meta.variable_value_labels[name].keys():
                    del seen[name]
            if name == meta.column_names[0]:
                self._starts_whole &= not (np.floor(cells) < cells).any()
            numbers = pa.array(cells, from_pandas=True)
            return numbers.cast(pa.int64()) if "int" in meta.readstat_variable_types[name] else numbers

        with ExitStack() as cleanup:
            for chunk in stored.chunks():
                table = pa.table({name: staged(name, cells) for name, cells in chunk.items()})
                if not done:
                    writer = cleanup.enter_context(pq.ParquetWriter(path, table.schema, use_dictionary=False))
                elif meta.number_rows:
                    options.progress("reading", done + len(table), meta.number_rows)
                writer.write_table(table)
                done += len(table)
        return [name for name, values in seen.items() if values]

    def _levels_among(self, labelled: list[str], options: ReadOptions) -> list[str]:
        """Those that would otherwise be filled as numbers, unless a fit or an option has settled it."""
        if options.fitted_features or options.long or options.genotypes or options.samples_in == "columns":
            return []
        names = self._stored.meta.column_names
        chosen = choose_columns(names, ~identifiers(names, 0, "rows"), options, self._file.name)
        free = set(np.array(names)[chosen]) - options.categorical.numbers
        return [name for name in labelled if name in free and not options.codebook.kind(name)]

    def _categories(self) -> dict[str, Any]:
        measures = self._stored.meta.variable_measure
        return {name: {"ordered": measures[name] in ("ordinal", "scale")} for name in self._labelled}

    def can_write(self, target: str) -> bool:
        """SAS's own files go to its transport files, which hold all that they declare."""
        form = named_format(target)
        return super().can_write(target) or bool(
            self._stored.program is SAS and form and form.name == "xport"
        )

    def check_writable(self, target: str) -> None:
        is_text = list(self._stored.is_text.values())
        check_memory(target, self._parts.length, len(is_text), sum(is_text), self._text_bytes)

    def _rewrite(self, path: Path, results: Sequence[Bands], keeps_observed: bool) -> None:
        self._file.confirm()
        stored, meta, length = self._stored, copy.deepcopy(self._stored.meta), self._parts.length
        columns = {name: np.empty(length, object if text else float) for name, text in stored.is_text.items()}
        start = 0
        for chunk in stored.chunks():
            for name, cells in chunk.items():
                columns[name][start : start + len(cells)] = cells
            start += len(cells)
        data = {column: meta.column_names[column] for column in np.flatnonzero(self._data).tolist()}
        for name in () if keeps_observed else data.values():
            columns[name], meta.readstat_variable_types[name] = np.full(length, np.nan), "double"
            meta.original_variable_types[name], meta.variable_measure[name] = None, "scale"
            meta.variable_value_labels[name], meta.missing_ranges[name] = {}, []
        hidden: dict[str, None] = {}
        for rows, values in results[0].all():
            for (column, name), own in zip(data.items(), values.T, strict=True):
                is_known = ~np.isnan(own)
                own = own[is_known]
                if keeps_observed and column in self._coded:
                    own = self._coded[column].decode(own).to_numpy(zero_copy_only=False)
                if (
                    keeps_observed
                    and (stored.is_code(name, own) & (own != columns[name][rows][is_known])).any()
                ):
                    hidden[name] = None
                columns[name][rows][is_known] = own
        for name, width in stored.padded_widths().items():  # the library goes by the longest text
            if columns[name].dtype == object:
                columns[name][0] += " " * (width - len(columns[name][0].encode()))
        if hidden:
            warn(
                f"Some fills of {listed(hidden)} lie among the missing codes, so SPSS will take them for "
                "gaps. Keep them out with --min-value or --max-value."
            )
        write_table(path, columns, meta)
