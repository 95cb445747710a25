"""Writing Parquet a band of rows at a time, and a new table for a matrix from another format."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from misspa_dask._data.levels.codec import Codec
from misspa_dask._data.levels.labels import typed
from misspa_dask._data.tables.arrangement import ATTRIBUTE, Arrangement, is_string
from misspa_dask._data.tables.frame import Frame, label_cells, plain_frame, write_frames
from misspa_dask._data.tables.layout import distinct
from misspa_dask._data.tables.outputs import Bands


def group_cells(width: int) -> int:
    """The cells of a row group. Each adds to the footer for every column, so a wide table has few."""
    return int(np.clip(1000 * width, 2**22, 2**25))


def as_column(values: np.ndarray) -> pa.Array:
    return pa.array(np.ascontiguousarray(values), from_pandas=True)


def open_writer(path: Path, schema: pa.Schema, is_data: np.ndarray, **how: Any) -> pq.ParquetWriter:
    notes = [name for name, data in zip(schema.names, is_data, strict=True) if not data]
    return pq.ParquetWriter(path, schema, use_dictionary=notes or False, **how)


def _write(path: Path, frames: dict[str, Frame], results: Sequence[Bands]) -> None:
    (frame,), (result,) = frames.values(), results
    order, count = frame.order(), len(frame.notes)
    kind = "feature" if frame.samples_in == "columns" else "sample"
    headings = [
        name or (kind if index == frame.label else "unnamed") for index, (name, _) in enumerate(frame.notes)
    ]
    # The matrix's names come first, so that it is an annotation that gives way in a clash.
    unique = distinct([*frame.names, *headings])
    unique = unique[len(frame.names) :] + unique[: len(frame.names)]
    noted = {unique[index]: frame.positions[index] for index in range(count) if index != frame.label}
    label = None if frame.label is None else unique[frame.label]
    arrangement = Arrangement(
        frame.samples_in, label, frame.positions[frame.label or 0] if count else 0, noted
    )

    def note(cells: np.ndarray) -> pa.Array:
        if cells.dtype.kind in "biufM":
            return as_column(cells.astype(cells.dtype.newbyteorder("=")))
        return label_cells(cells).cast(pa.string())

    def matrix(values: np.ndarray) -> list[pa.Array]:
        columns = list(map(as_column, values.T))
        for at, levels in frame.levels.items():
            own = pa.array(typed(levels))
            if levels.ordered and is_string(own.type):
                own = pa.DictionaryArray.from_arrays(np.arange(len(own), dtype=np.int32), own, ordered=True)
            columns[at] = Codec(levels, own).decode(values[:, at])
        return columns

    empty = [
        *(note(cells[:0]) for _, cells in frame.notes),
        *matrix(np.empty((0, len(frame.names)), result.dtype)),
    ]
    schema = pa.schema(
        [(unique[index], empty[index].type) for index in order], {ATTRIBUTE: arrangement.encode()}
    )
    with open_writer(path, schema, (order >= count) & ~np.isin(order - count, list(frame.levels))) as writer:
        for rows, values in result.all(group_cells(len(order))):
            columns = [*map(note, frame.beside(rows)), *matrix(values)]
            writer.write_table(pa.table([columns[index] for index in order], schema=schema))


write_parquet = partial(write_frames, partial(plain_frame, has_note_rows=False), _write)
