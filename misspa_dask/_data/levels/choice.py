"""Which columns are modelled as categories, and with which levels: one rule for every format."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from misspa_dask._errors import MisspaError
from misspa_dask._kinds.levels import Levels

MOST_LEVELS = 100
MOST_GATHERED = 10_000
"""A reader may stop counting a column's distinct values once it has more than this."""

Kind = Literal["number", "boolean", "text", "category"]
"""A `category` is declared as one by its type, as in pandas or Arrow."""

_MOST_NUMBERS_AMONG_WORDS = 12
_MONTH = r"(\d{1,2}|[A-Za-z]{3,9})"
_DATE_OR_TIME = re.compile(
    rf"(\d{{4}}[-/.]{_MONTH}[-/.]\d\d?|\d\d?[-/. ]{_MONTH}[-/. ](\d{{4}}|\d\d))([T ].*)?|\d\d?:\d\d:\d\d.*"
)


class Coding(NamedTuple):
    """A column to model. The matrix holds each cell's position in `values`."""

    levels: Levels
    values: tuple[Any, ...]
    """The column's own value for each code. One that only the fit has seen is made from its label."""


@dataclass(frozen=True)
class Categorical:
    """What the user asked for with `categorical`, or what a fitted model needs."""

    choice: bool | tuple[str, ...] = False
    fitted: Mapping[str, Levels] | None = None
    """The levels of a fit, by feature. They replace the choice."""

    def __bool__(self) -> bool:
        return bool(self.choice if self.fitted is None else self.fitted)

    @property
    def names(self) -> Collection[str]:
        """The columns that must be categories."""
        if self.fitted is not None:
            return self.fitted.keys()
        return () if isinstance(self.choice, bool) else self.choice

    def check(self, columns: Collection[str]) -> None:
        """Refuse a chosen name that is not among the columns."""
        for name in self.names if self.fitted is None else ():
            if name not in columns:
                raise MisspaError(
                    f"categorical (--categorical) names {name!r}, which is not a column to fill. "
                    "Check its spelling, and that the samples lie in rows."
                )

    def most_values(self, name: str, kind: Kind) -> int:
        """How many distinct values to gather from a column: 0 for none, and else stop at one more."""
        if name in self.names:
            return MOST_GATHERED
        if self.fitted is not None or self.choice is not True:
            return 0
        return 2 if kind == "number" else MOST_LEVELS

    def fitted_kind(self, name: str, stored: str) -> Kind:
        """For a column of the fit that now has no value, and so may not show its type.

        `stored` is the NumPy kind that it has.
        """
        labels = (self.fitted or {})[name].labels
        if set(labels) <= {"False", "True"} and stored in "bfO":
            return "boolean"
        return "number" if stored in "iuf" and None not in map(_number, labels) else "text"

    def decide(
        self,
        name: str,
        kind: Kind,
        counts: Mapping[Any, int],
        declared: Sequence[Any] = (),
        ordered: bool = False,
    ) -> Coding | str | None:
        """A column's coding; or why it stays out, for `left_out`; or None if it is read as ever.

        `counts` has the values that occur, without gaps. `declared` is a category's own list of levels.
        """
        if not self.most_values(name, kind):
            return None
        counts = {value: count for value, count in counts.items() if count}
        if self.fitted is not None:
            return _after_fit(name, kind, self.fitted[name], _in_order(counts, declared), declared)
        if name in self.names:
            if len(counts) > MOST_LEVELS:
                raise MisspaError(
                    f"The column {name!r} has more than {MOST_LEVELS} distinct values, the limit for a "
                    "category. Merge its rare levels, or leave it out of categorical (--categorical)."
                )
        elif kind == "number":
            if len(counts) != 2 or not np.isfinite([float(value) for value in counts]).all():
                return None
        elif reason := _reason_to_stay_out(kind, counts):
            return reason
        values = _in_order(counts, declared if ordered else ())
        return Coding(Levels(tuple(map(label_of, values)), ordered or kind == "number"), tuple(values))


def left_out(reasons: Mapping[str, str]) -> list[str]:
    """The remark on the columns that `decide` kept out, from each one's name and reason."""
    if not reasons:
        return []
    named = [f"{name!r} ({reason})" for name, reason in list(reasons.items())[:20]]
    more = f" and {len(reasons) - len(named):,} more" if len(reasons) > len(named) else ""
    return [f"Columns that are no categories pass through unchanged: {', '.join(named)}{more}."]


def label_of(value: Any) -> str:
    """A level's name, which is the same whether 1 was read as an integer or as a float."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _number(label: str) -> float | None:
    try:
        number = float(label)
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def _in_order(counts: Mapping[Any, int], declared: Sequence[Any]) -> list[Any]:
    """The order depends on neither the rows' order nor the format, and so the fills do not."""
    if len(declared):
        return [value for value in declared if value in counts]

    def place(value: Any) -> tuple[bool, float, str]:
        number = _number(label_of(value))
        return number is None, number or 0.0, label_of(value)

    return sorted(counts, key=place)


def _reason_to_stay_out(kind: Kind, counts: Mapping[Any, int]) -> str | None:
    labels = [label_of(value) for value in counts]
    if not labels:
        return "no values"
    if all(_DATE_OR_TIME.fullmatch(label) for label in labels):
        return "dates or times"
    numbers = sum(_number(label) is not None for label in labels)
    if kind == "text" and numbers > max(_MOST_NUMBERS_AMONG_WORDS, len(labels) / 2):
        return "numbers held as text"
    if len(labels) > MOST_LEVELS:
        return f"over {MOST_LEVELS} distinct values: identifiers or free text"
    if len(labels) > 2 and 2 * sum(count == 1 for count in counts.values()) > sum(counts.values()):
        return "most values occur once: identifiers or free text"
    return None


def _meaning(label: str) -> Any:
    """Formats spell the same number or truth value in different ways."""
    number = _number(label)
    return {"true": 1.0, "false": 0.0}.get(label.lower(), label) if number is None else number


def _after_fit(name: str, kind: Kind, fitted: Levels, seen: list[Any], declared: Sequence[Any]) -> Coding:
    """The fit's levels keep their codes, and new ones follow them."""
    own = {label_of(value): value for value in (*seen, *declared)}
    respelled = {_meaning(label): label for label in reversed(own) if label not in fitted.labels}
    values = []
    for label in fitted.labels:
        spelling = label if label in own else respelled.pop(_meaning(label), None)
        values.append(_from_label(name, kind, label, own) if spelling is None else own.pop(spelling))
    new = [value for value in seen if label_of(value) in own]
    if len(new) > MOST_GATHERED - len(values):
        raise MisspaError(
            f"The column {name!r} had {len(values)} levels at fit, and now has thousands of distinct "
            "values. Check that it is the same column."
        )
    return Coding(Levels((*fitted.labels, *map(label_of, new)), fitted.ordered), (*values, *new))


def _from_label(name: str, kind: Kind, label: str, own: Mapping[str, Any]) -> Any:
    meaning = _meaning(label)
    numbers = kind == "category" and bool(own) and all(isinstance(value, Real) for value in own.values())
    if kind in ("text", "category") and not (numbers and isinstance(meaning, float)):
        return label
    if not isinstance(meaning, float) or (kind == "boolean" and meaning not in (0, 1)):
        raise MisspaError(
            f"The column {name!r} had levels such as {label!r} at fit, and now holds "
            f"{'truth values' if kind == 'boolean' else 'numbers'}. Give it the type that it had."
        )
    if kind == "boolean":
        return bool(meaning)
    return int(meaning) if meaning.is_integer() else meaning
