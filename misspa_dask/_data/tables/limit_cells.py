"""The detection limits that a table states: in rows of their own, and in cells such as `<0.5`."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from misspa_dask._data.tables import headings
from misspa_dask._data.tables.grid import TEXT
from misspa_dask._data.tables.numbers import NumberReader, matches
from misspa_dask._detection.limits import Limits, MarkedCells

BEYOND_LIMIT = (
    r"(?i)^([<>≤≥]=?\s*[+-]?[\d.,]*\d(e[+-]?\d+)?|([<>≤≥]=?\s*)?([lu]?lo[dq]|m?dl)"
    r"|b(dl|lq|ql|lo[dq])|a(lq|ql|loq))$"
)
_SIGN = r"^[<>≤≥]=?\s*"
_ABOVE = r"(?i)^([>≥]|[ua])"
_OF_QUANTIFICATION = r"(?i)q"


class LimitCells:
    """Gathers the marked cells of one pass over a table."""

    def __init__(self) -> None:
        self._places: list[np.ndarray] = [np.empty((2, 0), np.int64)]
        self._texts: list[pa.Array] = [pa.array([], TEXT)]

    def add(self, rows: np.ndarray, columns: np.ndarray, texts: pa.Array) -> None:
        self._places.append(np.stack([rows, columns]))
        self._texts.append(texts)

    def in_columns(self, width: int) -> np.ndarray:
        """Which of the table's columns have a marked cell."""
        return np.isin(np.arange(width), np.concatenate(self._places, axis=1)[1])

    def limits(self, notes: Mapping[str, np.ndarray], decimal: str | None, is_turned: bool) -> Limits | None:
        """The limits of the marked cells, and those that stand among the features' `notes`."""
        samples, features = np.concatenate(self._places, axis=1)[:: -1 if is_turned else 1]
        texts = pa.concat_arrays(self._texts)
        above, numbers = matches(texts, _ABOVE), _numbers(texts, decimal)
        detection, quantification, upper = stated_limits(notes, decimal)
        if quantification is not None:
            named = np.isnan(numbers) & ~above & matches(texts, _OF_QUANTIFICATION)
            numbers = np.where(named, quantification[features], numbers)
            detection = (
                quantification
                if detection is None
                else np.where(np.isnan(detection), quantification, detection)
            )
        if detection is None and upper is None and not len(texts):
            return None
        return Limits(detection, upper, MarkedCells(samples, features, numbers, above))


def _named(notes: Mapping[str, np.ndarray], pattern: str) -> list[str]:
    # Repeated names have been numbered.
    return [name for name in notes if re.match(pattern, re.sub(r"_\d+$", "", name))]


def has_limits(notes: Mapping[str, np.ndarray]) -> bool:
    return bool(_named(notes, headings.LIMIT))


def stated_limits(notes: Mapping[str, np.ndarray], decimal: str | None) -> list[np.ndarray | None]:
    """Each feature's limits of detection and quantification, and its upper one.

    Where plates have limits of their own, the loosest holds for all of them.
    """
    found: list[np.ndarray | None] = []
    for kinds in (headings.LOWER_LIMIT, headings.QUANTIFICATION_LIMIT, headings.UPPER_LIMIT):
        names = _named(notes, headings.limit_name(kinds))
        rows = [_numbers(pa.array(list(map(str, notes[name])), TEXT), decimal) for name in names]
        loosest = np.fmin if kinds == headings.UPPER_LIMIT else np.fmax
        found.append(loosest.reduce(rows) if rows else None)
    return found


def _numbers(texts: pa.Array, decimal: str | None) -> np.ndarray:
    return NumberReader((), decimal, None).read(pc.replace_substring_regex(texts, _SIGN, ""))[0]
