"""A new text table, for a matrix from another format: plain, or laid out as GCT, PCL, CDT or GEO."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.formats.text import text_file
from misspa_dask._data.formats.text.delimited import Written, join, quote
from misspa_dask._data.formats.text.formulas import warn_of_formulas
from misspa_dask._data.tables.frame import (
    Frame,
    LabelledAxis,
    axes_of,
    label_cells,
    new_frame,
    plain_frame,
    warn_of_loss,
    write_frames,
)
from misspa_dask._data.tables.grid import TEXT
from misspa_dask._data.tables.known_layouts import GEO_BEGIN, GEO_END
from misspa_dask._data.tables.outputs import Bands


def _gct_frame(matrix: LabelledMatrix) -> Frame:
    samples, features = axes_of(matrix)
    is_old = not samples.notes and list(features.notes) == ["Description"]
    frame = new_frame(
        "columns", samples, [("Name" if is_old else "id", features.names()), *features.notes.items()]
    )
    counts = [features.size, samples.size, *([] if is_old else [len(features.notes), len(samples.notes)])]
    frame.above = [["#1.2" if is_old else "#1.3"], [str(count) for count in counts]]
    frame.note_rows = samples.notes
    return frame


def _cluster_frame(matrix: LabelledMatrix, is_cdt: bool) -> Frame:
    samples, features = axes_of(matrix)

    def taken(axis: LabelledAxis, default: np.ndarray, *names: str) -> np.ndarray:
        return default if (cells := axis.take(*names)) is None else cells

    def numbered(word: str, axis: LabelledAxis) -> np.ndarray:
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
    frame = new_frame("columns", samples, notes)
    frame.note_rows = note_rows
    warn_of_loss([*features.notes, *samples.notes], "A CDT file" if is_cdt else "A PCL file")
    return frame


def _geo_frame(matrix: LabelledMatrix) -> Frame:
    samples, features = axes_of(matrix)
    frame = new_frame("columns", samples, [("ID_REF", features.names())])
    title = samples.take("title")
    notes = {"title": samples.names() if title is None else title, **samples.notes}
    frame.above = [["!Series_title", matrix.name]]
    frame.above += [[f"!Sample_{name}", *label_cells(cells).to_pylist()] for name, cells in notes.items()]
    frame.above.append([GEO_BEGIN])
    frame.beneath = [[GEO_END]]
    warn_of_loss(list(features.notes), "A GEO series matrix")
    return frame


def _write(path: Path, frames: dict[str, Frame], results: Sequence[Bands], separator: str = "\t") -> None:
    (frame,), (result,) = frames.values(), results

    def lines(cells: pa.Array, count: int) -> str:
        offsets = np.arange(count + 1) * (len(cells) // count)
        return join(Written(cells, offsets, pa.array(["\n"] * count, TEXT)), separator)

    order, width = frame.order(), len(frame.names)
    labels = [*frame.top(), *(levels.labels for levels in frame.levels.values())]
    noted = (label_cells(cells) for _, cells in frame.notes if cells.dtype.kind in "OUST")
    warn_of_formulas(chain((pa.array(row, TEXT) for row in labels), noted))
    with text_file.create(path) as file:
        file.writelines(lines(quote(pa.array(row, TEXT), separator), 1) for row in frame.top())
        for rows, values in result.all():
            count = len(values)
            notes = [quote(label_cells(cells), separator) for cells in frame.beside(rows)]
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


write_csv = partial(write_frames, plain_frame, partial(_write, separator=","))
write_tsv = partial(write_frames, plain_frame, _write)
write_gct = partial(write_frames, _gct_frame, _write)
write_geo = partial(write_frames, _geo_frame, _write)
write_pcl = partial(write_frames, partial(_cluster_frame, is_cdt=False), _write)
write_cdt = partial(write_frames, partial(_cluster_frame, is_cdt=True), _write)
