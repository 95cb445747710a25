"""A new file of SPSS, Stata or SAS, for a matrix from another format."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from misspa_dask._codebook.spelling import meaning
from misspa_dask._data.declared import Declared
from misspa_dask._data.document import Document, Filled, LabelledMatrix, WriteOptions
from misspa_dask._data.formats.statistical.output import INSTEAD, check_memory, write_table
from misspa_dask._data.formats.statistical.programs import STATA, library, program_of
from misspa_dask._data.formats.statistical.tags import tags_of
from misspa_dask._data.levels.codec import Codec
from misspa_dask._data.levels.labels import typed
from misspa_dask._data.tables.arrangement import Arrangement
from misspa_dask._data.tables.frame import Frame, label_cells, plain_frame, write_frames
from misspa_dask._data.tables.outputs import Bands
from misspa_dask._errors import MisspaError
from misspa_dask._warning import warn
from misspa_dask._wording import listed


def check_fits(document: Document, target: str) -> None:
    library()
    (matrix,) = document.matrices
    (rows, columns), notes = matrix.values.shape, matrix.sample_notes
    if Arrangement.of(matrix).samples_in == "columns":
        rows, columns, notes = columns, rows, matrix.feature_notes
    check_memory(target, rows, columns + len(notes) + 1, len(notes) + 1)
    if (most := {"Stata": 120_000, "SAS": 9_999}.get(program_of(target).name, np.inf)) < columns + len(
        notes
    ) + 1:
        raise MisspaError(f"{target} can hold {most:,} variables, and the table has more. {INSTEAD}")


def _convert(
    declared: Mapping[str, Declared], path: Path, frames: dict[str, Frame], results: Sequence[Bands]
) -> None:
    (frame,), (result,), program = frames.values(), results, program_of(path.name)
    values = np.empty(result.shape, order="F")
    for rows, band in result.all():
        values[rows] = band
    data = list(values.T)
    for at, levels in frame.levels.items():
        own = typed(levels)
        is_words = own.dtype == object
        data[at] = Codec(levels, own if is_words else own.astype(float)).decode(
            data[at], "" if is_words else np.nan
        )
    table = [*frame.notes, *zip(frame.names, data, strict=True)]
    table = [table[index] for index in frame.order()]
    meta, columns, unlabelled = library().metadata_container(), {}, list[str]()
    for name, (title, cells) in zip(program.legal_names([title for title, _ in table]), table, strict=True):
        said = declared.get(title, Declared())
        meta.column_names_to_labels[name] = said.label or (title if title != name else None)
        if cells.dtype.kind in "mM":
            cells, meta.original_variable_types[name] = program.from_times(cells)
        if cells.dtype.kind in "biu" and np.abs(cells.astype(float)).max() < 2**53:
            cells, meta.readstat_variable_types[name] = cells.astype(float), "int32"
        labels: dict[Any, str] = dict(said.value_labels)
        if cells.dtype.kind == "f":
            cells = cells.astype(float, copy=False)
            columns[name] = np.where(np.isnan(cells), np.nan, cells) if tags_of(cells).any() else cells
            labels = {key: text for code, text in labels.items() if isinstance(key := meaning(code), float)}
        else:
            columns[name] = np.array(label_cells(cells).to_pylist(), object)
            if any("\0" in text for text in columns[name]):
                raise MisspaError(f"{program.name} would end a text of {title!r} at its NUL. {INSTEAD}")
        if program is STATA:
            whole = {int(key): text for key, text in labels.items() if isinstance(key, float) and not key % 1}
            unlabelled, labels = unlabelled + [title] * (len(whole) < len(labels)), whole
        meta.variable_value_labels[name] = labels
    if unlabelled:
        warn(f"Stata labels only whole numbers, so value labels of {listed(unlabelled)} are left out.")
    write_table(path, columns, meta)


def write_statistical(
    document: Document, target: str, results: Sequence[Filled], options: WriteOptions
) -> None:
    def lay_out(matrix: LabelledMatrix) -> Frame:
        return replace(plain_frame(matrix, has_note_rows=False), states_orientation=False)

    write_frames(
        lay_out, partial(_convert, document.matrices[0].declared), document, target, results, options
    )
