"""The levels of the columns of a text table or a sheet, where one level may have several spellings."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from misspa_dask._data.document import ReadOptions
from misspa_dask._data.levels.choice import left_out
from misspa_dask._data.levels.codec import CellType, Codec, count
from misspa_dask._data.tables.body import Body
from misspa_dask._data.tables.grid import TEXT, Grid
from misspa_dask._data.tables.layout import TableLayout, find
from misspa_dask._data.tables.numbers import GAP_SPELLINGS, NumberReader, spell

_GAPS = {*GAP_SPELLINGS, "n/a", "NAN", "Null"} - {"None"}
"""The gaps in a column of words. There `None` is an answer, as in none, mild and severe."""
_SPARE_SPELLINGS = 24
"""By how many a column's distinct cells may outnumber its values: gaps, and 1 beside 1.0."""


def find_levels(grid: Grid, layout: TableLayout, options: ReadOptions) -> tuple[dict[int, Codec], list[str]]:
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
    # A list of choices is read as no number, and so says nothing of the decimal mark.
    cells = ["" if column in layout.choices else cell for column, own in counts.items() for cell in own]
    numbers, words = reader.read(pa.array(cells, TEXT))
    is_word = np.isin(np.arange(len(numbers)), words)
    coded, reasons, start = {}, {}, 0
    for column, own in counts.items():
        part, start = slice(start, start + len(own)), start + len(own)
        has_numbers = not np.isnan(numbers[part]).all()
        kind: CellType = "number" if has_numbers and not is_word[part].any() else "text"
        if kind == "text" and layout.data[column] and has_numbers and not is_named[column]:
            continue  # a word that has strayed among numbers, which the reading reports
        meanings = _meanings(list(own), numbers[part], kind, gaps)
        totals = Counter[object]()
        for cell, meaning in meanings.items():
            totals[meaning] += own[cell]
        verdict = categorical.decide(titles[column], kind, totals)
        if isinstance(verdict, Codec):
            coded[column] = _spelled(verdict, meanings, own, reader.decimal or ".")
        elif verdict and column != layout.label and layout.names[column] and not layout.data[column]:
            reasons[titles[column]] = verdict
    return coded, left_out(reasons)


def _count_cells(grid: Grid, layout: TableLayout, most: dict[int, int]) -> dict[int, Counter[str]]:
    """Count each column's distinct cells in one pass, until it has more than its most."""
    counts: dict[int, Counter[str]] = {column: Counter() for column in most}
    body, counting = Body(grid, layout), list(most)
    for rows in grid.blocks():
        if not counting:
            break
        starts = rows.offsets[body.select(rows)]
        for column in counting:
            counts[column] += count(rows.cells.take(starts + column), most[column])
        counting = [column for column in counting if len(counts[column]) <= most[column]]
    return counts


def _meanings(
    cells: list[str], numbers: np.ndarray, kind: CellType, gaps: Sequence[str]
) -> dict[str, object]:
    """The value of each cell that is no gap."""
    if kind == "number":
        return {
            cell: float(number) for cell, number in zip(cells, numbers, strict=True) if not np.isnan(number)
        }
    marks = {gap.strip().lower() for gap in gaps}
    return {cell: cell for cell in cells if cell not in _GAPS and cell.lower() not in marks}


def _spelled(codec: Codec, meanings: dict[str, object], counts: Counter[str], decimal: str) -> Codec:
    """The codec that reads every spelling of a level, and writes the commonest."""
    code_of = {value: code for code, value in enumerate(codec.cells)}
    commonest = {meanings[cell]: cell for cell in sorted(meanings, key=counts.__getitem__)}
    written = [
        commonest.get(value)
        or (value if codec.cell_type == "text" else spell(np.array([value]), decimal)[0].as_py())
        for value in codec.cells
    ]
    spellings = {cell: code_of[meaning] for cell, meaning in meanings.items()}
    return replace(codec, cells=pa.array(written, TEXT), spellings=spellings)
