"""The layout of a table that declares none: its header, and which of its columns are measurements."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from misspa_dask._data.document import ReadOptions
from misspa_dask._data.tables import preview
from misspa_dask._data.tables.choices import choice_columns
from misspa_dask._data.tables.grid import TEXT, Grid, Head, HeadRow
from misspa_dask._data.tables.headings import ASIDE
from misspa_dask._data.tables.layout import (
    FIRST_IDENTIFIER,
    PLAIN,
    TableLayout,
    counted,
    find,
    identifiers,
)
from misspa_dask._data.tables.numbers import EMPTY, GAP, NUMBER, WORD, NumberReader, kinds, matches
from misspa_dask._errors import MisspaError
from misspa_dask._wording import listed

_BELOW_LIMIT = r"(?i)^([<≤]\s*[\d.,]+|[<>≤≥]?\s*([lu]?lo[dq]|bdl|blq|bql|dl))$"
_STAND_IN = rf"{_BELOW_LIMIT}|^[<>≤≥]|^(n\.?d\.?|[-.?*]+|#[a-z/0]+[!?])$"
_DRESSED_NUMBER = r"^[(\[~≈$€£]?\s*[+-]?[\d.,]*\d\s*([)\]%*€-]|\s\S{1,8})?$"
_NOTE_ROW = re.compile(r"label|class|group|units?", re.IGNORECASE)


@dataclass(frozen=True)
class _Line:
    """A row near the top, brought to the table's width if it may be a header."""

    row: HeadRow
    cells: pa.Array | None
    kinds: np.ndarray
    is_short: bool = False


def is_text(cells: pa.Array, missing_values: Sequence[str], first: bool) -> bool:
    """Whether a column is text, rather than numbers among which a word has strayed."""
    classes = kinds(cells, missing_values)
    words, numbers = cells.filter(classes == WORD), int((classes == NUMBER).sum())
    if not numbers:
        return not matches(words, _BELOW_LIMIT).all()
    names = words.filter(~matches(words, f"{_STAND_IN}|{_DRESSED_NUMBER}"))
    numbers += len(words) - len(names)
    variety = pc.count_distinct(names).as_py()
    # Names that happen to be numbers are few, and seldom have fractions.
    odds = 10 if _has_fractions(cells.filter(classes == NUMBER)) else 1 if first else 3
    return len(names) >= odds * numbers and (variety > 2 or (first and variety == len(names)))


def _has_fractions(numbers: pa.Array) -> bool:
    return bool(matches(numbers, r"[.,]\d*[1-9]").any())


def plain_layout(head: Head, options: ReadOptions) -> TableLayout:
    grid, samples_in = head.grid, options.samples_in or "rows"
    lines, numeric = _top_lines(head, options)
    asides = [line for line in lines[bool(options.header) :] if samples_in == "rows" and _is_aside(line)]
    if len(asides) < len(lines) / 2 or len(lines) - len(asides) > 2:
        lines = [line for line in lines if not any(line is aside for aside in asides)]
    header = _find_header(lines, numeric, grid, options)
    below = lines if header is None else lines[header + 1 :]
    notes = [] if header is None else _note_rows(below, numeric, options)
    body = [line for line in below[len(notes) :] if len(line.row.cells) == len(numeric)]
    names = [""] * len(numeric) if header is None else _texts(lines[header])
    if header is None:
        last_line = next((line.row.line for line in lines if not line.row.first.startswith("#")), 1) - 1
    else:
        last_line = [lines[header], *notes][-1].row.line
    classes = np.array([line.kinds for line in body], np.uint8).reshape(len(body), len(names))
    cells = pa.concat_arrays([pa.array([], TEXT), *(line.row.cells for line in body)])
    data, guessed, label = _judge_columns(names, cells, classes, header is not None, options)
    layout = TableLayout(
        PLAIN, names, None if header is None else lines[header].row.line, last_line, data, label, samples_in
    )
    layout.guessed, layout.is_inferred = guessed, True
    if samples_in == "rows":
        layout.choices = choice_columns(cells, np.isin(classes, (NUMBER, WORD)), options.decimal)
        data[layout.choices] = False
    if layout.choices:
        named = listed(map(layout.title, layout.choices))
        layout.remarks.append(f"Read as lists of choices, and not as numbers with a decimal comma: {named}.")
    # The rows of limits further down are found as the table is read.
    notes = sorted(
        (line for line in (*notes, *asides) if line.row.line <= last_line and line.cells is not None),
        key=lambda line: line.row.line,
    )
    for line in (*notes, *asides):
        corner = line.row.corner
        is_named = _NOTE_ROW.fullmatch(line.row.name) or _is_aside(line)
        if is_named and 0 < corner < len(data) - 1 and not numeric[corner]:
            layout.corner, data[: corner + 1], guessed[: corner + 1] = corner, False, False
    for line in notes:
        name = line.row.name if line.row.corner in (0, layout.corner) else f"row {line.row.line}"
        layout.note_rows.append((name, _texts(line)))
    if header is None and options.header is None:
        layout.remarks.append(f"The table has no header. If {grid.line_word} 1 is one, give --header 1.")
    if header:
        layout.remarks.append(
            f"The header is {grid.line_word} {layout.header_line}; what stands above it is kept."
        )
    return layout


def _is_aside(line: _Line) -> bool:
    """Whether a row holds limits or the like. A header may begin with `LOD` too, but has no numbers."""
    is_header = NUMBER not in line.kinds and (line.kinds == WORD).sum() > 1
    return bool(re.match(ASIDE, line.row.name)) and not is_header


def _texts(line: _Line) -> list[str]:
    return [] if line.cells is None else line.cells.to_pylist()


def _top_lines(head: Head, options: ReadOptions) -> tuple[list[_Line], np.ndarray]:
    """Return the top rows, and which columns hold numbers further down."""
    rows: list[HeadRow] = []
    size = 0
    for row in head:
        if row.line >= (options.header or 0):
            rows.append(row)
            size += len(row.cells)
        if len(rows) >= preview.ROWS or (size > preview.CELLS and len(rows) >= 8):
            break
    if options.header and (not rows or rows[0].line != options.header):
        raise MisspaError(f"{head.grid.at(options.header)} is empty. Give the header's number with --header.")
    if not rows:
        raise MisspaError(f"{head.grid.name} is empty. Check the export that made it.")
    widths = Counter(len(row.cells) for row in rows if not row.first.startswith("#"))
    width = max(widths, key=lambda width: widths[width] * width, default=len(rows[-1].cells))
    classes = np.split(
        kinds(pa.concat_arrays([row.cells for row in rows]), options.missing_values),
        np.cumsum([len(row.cells) for row in rows[:-1]], dtype=int),
    )
    full = np.array([row for row in classes if len(row) == width])
    numeric = np.zeros(width, bool)
    for part in (full[len(full) // 2 :], full):
        numeric |= (part == NUMBER).sum(axis=0) >= np.maximum((part == WORD).sum(axis=0), 1)
    if not numeric.any():
        numeric = (full == NUMBER).any(axis=0)
    ends_empty = bool((full[:, -1] == EMPTY).all())
    return [_align(row, own, width, ends_empty) for row, own in zip(rows, classes, strict=True)], numeric


def _align(row: HeadRow, classes: np.ndarray, width: int, ends_empty: bool) -> _Line:
    nothing = pa.array([""], TEXT)
    if len(classes) == width or (len(classes) == width + 1 and classes[-1] == EMPTY):
        return _Line(row, row.cells[:width], classes[:width])
    if len(classes) != width - 1:
        return _Line(row, None, classes)
    if ends_empty and classes[-1] != EMPTY:
        return _Line(row, pa.concat_arrays([row.cells, nothing]), np.append(classes, EMPTY))
    # R gives no name to the column of row names.
    return _Line(row, pa.concat_arrays([nothing, row.cells]), np.append(EMPTY, classes), is_short=True)


def _find_header(lines: list[_Line], numeric: np.ndarray, grid: Grid, options: ReadOptions) -> int | None:
    if options.header == 0:
        return None
    if options.header:
        if lines[0].cells is None:
            raise _uneven_header(lines[0], len(numeric), grid)
        return 0
    columns = numeric if numeric.any() else np.ones_like(numeric)
    dense = [
        index
        for index, line in enumerate(lines)
        if line.cells is not None and (line.kinds[columns] != EMPTY).mean() > 0.5
    ]
    if dense and (not numeric.any() or _words(lines[dense[0]], numeric)):
        return _best_header(lines, dense, numeric) if numeric.any() else dense[0]
    above = [line for line in lines[: dense[0] if dense else 1] if not line.row.first.startswith("#")]
    for line in above:
        if line.cells is None and (line.kinds == WORD).sum() > len(numeric) / 2:
            raise _uneven_header(line, len(numeric), grid)
    titles = [line for line in above if line.cells is None or not (line.kinds[numeric] == NUMBER).any()]
    if above and not titles and not any(_words(line, numeric) for line in above):
        return None
    verdict = _is_numeric_header(lines[dense[0] :], numeric) if dense and titles == above else None
    if verdict is None or (titles and not verdict):
        number = lines[dense[0] if dense else 0].row.line
        raise MisspaError(
            f"{grid.at(number)}: this may be the header or a row of values. "
            f"Give --header {number} if it is the header, or --header none if there is none."
        )
    return dense[0] if verdict else None


def _uneven_header(line: _Line, width: int, grid: Grid) -> MisspaError:
    return MisspaError(
        f"{grid.at(line.row.line)}: the header has {counted(len(line.row.cells), 'cell')}, but the rows "
        f"below have {width}. Mend it, or give the separator with --separator or the header with --header."
    )


def _words(line: _Line, numeric: np.ndarray) -> int:
    """Count the words, other than stand-ins for a value, above columns of numbers."""
    if line.cells is None:
        return 0
    return int((~matches(line.cells.filter(numeric & (line.kinds == WORD)), _STAND_IN)).sum())


def _best_header(lines: list[_Line], dense: list[int], numeric: np.ndarray) -> int:
    """Choose among export details, group names, column names and units: names differ from each other."""
    candidates = [dense[0]]
    for index in range(dense[0] + 1, len(lines)):
        line = lines[index]
        if len(line.row.cells) == len(numeric) and (line.kinds[numeric] == NUMBER).mean() > 0.5:
            break
        if _is_named_alike(line, lines[-1]):
            break
        if index in dense and _words(line, numeric):
            if len(line.row.cells) == len(numeric) and (line.kinds[numeric] == NUMBER).any():
                break
            candidates.append(index)
        elif line.cells is not None and not _words(line, numeric) and lines[candidates[-1]].kinds.all():
            break

    def merit(index: int) -> tuple[bool, ...]:
        line = lines[index]
        names = line.cells.filter(numeric) if line.cells is not None else pa.array([], TEXT)
        follows_gap = index > 0 and line.row.line > lines[index - 1].row.line + 1
        differ = pc.count_distinct(names).as_py() == len(names)
        return not line.row.first.startswith("# "), not line.is_short, differ, follows_gap and differ

    return max(candidates, key=merit)


def _is_numeric_header(lines: list[_Line], numeric: np.ndarray) -> bool | None:
    """Whether a first row of numbers names the columns, as wavelengths or times do. None if in doubt."""
    top, body = lines[0], [line for line in lines[1:20] if len(line.row.cells) == len(numeric)]
    texts = _texts(top)
    if top.is_short:
        return True
    if not body:
        return False
    labels = [column for column in np.flatnonzero(~numeric) if body[-1].kinds[column] == WORD]
    if any(FIRST_IDENTIFIER.fullmatch(texts[column]) for column in labels):
        return True
    is_corner = np.arange(len(numeric)) == 0
    if top.kinds[0] == EMPTY and all(line.kinds[0] != EMPTY for line in body):
        numeric = numeric & ~is_corner
        if labels or _counts_up(np.array([_values(line, is_corner)[0] for line in body])):
            return True
        names = _values(top, numeric)
        return None if _is_monotonic(names) and (len(names) > 4 or (names == names.round()).all()) else False
    values, rest = _values(top, numeric), np.array([_values(line, numeric) for line in body])
    if np.isnan(values).any() or len(set(values)) < len(values):
        return False
    if any(_shape(texts[column]) == _shape(_texts(body[0])[column]) for column in labels):
        return False
    others_sorted = np.mean([_is_monotonic(row) for row in rest]) > 0.5
    whole = (values % 1 == 0).all() and np.mean(np.nan_to_num(rest, posinf=0, neginf=0) % 1 != 0) > 0.5
    if _is_monotonic(values) and (
        (whole and len(values) + len(labels) > 2) or (len(values) > 7 and not others_sorted)
    ):
        return True
    stands_out = len(values) > 1 and (whole or (_counts_up(values) and not others_sorted))
    return None if labels or stands_out else False


def _values(line: _Line, columns: np.ndarray) -> np.ndarray:
    assert line.cells is not None
    return NumberReader((), None, None).read(line.cells.filter(columns))[0]


def _is_monotonic(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _counts_up(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (values[1:] == values[:-1] + 1).all())


def _shape(text: str) -> str:
    return re.sub(r"\d+", "0", text)


def _is_named_alike(line: _Line, other: _Line) -> bool:
    name = line.row.first
    return "0" in _shape(name) and _shape(name) == _shape(other.row.first)


def _note_rows(lines: list[_Line], numeric: np.ndarray, options: ReadOptions) -> list[_Line]:
    """The rows right beneath the header that give each column a class or a unit."""
    notes, has_labels = [], any(line.kinds[0] == WORD for line in lines)
    for line in lines[:-1]:
        if len(line.row.cells) != len(numeric) or not numeric.any():
            break
        own, name = line.kinds[numeric], line.row.first
        is_known = bool(_NOTE_ROW.fullmatch(name))
        is_wordy = not (own == NUMBER).any() and (own == GAP).mean() < 0.5
        if is_known or not name:
            is_wordy = is_wordy and _words(line, numeric) > 0
        else:
            # A sample that `failed` throughout is no annotation, and must be reported as stray words.
            varies = len(line.row.cells.filter(numeric & (line.kinds == WORD)).unique()) > 1
            is_wordy = (
                is_wordy and varies and _words(line, numeric) > 1 and not _is_named_alike(line, lines[-1])
            )
        # A row without the name that the next one has is no sample, so dashes there stand for no unit.
        is_nameless = has_labels and not name and (own == WORD).any()
        is_wordy = is_wordy or bool(is_nameless and not (own == NUMBER).any())
        is_grouping = options.samples_in == "columns" and name in options.annotations
        is_chosen = name and (name in options.exclude or is_grouping)
        if not (is_wordy or is_chosen or (is_known and options.samples_in == "columns")):
            break
        notes.append(line)
    return notes


def _judge_columns(
    names: list[str], cells: pa.Array, classes: np.ndarray, has_header: bool, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, int | None]:
    """Return which columns are measurements, which of these verdicts are guesses, and the labels' column."""
    width, samples_in = len(names), options.samples_in or "rows"

    def column(index: int) -> pa.Array:
        return cells.take(np.arange(len(classes)) * width + index)

    unnamed = np.array([not name for name in names])
    unused = unnamed & (classes == EMPTY).all(axis=0)
    if not has_header:
        unused[:-1] = False
    first = int(np.argmin(unused))
    digits = column(first).filter(classes[:, first] == NUMBER)
    is_measured = _has_fractions(digits) and not (classes[:, first] == WORD).any()
    named = identifiers(names, None if is_measured else first, samples_in)
    named[first] |= has_header and unnamed[first]
    named[first] |= matches(digits, r"^0\d+$").any() and matches(digits, r"^\d+$").all()
    text = np.zeros(width, bool)
    for index in np.flatnonzero((classes == WORD).any(axis=0)).tolist():
        text[index] = named[index] or is_text(column(index), options.missing_values, index == first)
    excluded = [index for pattern in options.exclude for index in find(names, pattern)]
    unique = [
        index for index in np.flatnonzero(text)[:20].tolist() if len(column(index).unique()) == len(classes)
    ]
    unique.sort(key=lambda index: not FIRST_IDENTIFIER.fullmatch(names[index]))
    if has_header and unnamed[first]:
        candidates = [first]
    elif named[first] or first in excluded:
        # A running number is a poorer name than the text beside it.
        candidates = [first + 1] if not text[first] and first + 1 in unique else [first]
    else:
        candidates = [first] if text[first] else unique
    return ~(named | text | unused), ~named, int(candidates[0]) if candidates else None
