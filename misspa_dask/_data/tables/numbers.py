"""Telling numbers from gaps and words, and reading them with either decimal mark."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from misspa_dask._data.tables.grid import TEXT, flags

EMPTY, GAP, NUMBER, WORD = range(4)
GAP_SPELLINGS = ("", "NA", "NaN", "nan", "-nan", "N/A", "#N/A", "#NA", "<NA>", "null", "NULL", "None", "\\N")

_SPACERS = " '\u00a0\u2009\u202f\u2019"
_MINUS = "\u2212"
_OTHER_MARK = {".": ",", ",": "."}
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_EVIDENCE = 200_000


def _pattern(mark: str, groupers: str = _SPACERS) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{groupers}]\d{{3}})+)"
    return rf"^[+\-{_MINUS}]?(({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+\-]?\d+)?|(?i:inf|infinity))$"


_POINT, _COMMA = _pattern(".", _SPACERS + ","), _pattern(",", _SPACERS + ".")


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return flags(pc.match_substring_regex(cells, pattern))


def spelled_as_gap(cells: pa.Array, missing_values: Sequence[str]) -> np.ndarray:
    spellings = pa.array([text.strip().lower() for text in (*GAP_SPELLINGS, *missing_values)], TEXT)
    return flags(pc.is_in(pc.utf8_lower(cells), value_set=spellings))


def kinds(cells: pa.Array, missing_values: Sequence[str] = ()) -> np.ndarray:
    """Class each cell as EMPTY, GAP, NUMBER (with either decimal mark) or WORD."""
    result = np.full(len(cells), WORD, np.uint8)
    result[spelled_as_gap(cells, missing_values)] = GAP
    result[matches(cells, f"{_POINT}|{_COMMA}")] = NUMBER
    result[pc.binary_length(cells).to_numpy() == 0] = EMPTY
    return result


def end_in_digits(cells: pa.Array) -> np.ndarray:
    """Whether each cell ends in a digit, from the array's bytes: far quicker than reading numbers."""
    _, offsets, text = cells.buffers()
    if not text:
        return np.zeros(len(cells), bool)
    ends = np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)
    last = np.frombuffer(text, np.uint8)[ends[1:] - 1]
    return (last >= ord("0")) & (last <= ord("9")) & (ends[1:] > ends[:-1])


def is_ambiguous(text: str) -> bool:
    """Whether the mark in a number may be the decimal one or may group thousands, as in 1,234."""
    return bool(matches(pa.array([text], TEXT), _EITHER)[0])


def numeric_markers(missing_values: Sequence[str]) -> list[float]:
    """The spellings of a gap that are numbers. They are matched by value, so -999 is also -999.0."""
    markers = []
    for text in missing_values:
        try:
            markers.append(float(text.replace(",", ".")))
        except ValueError:
            continue
    return markers


class NumberReader:
    """Reads the blocks of one table. The first block that has a mark settles what the mark means."""

    def __init__(self, missing_values: Sequence[str], decimal: str | None, separator: str | None) -> None:
        self.decimal = decimal
        self.saw_groups = False
        self._groups_allowed = decimal is not None
        self._separator = separator
        self._missing_values = missing_values
        self._markers = numeric_markers(missing_values)
        self._spellings = pa.array([*GAP_SPELLINGS, *missing_values], TEXT)
        self.digits_are_values = not self._markers and not any(
            text.strip()[-1:].isdigit() for text in missing_values
        )
        """Whether every cell so far that ends in a digit has been a finite value."""

    def read(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, with NaN for the gaps, and the positions of the cells that are neither."""
        cells = pc.if_else(pc.is_in(cells, value_set=self._spellings), pa.scalar(None, TEXT), cells)
        strays = self._settle_decimal(cells) if self.decimal is None else np.empty(0, np.int64)
        values = self._read_clean(cells)
        if values is None:
            values, words = self._read_with_care(cells)
            strays = np.union1d(strays, words)
        self.digits_are_values &= not np.isinf(values).any()
        return self.mask(values), strays

    def mask(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isin(values, self._markers), np.nan, values) if self._markers else values

    def _read_clean(self, cells: pa.Array) -> np.ndarray | None:
        if self.decimal == ",":
            if _contain(cells, ".").any():
                return None
            cells = pc.replace_substring(cells, ",", ".")
        try:
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None

    def _read_with_care(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        mark = self.decimal or "."
        other = _OTHER_MARK[mark]
        valid = matches(cells, _pattern(mark))
        grouped = matches(cells, _pattern(mark, _SPACERS + other)) & ~valid
        # 1,234.5 and 1,234,567 prove that thousands are grouped; 1,234 alone may be a slip. Where commas
        # separate the cells, though, a spreadsheet writes no decimal comma beside a decimal point.
        proved = (grouped & ~matches(cells, _EITHER)).any() or self._separator == other
        if self.decimal and grouped.any() and (self._groups_allowed or proved):
            self._groups_allowed = self.saw_groups = True
            valid = valid | grouped
        gaps = flags(cells.is_null()) | spelled_as_gap(cells, self._missing_values)
        digits = pc.replace_substring_regex(cells.filter(valid & ~gaps), f"[{_SPACERS}{other}]", "")
        digits = pc.replace_substring(pc.replace_substring(digits, _MINUS, "-"), ",", ".")
        values = np.full(len(cells), np.nan)
        values[valid & ~gaps] = digits.cast(pa.float64()).to_numpy()
        return values, np.flatnonzero(~valid & ~gaps)

    def _settle_decimal(self, cells: pa.Array) -> np.ndarray:
        """Choose the decimal mark if the cells show it. Return those that leave it in doubt."""
        has_comma = _contain(cells, ",")
        marked = np.flatnonzero(has_comma | _contain(cells, "."))
        marked = marked[:: len(marked) // _EVIDENCE + 1]
        sample = cells.take(marked)
        point, comma = matches(sample, _POINT), matches(sample, _COMMA)
        points, commas = (point & ~comma).sum(), (comma & ~point).sum()
        doubtful = marked[point & comma]
        if points or commas:
            self.decimal = "." if points >= commas else ","
        elif doubtful.size:
            mark = "," if has_comma[doubtful].mean() > 0.5 else "."
            # Grouped thousands stand beside whole numbers of up to three digits, and never of more.
            short, long = matches(cells, r"^[+-]?[1-9]\d{0,2}$").any(), matches(cells, r"^[+-]?\d{4,}$").any()
            if self._separator == ";":
                certain = long or not short
            else:
                certain = mark == "." or (long and self._separator != ",")
            if not certain:
                return doubtful
            self.decimal = mark
        return doubtful[:0]


def _contain(cells: pa.Array, text: str) -> np.ndarray:
    return flags(pc.match_substring(cells, text))


def spell(values: np.ndarray, decimal: str = ".", gap: str = "") -> pa.Array:
    """Write each value with the fewest digits that read back as it."""
    flat = np.ravel(values)
    texts = pa.array(flat.astype(np.uint8) if flat.dtype == bool else flat, from_pandas=True).cast(TEXT)
    if decimal != ".":
        texts = pc.replace_substring(texts, ".", decimal)
    return texts.fill_null(gap)
