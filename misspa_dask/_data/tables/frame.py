"""A labelled matrix from any format, laid out as a new table."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.formats.text import text_file
from misspa_dask._data.formats.text.delimited import Written, join, quote
from misspa_dask._data.label_text import text_of
from misspa_dask._data.tables import formulas
from misspa_dask._data.tables.arrangement import Arrangement
from misspa_dask._data.tables.grid import TEXT
from misspa_dask._data.tables.known_layouts import GEO_BEGIN, GEO_END
from misspa_dask._data.tables.numbers import spell
from misspa_dask._data.tables.outputs import Bands
from misspa_dask._errors import MisspaWarning
from misspa_dask._kinds.levels import Levels
from misspa_dask._wording import listed

Notes = dict[str, np.ndarray]


@dataclass
class Frame:
    samples_in: str
    names: list[str]
    """Of the matrix's columns."""
    notes: list[tuple[str, np.ndarray]]
    """The other columns, in their order."""
    positions: list[int]
    """Where those stand among all the columns."""
    label: int | None = 0
    """Which of them names the rows."""
    note_rows: Notes = field(default_factory=dict)
    has_header: bool = True
    above: list[list[str]] = field(default_factory=list)
    beneath: list[list[str]] = field(default_factory=list)
    gap: str = ""
    levels: Mapping[int, Levels] = field(default_factory=dict)
    """The matrix's columns that hold codes."""

    def of_output(self, keeps_observed: bool) -> "Frame":
        """Standard errors and masks are numbers in every column."""
        return self if keeps_observed else replace(self, levels={})

    def spell(self, values: np.ndarray) -> pa.Array:
        """The text of some rows of the matrix, row by row."""
        texts = spell(values, gap=self.gap)
        if not self.levels:
            return texts
        places, count = np.arange(values.size).reshape(values.shape), len(texts)
        for at, levels in self.levels.items():
            places[:, at] = np.where(
                np.isnan(values[:, at]), places[:, at], count + values[:, at].astype(np.float64)
            )
            count += len(levels.labels)
        labels = [label for levels in self.levels.values() for label in levels.labels]
        return pa.concat_arrays([texts, pa.array(labels, TEXT)]).take(places.ravel())

    def order(self) -> np.ndarray:
        """For each column of the table, its place among the notes followed by the matrix's columns."""
        count = len(self.notes)
        is_note = np.zeros(count + len(self.names), bool)
        is_note[self.positions] = True
        order = np.empty(len(is_note), np.int64)
        order[is_note], order[~is_note] = np.arange(count), np.arange(count, len(order))
        return order

    def top(self) -> Iterator[list[str]]:
        """Yield the rows that stand above the matrix."""
        order = self.order()
        yield from self.above
        if self.has_header:
            yield np.array([*(name for name, _ in self.notes), *self.names], object)[order].tolist()
        for name, cells in self.note_rows.items():
            corner = [name if index == 0 else "" for index in range(len(self.notes))]
            yield np.array([*corner, *as_text(cells).to_pylist()], object)[order].tolist()


def as_text(labels: np.ndarray) -> pa.Array:
    if labels.dtype.kind in "iuf":
        return spell(labels.astype(labels.dtype.newbyteorder("=")))
    if labels.dtype.kind == "M":
        return pa.array(
            np.where(np.isnat(labels), "", np.datetime_as_string(labels, unit="auto")).tolist(), TEXT
        )
    return pa.array(list(map(text_of, labels)), TEXT)


@dataclass
class _Axis:
    kind: str
    size: int
    labels: np.ndarray | None
    notes: Notes

    def names(self) -> np.ndarray:
        if self.labels is not None:
            return self.labels
        return np.array([f"{self.kind}_{index + 1}" for index in range(self.size)], object)

    def take(self, *names: str) -> np.ndarray | None:
        """Remove and return the first annotation that has one of these names, in any case."""
        found = [own for name in names for own in self.notes if own.lower() == name.lower()]
        return self.notes.pop(found[0]) if found else None


def _axes(matrix: LabelledMatrix) -> tuple[_Axis, _Axis]:
    arrangement = Arrangement.of(matrix)
    known = [*arrangement.note_positions, *arrangement.note_rows]
    # Zarr and NetCDF take no slash in a name, and number one that a dimension or the matrix has.
    originals = {name.replace("/", "_") + number: name for number in ("_2", "") for name in known}

    def axis(kind: str, size: int, labels: np.ndarray | None, notes: Mapping[str, np.ndarray]) -> _Axis:
        kept = {name: np.asarray(cells) for name, cells in notes.items()}
        if labels is not None:
            labels = np.asarray(labels)
            # A coordinate is listed among the annotations of its own dimension.
            kept = {
                name: cells
                for name, cells in kept.items()
                if (name in known and name != kind) or not _are_same(cells, labels)
            }
        return _Axis(kind, size, labels, {originals.get(name, name): cells for name, cells in kept.items()})

    samples, features = matrix.values.shape
    return (
        axis("sample", samples, matrix.samples, matrix.sample_notes),
        axis("feature", features, matrix.features, matrix.feature_notes),
    )


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.dtype == second.dtype and np.array_equal(first, second)


def _warn_of_loss(names: list[str], form: str) -> None:
    if names:
        warnings.warn(
            f"{form} has no place for the annotations {listed(names)}, so they are left out. "
            "Zarr, h5ad and GCT keep them.",
            MisspaWarning,
            stacklevel=2,
        )


def _frame(samples_in: str, columns: _Axis, notes: list[tuple[str, np.ndarray]]) -> Frame:
    return Frame(samples_in, as_text(columns.names()).to_pylist(), notes, list(range(len(notes))))


def frame_for(form: str, matrix: LabelledMatrix) -> Frame:
    if form in ("pcl", "cdt"):
        return _cluster_frame(matrix, form == "cdt")
    if form in ("gct", "geo"):
        return _gct_frame(matrix) if form == "gct" else _geo_frame(matrix)
    return _plain_frame(matrix, has_note_rows=form != "parquet")


def _plain_frame(matrix: LabelledMatrix, has_note_rows: bool) -> Frame:
    """Lay the matrix out as the table that it came from lay, or else with its samples in rows."""
    arrangement = Arrangement.of(matrix)
    rows, columns = _axes(matrix)[:: -1 if arrangement.samples_in == "columns" else 1]
    placed = [(arrangement.note_positions.get(name, 0), name, cells) for name, cells in rows.notes.items()]
    if rows.labels is not None:
        heading = rows.kind if arrangement.label is None else arrangement.label
        placed.insert(0, (arrangement.label_position, heading, rows.labels))
    ranks = sorted(range(len(placed)), key=lambda index: placed[index][0])
    frame = _frame(arrangement.samples_in, columns, [placed[index][1:] for index in ranks])
    frame.label = None if rows.labels is None else ranks.index(0)
    for rank, index in enumerate(ranks):
        earliest = frame.positions[rank - 1] + 1 if rank else 0
        frame.positions[rank] = min(max(placed[index][0], earliest), columns.size + rank)
    # Other rows beneath the header would be taken for values by whatever reads the table next.
    wanted = arrangement.note_rows if has_note_rows else []
    frame.note_rows = {name: columns.notes.pop(name) for name in wanted if name in columns.notes}
    frame.levels = matrix.levels or {}
    frame.has_header = columns.labels is not None or bool(placed)
    frame.gap = "" if placed else "NaN"  # a sample with no value must not look like an empty row
    _warn_of_loss(list(columns.notes), "A plain table")
    return frame


def _gct_frame(matrix: LabelledMatrix) -> Frame:
    samples, features = _axes(matrix)
    is_old = not samples.notes and list(features.notes) == ["Description"]
    frame = _frame(
        "columns", samples, [("Name" if is_old else "id", features.names()), *features.notes.items()]
    )
    counts = [features.size, samples.size, *([] if is_old else [len(features.notes), len(samples.notes)])]
    frame.above = [["#1.2" if is_old else "#1.3"], [str(count) for count in counts]]
    frame.note_rows = samples.notes
    return frame


def _cluster_frame(matrix: LabelledMatrix, is_cdt: bool) -> Frame:
    samples, features = _axes(matrix)

    def taken(axis: _Axis, default: np.ndarray, *names: str) -> np.ndarray:
        return default if (cells := axis.take(*names)) is None else cells

    def numbered(word: str, axis: _Axis) -> np.ndarray:
        return np.array([f"{word}{index}X" for index in range(axis.size)], object)

    notes = [
        ("UID", features.names()),
        ("NAME", taken(features, features.names(), "NAME", "Description")),
        ("GWEIGHT", taken(features, np.ones(features.size), "GWEIGHT")),
    ]
    note_rows = {"EWEIGHT": taken(samples, np.ones(samples.size), "EWEIGHT")}
    if is_cdt:
        notes.insert(0, ("GID", taken(features, numbered("GENE", features), "GID")))
        note_rows = {"AID": taken(samples, numbered("ARRY", samples), "AID"), **note_rows}
    frame = _frame("columns", samples, notes)
    frame.note_rows = note_rows
    _warn_of_loss([*features.notes, *samples.notes], "A CDT file" if is_cdt else "A PCL file")
    return frame


def _geo_frame(matrix: LabelledMatrix) -> Frame:
    samples, features = _axes(matrix)
    frame = _frame("columns", samples, [("ID_REF", features.names())])
    title = samples.take("title")
    notes = {"title": samples.names() if title is None else title, **samples.notes}
    frame.above = [["!Series_title", matrix.name]]
    frame.above += [[f"!Sample_{name}", *as_text(cells).to_pylist()] for name, cells in notes.items()]
    frame.above.append([GEO_BEGIN])
    frame.beneath = [[GEO_END]]
    _warn_of_loss(list(features.notes), "A GEO series matrix")
    return frame


def write_text(path: Path, frame: Frame, result: Bands, separator: str) -> None:
    def lines(cells: pa.Array, count: int) -> str:
        offsets = np.arange(count + 1) * (len(cells) // count)
        return join(Written(cells, offsets, pa.array(["\n"] * count, TEXT)), separator)

    order, width = frame.order(), len(frame.names)
    labels = [*frame.top(), *(levels.labels for levels in frame.levels.values())]
    noted = (as_text(cells) for _, cells in frame.notes if cells.dtype.kind in "OUST")
    formulas.warn_of_formulas(chain((pa.array(row, TEXT) for row in labels), noted))
    with text_file.create(path) as file:
        file.writelines(lines(quote(pa.array(row, TEXT), separator), 1) for row in frame.top())
        for rows, values in result.all():
            count = len(values)
            notes = [quote(as_text(cells[rows]), separator) for _, cells in frame.notes]
            places = np.hstack(
                [
                    np.arange(count * len(notes)).reshape(len(notes), count).T,
                    np.arange(count * width).reshape(count, width) + count * len(notes),
                ]
            )
            texts = frame.spell(values)
            cells = pa.concat_arrays([*notes, quote(texts, separator) if frame.levels else texts])
            file.write(lines(cells.take(places[:, order].ravel()), count))
        file.writelines(lines(pa.array(row, TEXT), 1) for row in frame.beneath)
