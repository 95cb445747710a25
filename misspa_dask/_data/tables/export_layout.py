"""The layout of a table that one of the declared exports describes."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import lru_cache, partial
from itertools import islice, takewhile

import numpy as np
import pyarrow as pa

from misspa_dask._data.document import LabelledMatrix, ReadOptions
from misspa_dask._data.tables.exports import EXPORTS, Export
from misspa_dask._data.tables.grid import TEXT, Grid, Head, HeadRow, RowBlock
from misspa_dask._data.tables.headings import ASIDE, is_named, words
from misspa_dask._data.tables.layout import RowTest, TableLayout, counted
from misspa_dask._data.tables.numbers import NUMBER, WORD, kinds, matches
from misspa_dask._data.tables.plain_layout import is_text
from misspa_dask._data.tables.preview import Preview
from misspa_dask._errors import MisspaError
from misspa_dask._wording import listed

_MOST_ROWS_ABOVE = 12
_MOST_SEARCHED = 100_000
_MOST_NOTE_ROWS = 200
_SEARCHED_CELLS = 2000
_MARK, _DECOY, _CONTAMINANT = r"(?i)^(\+|true)$", "^(REV__|rev_|DECOY_)", "^(CON__|contam_|Cont_|cRAP)"
_SHARE_OF_SUMS = 0.2
"""The share of rows in which a total must be the sum. Once a table is filled, only complete rows agree."""


def export_layout(head: Head, file_name: str, options: ReadOptions) -> TableLayout | None:
    top = head.get(0)
    if top is None or options.header is not None or options.long:
        return None

    @lru_cache
    def spellings(index: int) -> set[str]:
        cells = _row(head, index).cells[:_SEARCHED_CELLS]
        texts = cells.filter(kinds(cells) == WORD).to_pylist()
        return {*texts, *map(words, texts)}

    # Rows of notes that begin right of the first column may stand above the header in any number.
    indented = sum(1 for _ in takewhile(lambda row: not row.first, islice(head, _MOST_NOTE_ROWS)))
    for export in EXPORTS:
        if not is_named(export.file_name, file_name) or not is_named(export.opening or "(?s).*", top.first):
            continue
        start, is_declared = _block_start(head, export), export.begin is not None
        most = _MOST_NOTE_ROWS if export.begin else _MOST_ROWS_ABOVE + indented if export.signs else 1
        for index, row in enumerate(
            islice(head, start, start + (_MOST_SEARCHED if export.tags else most)), start
        ):
            is_declared |= row.first in export.tags
            if is_named(export.first, row.first) and all(
                any(map(re.compile(sign).fullmatch, spellings(index))) for sign in export.signs
            ):
                if layout := _layout(head, export, index if export.tags else start, index, options):
                    return layout
                break
        if is_declared:
            raise MisspaError(
                f"{head.grid.name} begins as a {export.form}, but has no header above quantities to fill. "
                "If it is cut off, copy it again; otherwise export it with its quantities."
            )
    return None


def _row(head: Head, index: int) -> HeadRow:
    row = head.get(index)
    assert row is not None
    return row


def _block_start(head: Head, export: Export) -> int:
    if export.begin is None:
        return 0
    for index, row in enumerate(islice(head, _MOST_SEARCHED)):
        if is_named(export.begin, row.first):
            return index + 1
    raise MisspaError(
        f"{head.grid.name} begins as a {export.form}, but holds no table of values. If it is cut off, copy "
        "it again; otherwise look for the values in a file that came with it."
    )


def _padded(cells: list[str], width: int) -> list[str]:
    return [*cells, *[""] * width][:width]


def _note(row: HeadRow, width: int) -> tuple[str, list[str]]:
    """A row's name and its cells. Perseus writes the name in braces, in front of the first cell."""
    cells = _padded(row.texts(), width)
    if braced := re.fullmatch(r"#!\{(.*?)\}(.*)", cells[0]):
        return braced[1], [braced[2], *cells[1:]]
    return row.name, [*[""] * (row.corner + 1), *cells[row.corner + 1 :]][:width]


def _is_note(export: Export, row: HeadRow) -> bool:
    """Whether a row beneath the header annotates the columns."""
    if is_named(export.note_rows, row.name):
        return True
    if export.samples_in == "rows" and re.match(ASIDE, row.name):
        return True
    classes = kinds(row.cells)
    return not row.first and NUMBER not in classes and bool((classes == WORD).mean() > 0.5)


def _layout(head: Head, export: Export, start: int, index: int, options: ReadOptions) -> TableLayout | None:
    """The layout with the row at `index` as its header, if that has the export's matrix beneath it."""
    header, names = _row(head, index), _row(head, index).texts()
    rest = islice(head, index + 1, index + 1 + _MOST_NOTE_ROWS)
    beneath = list(takewhile(partial(_is_note, export), rest))
    if export.begin and (first := head.get(index + 1 + len(beneath))) and not any(names[len(first.cells) :]):
        names = _padded(names, len(first.cells))
    # Outside a block, what fills no more than two cells above the header is a title.
    above = [row for row in islice(head, start, index) if export.begin or sum(map(bool, row.texts())) > 2]
    notes = [_note(row, len(names)) for row in (*above, *beneath)]
    data = np.array([bool(name) and not is_named(export.never, name) for name in names])
    if export.marked_by:
        marks = next((cells for name, cells in notes if is_named(export.marked_by[0], name)), None)
        if marks is None:
            return None
        data = np.array([is_named(export.marked_by[1], mark) for mark in marks])
        if export.marks_are_names:
            corner, first = int(np.argmax(data)) - 1, head.get(index + 1 + len(beneath))
            if (
                first
                and NUMBER in kinds(first.cells[corner:][:1])
                and not is_named(export.never, names[corner])
            ):
                return None  # the rows above have no names, and begin at the first sample
            notes.append((names[corner], names))
            names = [mark or name for name, mark in zip(names, marks, strict=True)]
        names = [name or mark * bool(own) for name, mark, own in zip(names, marks, data, strict=True)]
    layout = TableLayout(
        export.form,
        names,
        header.line,
        [header, *beneath][-1].line,
        data,
        next((at for own in export.labels for at, name in enumerate(names) if is_named(own, name)), None),
        export.samples_in,
        note_rows=notes,
        missing_values=export.gaps,
        end_marker=export.end,
        end_is_due=export.begin is not None,
        more_may_follow=True,
        corner=next((row.corner for row in beneath if row.corner), None),
        has_quantities=export.quantities != ("*",),
    )
    if not export.marked_by:
        _choose_family(layout, export, Preview(head, layout), options, head.grid)
    if layout.label is None:
        layout.label = next((at for at, name in enumerate(names) if name and not layout.data[at]), None)
    else:
        layout.data[layout.label] = False
    if export.tags:
        is_own = partial(_has, 0, f"^{export.tags[header.first]}$")
        layout.kept_rows.append(("other sections", lambda rows, indices: ~is_own(rows, indices)))
    if export.samples_in == "columns":
        layout.kept_rows += [("decoys", test) for test in _decoys(layout, options)]
    remark = "In such a table 0 means missing." if "0" in export.gaps else export.remark
    if remark and "0" not in options.missing_values:
        layout.remarks.append(remark)
    return layout if layout.data.any() or options.columns else None


def _has(column: int, pattern: str, rows: RowBlock, indices: np.ndarray) -> np.ndarray:
    """Whether a pattern is found in a column, for each of some rows. A row may be too short to have it."""
    is_wide = rows.widths[indices] > column
    return is_wide & matches(rows.cells.take(rows.offsets[indices] + column * is_wide), pattern)


def _decoys(layout: TableLayout, options: ReadOptions) -> list[RowTest]:
    """A search's decoys, known by a column of marks or by their names. A model fitted to them needs them."""
    if layout.label is None or any(re.match(_DECOY, name) for name in options.fitted_features):
        return []
    marked = [at for at, name in enumerate(layout.names) if is_named("(c )?(reverse|decoy)", name)]
    return [partial(_has, layout.label, _DECOY), *(partial(_has, at, _MARK) for at in marked)]


def name_contaminants(matrix: LabelledMatrix) -> list[str]:
    """The remark on the features that a search has marked as contaminants. They are real, and are filled."""
    if matrix.features is None:
        return []
    found = matches(pa.array(matrix.features.tolist(), TEXT), _CONTAMINANT)
    for name in matrix.feature_notes:
        if is_named("(c )?(potential )?contaminant", name):
            found |= matches(pa.array(matrix.feature_notes[name].tolist(), TEXT), _MARK)
    names = matrix.features[found]
    return [f"{counted(len(names), 'contaminant')} filled like any other feature: {listed(names)}."] * bool(
        len(names)
    )


def _leave_totals(layout: TableLayout, values: np.ndarray) -> None:
    """Take out the columns that sum others whose names add a word or an ending to theirs."""
    columns, values = np.flatnonzero(layout.data), np.nan_to_num(values, posinf=0, neginf=0)
    names = [tuple(words(layout.names[column]).split()) for column in columns]
    place = {name: at for at, name in enumerate(names)}
    parts: dict[tuple[int, int], dict[Hashable, int]] = defaultdict(dict)
    for at, name in enumerate(names):
        for cut in range(1, len(name)):
            for stop in {cut + 1, len(name)}:
                if (total := place.get(name[:cut] + name[stop:])) is not None:
                    parts[total, cut][cut, name[cut:stop]] = at
    proved = set[Hashable]()
    for (total, _), own in parts.items():
        seen = values[values[:, total] > 0]
        agree = np.isclose(seen[:, list(own.values())].sum(axis=1), seen[:, total], rtol=1e-3)
        proved |= own.keys() if agree.sum() > _SHARE_OF_SUMS * len(seen) else set()
    # A label or an experiment that is a part of one total marks the others too, which may have lost a part.
    layout.data[[columns[total] for (total, _), own in parts.items() if proved & own.keys()]] = False
    if totals := [layout.names[column] for column in columns if not layout.data[column]]:
        layout.remarks.append(f"Sums of other columns, which are no samples: {listed(totals)}.")


def _families(names: Sequence[str], quantities: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns of each quantity. The longest match wins: `S1 Total Intensity` is no `* intensity`."""
    texts, families, taken = [words(name) for name in names], {}, np.zeros(len(names), bool)
    for quantity in sorted(quantities, key=len, reverse=True):
        match = re.compile(re.escape(quantity).replace(r"\*", ".+")).fullmatch
        families[quantity] = np.array([bool(match(text)) for text in texts]) & ~taken
        taken |= families[quantity]
    return {quantity: families[quantity] for quantity in quantities}


def _choose_family(
    layout: TableLayout, export: Export, preview: Preview, options: ReadOptions, grid: Grid
) -> None:
    where = grid.name
    families = _families(layout.names, export.quantities)
    if options.variables and layout.has_quantities:
        if len(options.variables) > 1:
            raise MisspaError(f"Fill one quantity of {where} at a time: give --var once.")
        wanted = words(options.variables[0])
        declared = {own: family for own, family in families.items() if wanted == words(own)}
        families = declared or _families(layout.names, [f"{wanted} *", f"* {wanted}"])
    families = {own: family & layout.data for own, family in families.items() if (family & layout.data).any()}
    if not families:
        layout.data[:] = False
        if options.variables and layout.has_quantities and not options.columns:
            raise MisspaError(
                f"{where} has no columns that begin with {listed(options.variables)}, or end with it. "
                f"Give --var a part of names such as {listed(layout.names[::-1], 4)}, or give --columns."
            )
        return
    gaps = (*options.missing_values, *export.gaps)
    # A quantity that was not computed may still have its columns.
    used = (
        own for own in families if np.isfinite(preview.values(families[own], gaps, options.decimal)).any()
    )
    quantity = next(used, next(iter(families)))
    layout.data = families[quantity]
    if export.has_totals and not options.columns:
        _leave_totals(layout, preview.values(layout.data, gaps, options.decimal))
    if quantity == "*":
        layout.is_inferred = export.begin is None
        for column in np.flatnonzero(layout.data).tolist() if layout.is_inferred else ():
            cells = preview.column(column)
            layout.data[column] = WORD not in kinds(cells, gaps) or not is_text(cells, gaps, column == 0)
    elif not options.columns:
        example = layout.names[int(np.argmax(layout.data))]
        flag = "--columns" if grid.separator is None else "--var"  # in a workbook, --var chooses the sheet
        layout.remarks.append(f"The values are the columns such as {example!r} ({flag} chooses others).")
        # An ending that is not declared may be that of several families, as `Count` is.
        layout.is_inferred = quantity not in export.quantities and quantity.startswith("*")
