"""The categorical columns of a grid: their levels, their cells as codes, and codes as cells again."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from misspa_dask._data.document import ReadOptions
from misspa_dask._data.levels.choice import Coding, Kind, left_out
from misspa_dask._data.tables.body import Body
from misspa_dask._data.tables.grid import TEXT, Grid
from misspa_dask._data.tables.layout import Layout, find
from misspa_dask._data.tables.numbers import GAP_SPELLINGS, NumberReader, spell
from misspa_dask._kinds.levels import Levels

_GAPS = {*GAP_SPELLINGS, "n/a", "NAN", "Null"} - {"None"}
"""Among words, `None` is an answer, as in none, mild and severe."""
_SPARE_SPELLINGS = 24
"""A column's distinct cells outnumber its values by the spellings of gaps, and by 1 beside 1.0."""


@dataclass(frozen=True)
class CodedColumn:
    levels: Levels
    is_text: bool
    cells: pa.Array
    """Every spelling of a level that the column has."""
    codes: np.ndarray
    """One for each of those."""
    spellings: pa.Array
    """The one that is written for each code."""

    def read(self, cells: pa.Array) -> np.ndarray:
        found = pc.index_in(cells, value_set=self.cells).fill_null(-1).to_numpy()
        return np.append(self.codes, np.nan)[found]

    def spell(self, codes: np.ndarray) -> pa.Array:
        return self.spellings.take(codes.astype(np.int64))


def find_levels(grid: Grid, layout: Layout, options: ReadOptions) -> tuple[dict[int, CodedColumn], list[str]]:
    """Return the columns to model as categories, and a remark on those that stay out."""
    categorical, gaps = options.categorical, (*options.missing_values, *layout.missing_values)
    titles = [layout.title(column) for column in range(len(layout.names))]
    excluded = np.isin(
        np.arange(len(titles)), [at for name in options.exclude for at in find(layout.names, name)]
    )
    allowed = ~excluded & ~np.isin(titles, list(options.annotations)) & (layout.samples_in == "rows")
    categorical.check([titles[column] for column in np.flatnonzero(allowed)])
    is_named = np.isin(titles, list(categorical.names))
    is_candidate = layout.data | is_named | (False if layout.guessed is None else layout.guessed)
    most = {
        column: limit + _SPARE_SPELLINGS
        for column in np.flatnonzero(allowed & is_candidate).tolist()
        if (limit := categorical.most_values(titles[column], "text"))
    }
    counts = _count_cells(grid, layout, most)
    reader = NumberReader(gaps, options.decimal, grid.separator)
    numbers, words = reader.read(pa.array([cell for own in counts.values() for cell in own], TEXT))
    is_word = np.isin(np.arange(len(numbers)), words)
    coded, reasons, start = {}, {}, 0
    for column, own in counts.items():
        part, start = slice(start, start + len(own)), start + len(own)
        has_numbers = not np.isnan(numbers[part]).all()
        kind: Kind = "number" if has_numbers and not is_word[part].any() else "text"
        if kind == "text" and layout.data[column] and has_numbers and not is_named[column]:
            continue  # a word that has strayed among numbers, which the reading reports
        meanings = _meanings(list(own), numbers[part], kind, gaps)
        totals = Counter[object]()
        for cell, meaning in meanings.items():
            totals[meaning] += own[cell]
        verdict = categorical.decide(titles[column], kind, totals)
        if isinstance(verdict, Coding):
            coded[column] = _coded(verdict, kind, meanings, own, reader.decimal or ".")
        elif verdict and column != layout.label and layout.names[column] and not layout.data[column]:
            reasons[titles[column]] = verdict
    return coded, left_out(reasons)


def _count_cells(grid: Grid, layout: Layout, most: dict[int, int]) -> dict[int, Counter[str]]:
    """Count each column's distinct cells in one pass, until it has more than its most."""
    counts: dict[int, Counter[str]] = {column: Counter() for column in most}
    body, counting = Body(grid, layout), list(most)
    for rows in grid.blocks():
        if not counting:
            break
        starts = rows.offsets[body.select(rows)]
        for column in counting:
            found = pc.value_counts(rows.cells.take(starts + column))[: most[column] + 1]
            counts[column].update(dict(zip(*(part.to_pylist() for part in found.flatten()), strict=True)))
        counting = [column for column in counting if len(counts[column]) <= most[column]]
    return counts


def _meanings(cells: list[str], numbers: np.ndarray, kind: Kind, gaps: Sequence[str]) -> dict[str, object]:
    """The value of each cell that is no gap."""
    if kind == "number":
        return {
            cell: float(number) for cell, number in zip(cells, numbers, strict=True) if not np.isnan(number)
        }
    marks = {gap.strip().lower() for gap in gaps}
    return {cell: cell for cell in cells if cell not in _GAPS and cell.lower() not in marks}


def _coded(
    coding: Coding, kind: Kind, meanings: dict[str, object], counts: Counter[str], decimal: str
) -> CodedColumn:
    code_of = {value: code for code, value in enumerate(coding.values)}
    commonest = {meanings[cell]: cell for cell in sorted(meanings, key=counts.__getitem__)}
    spellings = [
        commonest.get(value) or (value if kind == "text" else spell(np.array([value]), decimal)[0].as_py())
        for value in coding.values
    ]
    codes = np.array([code_of[meaning] for meaning in meanings.values()], np.float64)
    return CodedColumn(
        coding.levels, kind == "text", pa.array(list(meanings), TEXT), codes, pa.array(spellings, TEXT)
    )
