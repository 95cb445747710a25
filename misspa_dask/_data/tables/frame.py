"""A labelled matrix from any format, laid out as a new table."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from misspa_dask._data.document import Document, Filled, LabelledMatrix, WriteOptions
from misspa_dask._data.label_text import text_of
from misspa_dask._data.tables.arrangement import Arrangement
from misspa_dask._data.tables.grid import TEXT
from misspa_dask._data.tables.numbers import spell
from misspa_dask._data.tables.outputs import Bands, write_files
from misspa_dask._kinds.description import Levels
from misspa_dask._storage.location import redact
from misspa_dask._warning import warn
from misspa_dask._wording import listed

logger = logging.getLogger("misspa_dask")


@dataclass
class Frame:
    samples_in: str
    names: list[str]
    """The headings of the matrix's columns."""
    notes: list[tuple[str, np.ndarray]]
    """The heading and the cells of each column beside the matrix, in their order."""
    positions: list[int]
    """Where each of the `notes` stands among all the columns."""
    label: int | None = 0
    """Which of the `notes` names the rows."""
    note_rows: dict[str, np.ndarray] = field(default_factory=dict)
    has_header: bool = True
    above: list[list[str]] = field(default_factory=list)
    beneath: list[list[str]] = field(default_factory=list)
    gap: str = ""
    levels: Mapping[int, Levels] = field(default_factory=dict)
    """The matrix's columns that hold codes."""
    states_orientation: bool = True
    """Whether the file will tell its reader where the samples lie."""
    is_stacked: bool = False
    """Whether the rows come several times over. The first note then has a cell for each time."""

    def beside(self, rows: slice) -> list[np.ndarray]:
        """The cells of each of the `notes` in some rows."""
        if not self.is_stacked:
            return [cells[rows] for _, cells in self.notes]
        times, *others = (cells for _, cells in self.notes)
        time, row = np.divmod(np.arange(rows.start, rows.stop), len(others[0]))
        return [times[time], *(cells[row] for cells in others)]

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
            yield np.array([*corner, *label_cells(cells).to_pylist()], object)[order].tolist()


def label_cells(labels: np.ndarray) -> pa.Array:
    if labels.dtype.kind in "iuf":
        return spell(labels.astype(labels.dtype.newbyteorder("=")))
    if labels.dtype.kind == "M":
        return pa.array(
            np.where(np.isnat(labels), "", np.datetime_as_string(labels, unit="auto")).tolist(), TEXT
        )
    return pa.array(list(map(text_of, labels)), TEXT)


@dataclass
class LabelledAxis:
    kind: str
    size: int
    labels: np.ndarray | None
    notes: dict[str, np.ndarray]

    def names(self) -> np.ndarray:
        if self.labels is not None:
            return self.labels
        return np.array([f"{self.kind}_{index + 1}" for index in range(self.size)], object)

    def take(self, *names: str) -> np.ndarray | None:
        """Remove and return the first annotation that has one of these names, in any case."""
        found = [own for name in names for own in self.notes if own.lower() == name.lower()]
        return self.notes.pop(found[0]) if found else None


def axes_of(matrix: LabelledMatrix) -> tuple[LabelledAxis, LabelledAxis]:
    arrangement = Arrangement.of(matrix)
    known = [*arrangement.note_positions, *arrangement.note_rows]
    # Zarr and NetCDF take no slash in a name, and number one that a dimension or the matrix has.
    originals = {name.replace("/", "_") + number: name for number in ("_2", "") for name in known}

    def axis(
        kind: str, size: int, labels: np.ndarray | None, notes: Mapping[str, np.ndarray]
    ) -> LabelledAxis:
        kept = {name: np.asarray(cells) for name, cells in notes.items()}
        if labels is not None:
            labels = np.asarray(labels)
            # A coordinate is listed among the annotations of its own dimension.
            kept = {
                name: cells
                for name, cells in kept.items()
                if (name in known and name != kind) or not _are_same(cells, labels)
            }
        return LabelledAxis(
            kind, size, labels, {originals.get(name, name): cells for name, cells in kept.items()}
        )

    samples, features = matrix.values.shape
    return (
        axis("sample", samples, matrix.samples, matrix.sample_notes),
        axis("feature", features, matrix.features, matrix.feature_notes),
    )


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.dtype == second.dtype and np.array_equal(first, second)


def warn_of_loss(names: list[str], form: str) -> None:
    if names:
        warn(
            f"{form} has no place for the annotations {listed(names)}, so they are left out. "
            "Zarr, h5ad and GCT keep them."
        )


def new_frame(samples_in: str, columns: LabelledAxis, notes: list[tuple[str, np.ndarray]]) -> Frame:
    return Frame(samples_in, label_cells(columns.names()).to_pylist(), notes, list(range(len(notes))))


def plain_frame(matrix: LabelledMatrix, has_note_rows: bool = True) -> Frame:
    """Lay the matrix out as the table that it came from lay, or else with its samples in rows."""
    arrangement = Arrangement.of(matrix)
    rows, columns = axes_of(matrix)[:: -1 if arrangement.samples_in == "columns" else 1]
    placed = [(arrangement.note_positions.get(name, 0), name, cells) for name, cells in rows.notes.items()]
    if rows.labels is not None:
        heading = rows.kind if arrangement.label is None else arrangement.label
        placed.insert(0, (arrangement.label_position, heading, rows.labels))
    ranks = sorted(range(len(placed)), key=lambda index: placed[index][0])
    frame = new_frame(arrangement.samples_in, columns, [placed[index][1:] for index in ranks])
    frame.label = None if rows.labels is None else ranks.index(0)
    for rank, index in enumerate(ranks):
        earliest = frame.positions[rank - 1] + 1 if rank else 0
        frame.positions[rank] = min(max(placed[index][0], earliest), columns.size + rank)
    # Other rows beneath the header would be taken for values by whatever reads the table next.
    wanted = arrangement.note_rows if has_note_rows else []
    frame.note_rows = {name: columns.notes.pop(name) for name in wanted if name in columns.notes}
    frame.levels, frame.states_orientation = matrix.levels or {}, not has_note_rows
    frame.has_header = columns.labels is not None or bool(placed)
    frame.gap = "" if placed else "NaN"  # a sample with no value must not look like an empty row
    warn_of_loss(list(columns.notes), "A plain table")
    return frame


FrameWriter = Callable[[Path, dict[str, Frame], Sequence[Bands]], None]
"""Makes one file, from a frame and a result for each matrix."""


def write_frames(
    lay_out: Callable[[LabelledMatrix], Frame],
    write: FrameWriter,
    document: Document,
    target: str,
    results: Sequence[Filled],
    options: WriteOptions,
    wrap: Callable[[FrameWriter], FrameWriter] = lambda write: write,
) -> None:
    """Convert a document to tables."""
    frames = {matrix.name: lay_out(matrix) for matrix in document.matrices}

    def write_file(path: Path, bands: Sequence[Bands], keeps_observed: bool) -> None:
        # Standard errors and masks are numbers in every column.
        own = {name: frame if keeps_observed else replace(frame, levels={}) for name, frame in frames.items()}
        wrap(write)(path, own, bands)

    transposed = [frame.samples_in == "columns" for frame in frames.values()]
    write_files(target, results, transposed, options, document.scratch, write_file)
    if transposed[0] and not next(iter(frames.values())).states_orientation:
        logger.info("The samples of %s lie in columns: read it with --samples-in columns.", redact(target))
