"""A bounded sample of a table's rows, column by column, and what can be noticed in one."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from misspa_dask._codebook.spelling import label_of
from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.lazy_notes import LazyNotes
from misspa_dask._data.levels.matrices import feature_names
from misspa_dask._data.tables.arrangement import Arrangement, as_labels
from misspa_dask._data.tables.numbers import GAP_SPELLINGS
from misspa_dask._em.rows import sample_spans
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.reader import open_reader
from misspa_dask._execution.source import Matrix
from misspa_dask._kinds.tile import Tile

_CELLS, _MOST_ROWS, _RUNS = 2**21, 2**14, 16
"""Enough rows to meet a code that one person in 5,000 gives, in runs that cross a table sorted by site."""
_MOST_NOTES = _FEW_MARKERS = 64
_ANY_TABLE, WIDEST = 512, 4096
"""Features. Beyond the first, a matrix with fewer rows than features is an assay, and no questionnaire."""


@dataclass(frozen=True)
class Notice:
    column: str
    why: str
    """The evidence, as a clause about the column."""
    entries: Mapping[str, Any]
    """The field of the column's line in a codebook that would act on it."""
    needs: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """The lines of other columns, without which that one would not work."""


@dataclass(frozen=True)
class Column:
    name: str
    values: np.ndarray
    """Numbers, or codes of the `labels`, with NaN for the gaps."""
    labels: tuple[str, ...] | None = None
    is_feature: bool = True
    """False for one that only stands beside the matrix."""
    everything: np.ndarray | None = None
    """All its rows, where they are at hand."""
    meanings: Mapping[str, str] = field(default_factory=dict)
    """The file's value labels."""

    @cached_property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.values)

    @property
    def may_have_gaps(self) -> bool:
        return self.everything is None or not np.isfinite(self.everything).all()

    @cached_property
    def tally(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct values in rising order, and how often each occurs."""
        distinct, counts = np.unique(self.values[self.seen], return_counts=True)
        return distinct, counts

    @cached_property
    def is_whole(self) -> bool:
        return not (self.values > np.floor(self.values)).any()

    @cached_property
    def half_step(self) -> float:
        """Half of the last decimal place that any of the values has, in single precision too."""
        values = self.tally[0]
        fitting = (places for places in range(7) if np.allclose(values, values.round(places), 1e-7, 0))
        return 0.5 * 10.0 ** -next(fitting, np.inf)

    def without(self, values: Any) -> "Column":
        return replace(self, values=np.where(np.isin(self.values, values), np.nan, self.values))

    def label(self, value: float) -> str:
        if self.labels is not None:
            return self.labels[int(value)]
        return f"{value:.7g}" if value % 1 else label_of(value)

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """The number that each distinct value stands for; None if some are words."""
        if self.labels is None:
            return self.tally[0]
        try:
            return np.array([float(self.label(code)) for code in self.tally[0]])
        except ValueError:
            return None


def sample_columns(
    matrix: LabelledMatrix, is_wanted: Callable[[str], bool] = lambda name: False
) -> list[Column]:
    """The features of a table, and then the rows' labels and annotations, whatever the chunks.

    An annotation that would have to be read whole is left out, unless it `is_wanted` by its name.
    """
    (rows, width), levels, columns = matrix.values.shape, matrix.levels or {}, []
    is_table = width <= max(_ANY_TABLE, min(rows, WIDEST)) and (levels or _has_names(matrix))
    spans = sample_spans(rows, min(_CELLS // width, _MOST_ROWS) if is_table else _MOST_ROWS, _RUNS)
    runs = [slice(span.start, span.stop) for span in spans]
    if is_table:
        cells = _by_column(matrix.values, spans)
        whole = (
            matrix.values.T if isinstance(matrix.values, np.ndarray) else cells if len(spans) == 1 else None
        )
        for j, name in enumerate(feature_names(matrix)):
            labels = levels[j].labels if j in levels else None
            meanings = matrix.declared[name].value_labels if name in matrix.declared else {}
            columns.append(
                Column(name, cells[j], labels, True, None if whole is None else whole[j], meanings)
            )
        if width > _FEW_MARKERS and all(_is_marker(one) for one in columns):
            columns = []
    notes, label = matrix.sample_notes, Arrangement.of(matrix).label
    if label and matrix.samples is not None and label not in notes:
        columns.append(_annotation(label, np.concatenate([matrix.samples[run] for run in runs])))
    stored = notes.stored if isinstance(notes, LazyNotes) else notes
    for place, (name, own) in enumerate(stored.items()):
        is_cheap = is_table and place < _MOST_NOTES and isinstance(own, np.ndarray | pa.ChunkedArray)
        if is_cheap or is_wanted(name):
            own, convert = (own, as_labels) if isinstance(own, pa.ChunkedArray) else (notes[name], np.asarray)
            columns.append(_annotation(name, np.concatenate([convert(own[run]) for run in runs])))
    return columns


def _is_marker(column: Column) -> bool:
    """Whether it may hold genotypes. One that fails beside another's allele is no skipped question."""
    return column.numbers is not None and bool(np.isin(column.numbers, (-1, 0, 1, 2)).all())


def _has_names(matrix: LabelledMatrix) -> bool:
    return matrix.features is not None and all(isinstance(label, str) for label in matrix.features)


def _by_column(values: Matrix, spans: list[range]) -> np.ndarray:
    if isinstance(values, np.ndarray):
        cells = [values[span.start : span.stop] for span in spans]
    else:
        graph, reader, columns = Graph(), open_reader(values), range(values.shape[1])
        tiles = (reader.tiles(graph, [span], columns) for span in spans)
        cells = graph.compute(
            [graph.add(graph.key("notice", i), _joined, one) for i, one in enumerate(tiles)], 1
        )
    return np.ascontiguousarray(np.vstack(cells).T, np.float64)


def _joined(tiles: Iterable[Tile]) -> np.ndarray:
    return np.vstack([tile.values for tile in tiles])


def _annotation(name: str, cells: Any) -> Column:
    try:
        codes, distinct = pd.factorize(cells.astype(object))
    except TypeError:  # cells such as lists, which are no levels
        return Column(name, np.full(len(cells), np.nan), (), False)
    labels = tuple(map(label_of, distinct))
    recoded = [np.nan if label in GAP_SPELLINGS else code for code, label in enumerate(labels)]
    return Column(name, np.array([*recoded, np.nan])[codes], labels, False)
