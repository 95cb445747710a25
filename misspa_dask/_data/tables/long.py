"""A long table as a matrix of samples by features, and the matrix's results as a column again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from misspa_dask._data.document import Document, Filled, LabelledMatrix, ReadOptions
from misspa_dask._data.lazy_notes import LazyNotes
from misspa_dask._data.tables.arrangement import Arrangement, as_labels
from misspa_dask._data.tables.layout import counted, find
from misspa_dask._data.tables.limit_cells import LimitCells
from misspa_dask._data.tables.long_keys import as_arrow, codes_of, first_rows, follows, joint_codes
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells, Source
from misspa_dask._wording import listed, shown

MOST_ROWS, MOST_CELLS = 20_000_000, 50_000_000
"""The most rows of the table and cells of its matrix, both of which are held in memory."""


def check_long(long: Sequence[Any], add_rows: bool) -> None:
    if add_rows and not long:
        raise MisspaError(
            "add_rows (--add-rows) applies to a long table. Name its columns with long (--long)."
        )
    if long and (isinstance(long, str) or len(long) != 3):
        raise MisspaError(
            f"long (--long) takes three columns: the sample, the feature and the value, not {long!r}."
        )


class Pivot:
    """The matrix of a long table, from its column of `values` and its other `columns`."""

    def __init__(
        self, columns: Mapping[str, pa.Array], values: np.ndarray, keys: Sequence[Any], where: str
    ) -> None:
        self._columns, self._where = columns, where
        self._keys = [self._key_names(key) for key in keys[:2]]
        if shared := set(self._keys[0]) & set(self._keys[1]):
            raise MisspaError(
                f"{listed(shared)} cannot name both the samples and the features. Check long (--long)."
            )
        self.codes = samples, features = [self._key_codes(names) for names in self._keys]
        self._firsts = [first_rows(codes) for codes in self.codes]
        self.shape = len(self._firsts[0]), len(self._firsts[1])
        if self.shape[0] * self.shape[1] > MOST_CELLS:
            raise too_large(where, f"makes a matrix of {self.shape[0]:,} x {self.shape[1]:,}")
        self.values = np.full(self.shape, np.nan, values.dtype)
        self.values[samples, features] = values
        self._check_repeats(values)
        self._is_absent = np.ones(self.shape, bool)
        self._is_absent[samples, features] = False
        self.n_absent = int(self._is_absent.sum())
        self.axis_of = {name: axis for name in columns if (axis := self._axis(name)) is not None}
        """The columns that describe a sample (0) or a feature (1)."""

    def _key_names(self, key: Any) -> list[str]:
        names = list(self._columns)
        parts = [str(part) for part in key] if isinstance(key, list | tuple) else [str(key)]
        hits = [find(names, part) if "#" not in part or part in names else [] for part in parts]
        if not all(hits):
            raise MisspaError(
                f"{self._where} has no column {shown(parts[[*map(bool, hits)].index(False)])} beside its "
                "values. "
                f"Give long (--long) the names of the sample's and the feature's among {listed(names, 20)}."
            )
        return [names[at] for own in hits for at in own]

    def _key_codes(self, names: list[str]) -> np.ndarray:
        codes = reduce(joint_codes, (codes_of(self._columns[name]) for name in names))
        for row in first_rows(codes) if len(names) == 1 else ():
            if self._columns[names[0]][int(row)].as_py() in (None, ""):
                raise MisspaError(
                    f"{self._where} has no {shown(names[0])} in row {row + 1:,} of its values. Give that "
                    "row one, or name a column that every row has with long (--long)."
                )
        return codes

    def _check_repeats(self, values: np.ndarray) -> None:
        """Refuse a pair whose rows disagree. They may repeat a value, as a protein's peptides do."""
        kept = self.values[tuple(self.codes)]
        for row in np.flatnonzero((kept != values) & ~(np.isnan(kept) & np.isnan(values)))[:1]:
            sample, feature = (self._labels(axis, np.array([row]))[0] for axis in (0, 1))
            raise MisspaError(
                f"{self._where} has both {values[row]:g} and {kept[row]:g} for the sample "
                f"{shown(str(sample))} and the feature {shown(str(feature))}. In long (--long), add the "
                "column that tells such rows apart to the sample or the feature, after a comma."
            )

    def _axis(self, name: str) -> int | None:
        for axis, names in enumerate(self._keys):
            if name in names:
                return axis
        codes = codes_of(self._columns[name])
        return next((axis for axis in (0, 1) if follows(self.codes[axis], codes)), None)

    def _take(self, name: str, rows: np.ndarray) -> np.ndarray:
        return as_labels(pa.chunked_array([self._columns[name].take(rows)]))

    def _labels(self, axis: int, rows: np.ndarray) -> np.ndarray:
        parts = [self._take(name, rows) for name in self._keys[axis]]
        if len(parts) == 1:
            return parts[0]
        return np.array([", ".join(map(str, own)) for own in zip(*parts, strict=True)], object)

    def matrix(self, name: str = "values") -> LabelledMatrix:
        notes = [
            {
                own: self._take(own, self._firsts[axis])
                for own, its_axis in self.axis_of.items()
                if its_axis == axis and [own] != self._keys[axis]
            }
            for axis in (0, 1)
        ]
        samples, features = (self._labels(axis, self._firsts[axis]) for axis in (0, 1))
        return Arrangement(label=",".join(self._keys[0])).label_matrix(
            name, self.values, (samples, features), (notes[0], notes[1])
        )

    def models(self) -> list[np.ndarray]:
        """For each absent pair, a row that has its sample, and a row that has its feature."""
        return [
            firsts[codes] for firsts, codes in zip(self._firsts, np.nonzero(self._is_absent), strict=True)
        ]

    def column(self, cells: Cells, add_rows: bool) -> np.ndarray:
        """Results for the matrix, as one column. The rows for absent pairs come last."""
        whole = np.asarray(cells)
        own = whole[..., self.codes[0], self.codes[1]]
        return (np.concatenate([own, whole[..., self._is_absent]], axis=-1) if add_rows else own)[..., None]


def too_large(where: str, size: str) -> MisspaError:
    return MisspaError(
        f"{where} {size}, past the limit for a long table of {MOST_ROWS:,} rows and {MOST_CELLS:,} cells. "
        "Check the columns given to long (--long), or store the matrix itself as Parquet or Zarr."
    )


def as_one_column(options: ReadOptions) -> ReadOptions:
    """The options that read a long table's values, and keep all else."""
    if options.columns or options.exclude or options.samples_in == "columns" or options.categorical.choice:
        raise MisspaError(
            "--long names the columns to read, so leave out --columns, --exclude, --samples-in and "
            "--categorical."
        )
    return replace(
        options, columns=(str(options.long[2]),), samples_in="rows", codebook=options.codebook.for_cells()
    )


class LongDocument(Document):
    """The matrix of a table's file that was opened `as_one_column`."""

    def __init__(self, document: Document, options: ReadOptions, where: str) -> None:
        self.table, self.format, self.scratch = document, document.format, document.scratch
        self._column = column = document.matrices[0]
        rows, width = column.values.shape
        if len(document.matrices) > 1 or width > 1:
            raise MisspaError(
                f"--long fills one column of one table, and {where} has several such. Name one."
            )
        if rows > MOST_ROWS:
            raise too_large(where, f"has {rows:,} rows")
        values = (
            column.values.read(slice(None), slice(None))
            if isinstance(column.values, Source)
            else column.values
        )
        self._values = np.asarray(values)[:, 0]
        self._pivot = pivot = Pivot(_sample_columns(column), self._values, options.long, where)
        matrix = pivot.matrix(column.name)
        if options.read_limits:
            stated = LimitCells().limits(matrix.feature_notes, options.decimal, False)
            if column.limits is not None:
                cells = column.limits.cells
                cells = replace(cells, rows=pivot.codes[0][cells.rows], columns=pivot.codes[1][cells.rows])
                stated = replace(stated or column.limits, cells=cells)
            matrix = replace(matrix, limits=stated)
        self.matrices, self.warnings = [matrix], document.warnings
        self.adds_rows = options.add_rows and pivot.n_absent > 0
        shape = f"{counted(pivot.shape[0], 'sample')} and {counted(pivot.shape[1], 'feature')}"
        remarks = [f"Read {where} as a long table: {shape} in {counted(rows, 'row')}."]
        if pivot.n_absent:
            fate = "Rows are added at the end." if self.adds_rows else "--add-rows adds them."
            remarks.append(f"Pairs of sample and feature that have no row: {pivot.n_absent:,}. {fate}")
        self.remarks = remarks

    def unpivoted(self) -> Document:
        """The document as it lies in its file, with any rows that are added."""
        if not self.adds_rows:
            return self.table
        column, pivot = self._column, self._pivot
        models, present = pivot.models(), pa.array(np.arange(len(self._values)))

        def rows(name: str) -> pa.Array:
            is_known = name in pivot.axis_of
            added = (
                pa.array(models[pivot.axis_of[name]]) if is_known else pa.nulls(pivot.n_absent, pa.int64())
            )
            return pa.concat_arrays([present, added])

        cells = {
            name: pa.chunked_array([own.take(rows(name))]) for name, own in _sample_columns(column).items()
        }
        labels = None if column.samples is None else as_labels(cells.pop(_label_name(column)))
        notes = LazyNotes(cells, as_labels)
        matrix = replace(column, values=pivot.column(pivot.values, True), samples=labels, sample_notes=notes)
        return self.table.with_matrices([matrix])

    def results(self, result: Filled) -> Filled:
        fields = vars(result).values()
        values, *others = (None if own is None else self._pivot.column(own, self.adds_rows) for own in fields)
        assert values is not None
        return Filled(values, *others)

    def can_write(self, target: str) -> bool:
        return self.table.can_write(target) and (self.table.takes_rows or not self.adds_rows)


def _label_name(matrix: LabelledMatrix) -> str:
    return Arrangement.of(matrix).label or "column 1"


def _sample_columns(matrix: LabelledMatrix) -> LazyNotes:
    """The labels and annotations of a matrix's samples, as Arrow arrays."""
    labels = {} if matrix.samples is None else {_label_name(matrix): matrix.samples}
    return LazyNotes(
        {**labels, **getattr(matrix.sample_notes, "stored", matrix.sample_notes), **labels}, as_arrow
    )
