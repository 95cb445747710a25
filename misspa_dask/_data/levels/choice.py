"""Which columns are modelled as categories, and with which levels: one rule for every format."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from misspa_dask._codebook.book import KEEP, LEVEL, ORDERED, Codebook, clash
from misspa_dask._codebook.spelling import label_of, meaning
from misspa_dask._data.levels.codec import CellType, Codec
from misspa_dask._errors import MisspaError
from misspa_dask._kinds.description import Levels
from misspa_dask._wording import listed

MOST_LEVELS = 100
MOST_GATHERED = 10_000
"""A reader may stop counting a column's distinct values once it has more than this."""

_MOST_NUMBERS_AMONG_WORDS = 12
_MONTH = r"(\d{1,2}|[A-Za-z]{3,9})"
_DATE_OR_TIME = re.compile(
    rf"(\d{{4}}[-/.]{_MONTH}[-/.]\d\d?|\d\d?[-/. ]{_MONTH}[-/. ](\d{{4}}|\d\d))([T ].*)?|\d\d?:\d\d:\d\d.*"
)


@dataclass(frozen=True)
class Categorical:
    """What the user asked for with `categorical`, or what a fitted model needs."""

    choice: bool | tuple[str, ...] = False
    fitted: Mapping[str, Levels] | None = None
    """The levels of a fit, by feature. They replace the choice."""
    numbers: frozenset[str] = frozenset()
    """The columns that have been given a scale or a limit, and are never guessed to be categories."""
    also: tuple[str, ...] = ()
    """The columns that are named beside a `choice` of True."""
    book: Codebook = field(default_factory=Codebook, repr=False, compare=False)
    """What is stated here comes before the choice. `ReadOptions` sets it."""

    @classmethod
    def of(cls, given: Any) -> "Categorical":
        """From a truth value, a name, or a list of names among which True stands for the usual columns."""
        if not np.iterable(given):
            return cls(bool(given))
        entries = [given] if isinstance(given, str) else list(given)
        names = tuple(str(entry) for entry in entries if entry is not True)
        return cls(names) if len(names) == len(entries) else cls(True, also=names)

    def including(self, names: Sequence[str]) -> "Categorical":
        """With further columns that must be categories."""
        if self.choice is True or not names:
            return replace(self, also=(*self.also, *names))
        return replace(self, choice=(*(self.choice or ()), *names))

    def __bool__(self) -> bool:
        return bool(self.choice or self.book.may_have_levels if self.fitted is None else self.fitted)

    @property
    def _chosen(self) -> tuple[str, ...]:
        return self.also if isinstance(self.choice, bool) else self.choice

    @cached_property
    def names(self) -> Collection[str]:
        """The columns that must be categories, but for those that only a pattern names."""
        if self.fitted is not None:
            return frozenset(self.fitted)
        return frozenset([*self._chosen, *filter(self.must_be, self.book.entries)])

    def must_be(self, name: str) -> bool:
        if self.fitted is not None:
            return name in self.fitted
        return name in self._chosen or self.book.kind(name) in (LEVEL, ORDERED)

    def check(self, columns: Collection[str]) -> None:
        """Refuse a chosen name that is not among the columns, or that the codebook treats otherwise."""
        for name in self._chosen if self.fitted is None else ():
            if self.book.says(name, "role") == KEEP or self.book.kind(name) not in (None, LEVEL, ORDERED):
                raise clash(name, "the role keep or a number's kind", "categorical (--categorical)")
            if name not in columns:
                raise MisspaError(
                    f"categorical (--categorical) names {name!r}, which is not a column to fill. "
                    "Check its spelling, and that the samples lie in rows."
                )

    def most_values(self, name: str, cell_type: CellType) -> int:
        """How many distinct values to gather from a column: 0 for none, and else stop at one more."""
        if self.must_be(name):
            return MOST_GATHERED
        if self.fitted is not None or self.book.kind(name) or self.book.says(name, "role") == KEEP:
            return 0
        marks = MOST_LEVELS * bool(self.book.marks(name).texts)
        if cell_type == "number":
            return (2 + marks) * (self.choice is True and name not in self.numbers)
        return (MOST_LEVELS + marks) * (self.choice is True or self.book.asks_for(name))

    def fitted_type(self, name: str, stored: str) -> CellType:
        """Guess the type of a fitted column that now has no value, from its labels and its NumPy kind."""
        labels = (self.fitted or {})[name].labels
        if set(labels) <= {"False", "True"} and stored in "bfO":
            return "boolean"
        return "number" if stored in "iuf" and None not in map(_number, labels) else "text"

    def decide(
        self,
        name: str,
        cell_type: CellType,
        counts: Mapping[Any, int],
        declared: Sequence[Any] = (),
        ordered: bool = False,
    ) -> Codec | str | None:
        """Return a column's codec; or why it stays out, for `left_out`; or None if it is no candidate.

        `counts` has the values that occur, without gaps. `declared` is a category's own list of levels.
        """
        if not self.most_values(name, cell_type):
            return None
        marks = self.book.marks(name)
        # The column's marks get the last codes, so that one that is not filled can come back as it was.
        marked = [value for value in _in_order(counts, ()) if label_of(value) in marks]
        counts = {value: count for value, count in counts.items() if value not in marked}
        if self.fitted is not None:
            seen = [*_in_order(counts, declared), *marked]
            return _after_fit(name, cell_type, self.fitted[name], seen, declared)
        if self.must_be(name):
            if len(counts) > MOST_LEVELS:
                raise MisspaError(
                    f"The column {name!r} has more than {MOST_LEVELS} distinct values, the limit for a "
                    "category. Merge its rare levels, or leave it out of categorical (--categorical)."
                )
        elif cell_type == "number":
            if len(counts) != 2 or not np.isfinite([float(value) for value in counts]).all():
                return None
        elif reason := _reason_to_stay_out(cell_type, counts):
            return reason
        kind = self.book.kind(name)
        values = _in_order(counts, declared if ordered or kind == ORDERED else ())
        if stated := tuple(label for label in self.book.says(name, "levels") or () if label not in marks):
            values = _after_fit(name, cell_type, Levels(stated), values, declared).cells.tolist()
            if unlisted := values[len(stated) :]:
                raise MisspaError(
                    f"The column {name!r} holds {listed(map(label_of, unlisted))}, and the codebook gives it "
                    f"the levels {listed(stated)}. Add each to levels or to missing, with | between them."
                )
        elif (
            kind == ORDERED
            and cell_type == "text"
            and any(isinstance(meaning(label_of(v)), str) for v in values)
        ):
            raise MisspaError(f"The order of {name!r} is not known. Give its levels, as in low|mid|high.")
        ordered = kind == ORDERED if kind else ordered or cell_type == "number"
        return _codec(tuple(map(label_of, [*values, *marked])), ordered, [*values, *marked], cell_type)


def _codec(labels: tuple[str, ...], ordered: bool, values: list[Any], cell_type: CellType) -> Codec:
    return Codec(Levels(labels, ordered), np.fromiter(values, object), cell_type)


def left_out(reasons: Mapping[str, str]) -> list[str]:
    """The remark on the columns that `decide` kept out, from each one's name and reason."""
    if not reasons:
        return []
    named = [f"{name!r} ({reason})" for name, reason in list(reasons.items())[:20]]
    more = f" and {len(reasons) - len(named):,} more" if len(reasons) > len(named) else ""
    return [f"Columns that are no categories pass through unchanged: {', '.join(named)}{more}."]


def cannot_hold(name: Any, dtype: Any) -> MisspaError:
    return MisspaError(
        f"The column {name!r} is of type {dtype}, which cannot hold all the levels of the fit. "
        "Give it the type that it had."
    )


def _number(label: str) -> float | None:
    try:
        number = float(label)
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def _in_order(counts: Mapping[Any, int], declared: Sequence[Any]) -> list[Any]:
    """Sort the levels, so that the fills depend on neither the rows' order nor the format."""
    if len(declared):
        return [value for value in declared if value in counts]

    def place(value: Any) -> tuple[bool, float, str]:
        number = _number(label_of(value))
        return number is None, number or 0.0, label_of(value)

    return sorted(counts, key=place)


def _reason_to_stay_out(cell_type: CellType, counts: Mapping[Any, int]) -> str | None:
    labels = [label_of(value) for value in counts]
    if not labels:
        return "no values"
    if all(_DATE_OR_TIME.fullmatch(label) for label in labels):
        return "dates or times"
    numbers = sum(_number(label) is not None for label in labels)
    if cell_type == "text" and numbers > max(_MOST_NUMBERS_AMONG_WORDS, len(labels) / 2):
        return "numbers held as text"
    if len(labels) > MOST_LEVELS:
        return f"over {MOST_LEVELS} distinct values: identifiers or free text"
    if len(labels) > 2 and 2 * sum(count == 1 for count in counts.values()) > sum(counts.values()):
        return "most values occur once: identifiers or free text"
    return None


def _after_fit(
    name: str, cell_type: CellType, fitted: Levels, seen: list[Any], declared: Sequence[Any]
) -> Codec:
    """The codec of a fitted column: the fit's levels keep their codes, and new ones follow them."""
    own = {label_of(value): value for value in (*seen, *declared)}
    respelled = {meaning(label): label for label in reversed(own) if label not in fitted.labels}
    values = []
    for label in fitted.labels:
        spelling = label if label in own else respelled.pop(meaning(label), None)
        values.append(_from_label(name, cell_type, label, own) if spelling is None else own.pop(spelling))
    new = [value for value in seen if label_of(value) in own]
    if len(new) > MOST_GATHERED - len(values):
        raise MisspaError(
            f"The column {name!r} had {len(values)} levels at fit, and now has thousands of distinct "
            "values. Check that it is the same column."
        )
    return _codec((*fitted.labels, *map(label_of, new)), fitted.ordered, [*values, *new], cell_type)


def _from_label(name: str, cell_type: CellType, label: str, own: Mapping[str, Any]) -> Any:
    value = meaning(label)
    numbers = cell_type == "category" and bool(own) and all(isinstance(one, Real) for one in own.values())
    if cell_type in ("text", "category") and not (numbers and isinstance(value, float)):
        return label
    if not isinstance(value, float) or (cell_type == "boolean" and value not in (0, 1)):
        raise MisspaError(
            f"The column {name!r} had levels such as {label!r} at fit, and now holds "
            f"{'truth values' if cell_type == 'boolean' else 'numbers'}. Give it the type that it had."
        )
    if cell_type == "boolean":
        return bool(value)
    return int(value) if value.is_integer() else value
