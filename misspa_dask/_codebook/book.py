"""A codebook's entries, checked, and what they say of a given column."""

import difflib
import fnmatch
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._codebook.language import parse
from misspa_dask._codebook.spelling import FIELDS, as_list, as_number, meaning, span_of
from misspa_dask._errors import MisspaError
from misspa_dask._kinds.scales import SCALES
from misspa_dask._wording import listed, shown

FILL, USE, KEEP = "fill", "use", "keep"
NUMBER, COUNT, LEVEL, ORDERED = "number", "count", "level", "ordered"
ANY_NUMBER = "number or count"
FOR_NUMBERS = ("scale", "min_value", "max_value", "lower_limit", "upper_limit")
NO_MARKS = "(none)"
"""As `missing`, it sets aside the codes that a file declares."""
GUESSED = "guessed {}:"
"""While `why` has these words, that scale or kind of number only shows the guess, which a fit makes again."""
_LIKE_A_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?-[A-Z][a-z]{2}|-?\d+-\d+")


def _word(allowed: Sequence[str], cell: Any) -> str:
    if (word := str(cell).lower().replace("ordered level", ORDERED)) not in allowed:
        raise MisspaError(f"{shown(str(cell))} is none of {', '.join(allowed)}")
    return word


def _levels(cell: Any) -> list[str]:
    if len(set(labels := as_list(cell))) < len(labels):
        raise MisspaError("a level is listed twice")
    return labels


def _marks(cell: Any) -> list[str]:
    for mark in (marks := as_list(cell)):
        if (span := span_of(mark)) and span[0] > span[1]:
            raise MisspaError(f"the range {mark} is empty. Write its lower end first")
        if isinstance(cell, str) and "|" not in cell and _LIKE_A_DATE.fullmatch(mark):
            raise MisspaError(
                f"{mark!r} may be a range, or one that a spreadsheet has made a date. Write a range as "
                f"97..99, and this very text as {mark}|"
            )
    return marks


_READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(FOR_NUMBERS, as_number),
    **dict.fromkeys(("only_if", "formula"), lambda cell: parse(str(cell)).text),
    "role": partial(_word, (FILL, USE, KEEP)),
    "kind": partial(_word, (NUMBER, COUNT, LEVEL, ORDERED, ANY_NUMBER)),
    "scale": partial(_word, tuple(dict.fromkeys([*SCALES, "linear"]))),
    "levels": _levels,
    "missing": _marks,
}


@dataclass(frozen=True)
class Marks:
    """A column's marks for a gap."""

    texts: tuple[str, ...] = ()

    @cached_property
    def words(self) -> list[str]:
        return [text.lower() for text in self.texts if not span_of(text) and text != NO_MARKS]

    @cached_property
    def spans(self) -> list[tuple[float, float]]:
        return [span for text in self.texts if (span := span_of(text))]

    @property
    def examples(self) -> list[float]:
        """The single numbers, and the whole ones of each short range."""
        ranges = (np.arange(np.ceil(low), high + 0.5) for low, high in self.spans if 0 < high - low < 100)
        return [*(low for low, high in self.spans if low == high), *(float(x) for own in ranges for x in own)]

    def among(self, values: np.ndarray) -> np.ndarray:
        """A Python float is compared in the array's own precision, so -999.9 is found in float32."""
        found = np.zeros(values.shape, bool)
        with np.errstate(over="ignore"):
            for low, high in self.spans:
                found |= values == low if low == high else (values >= low) & (values <= high)
        return found

    def __contains__(self, label: str) -> bool:
        if label.strip().lower() in self.words:
            return True
        return isinstance(number := meaning(label), float) and bool(self.among(np.array(number)))


@dataclass(frozen=True)
class Codebook:
    entries: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By name or pattern, the fields that are not blank, as a record can hold them."""

    @classmethod
    def of(cls, lines: Iterable[tuple[str, Any, Mapping[Any, Any]]]) -> "Codebook":
        """From lines that each have their place for a message, a name, and cells. A name may repeat."""
        entries: dict[str, dict[str, Any]] = {}
        for place, name, cells in lines:
            entry = entries.setdefault(name := str(name).strip(), {})
            for title, cell in cells.items():
                if title not in FIELDS:
                    near = difflib.get_close_matches(str(title), FIELDS, 1)
                    hint = f"Did you mean {near[0]}?" if near else f"The fields are {', '.join(FIELDS)}."
                    raise MisspaError(f"{place} has the unknown field {shown(str(title))}. {hint}")
                cell = cell.strip() if isinstance(cell, str) else cell
                blanks = ("",) if title == "missing" else ("", "NA", "NaN")  # as R and others write them
                if title == "why" or cell is None or (np.isscalar(cell) and (cell in blanks or cell != cell)):
                    continue
                is_guess = isinstance(cell, str) and GUESSED.format(cell) in str(cells.get("why"))
                if title == "scale" and is_guess:
                    continue
                try:
                    value = ANY_NUMBER if is_guess and cell in (NUMBER, COUNT) else _READERS[title](cell)
                    if entry.setdefault(title, value) != value:
                        raise MisspaError(f"it is both {entry[title]!r} and {value!r}. Keep one")
                except MisspaError as error:
                    raise MisspaError(
                        f"{place}, {title} of {shown(name)}: {str(error).rstrip('.')}."
                    ) from None
        for name, entry in entries.items():
            unfit = (
                FOR_NUMBERS if entry.get("kind", "levels" in entry) in (LEVEL, ORDERED, True) else ("levels",)
            )
            if title := next((title for title in unfit if title in entry), None):
                raise MisspaError(
                    f"The codebook gives {shown(name)} the field {title}, which its kind, "
                    f"{entry.get('kind', ORDERED)}, cannot have. Empty that cell, or change the kind."
                )
        return cls(entries)

    def __bool__(self) -> bool:
        return bool(self.entries)

    @cached_property
    def _patterns(self) -> dict[str, list[str]]:
        """By field, the names that state it and may be patterns, the last first."""
        wild = [name for name in reversed(self.entries) if re.search(r"[*?\[]", name)]
        return {title: [name for name in wild if title in self.entries[name]] for title in FIELDS}

    @cached_property
    def fields(self) -> frozenset[str]:
        """Those that some entry states."""
        return frozenset().union(*self.entries.values())

    @cached_property
    def read(self) -> frozenset[str]:
        """The columns that some condition or formula reads."""
        return self.read_by("only_if") | self.read_by("formula")

    def read_by(self, title: str) -> frozenset[str]:
        texts = {entry.get(title) for entry in self.entries.values()}
        return frozenset(name for text in texts if text for name in parse(text).names)

    @cached_property
    def states_levels(self) -> bool:
        return "levels" in self.fields or any(
            one.get("kind") in (LEVEL, ORDERED) for one in self.entries.values()
        )

    @cached_property
    def may_have_levels(self) -> bool:
        unkinded = (name for name, entry in self.entries.items() if "kind" not in entry)
        return self.states_levels or any(map(self.asks_for, unkinded))

    def __deepcopy__(self, _: Any) -> "Codebook":
        return self

    def over(self, others: Mapping[str, Mapping[str, Any]]) -> "Codebook":
        """With further fields, which are already checked, for the columns of which it does not state them."""
        entries = dict(self.entries)
        for name, entry in others.items():
            new = {title: value for title, value in entry.items() if self.says(name, title) is None}
            entries[name.strip()] = {**new, **self.own(name)}
        return Codebook(entries)

    def with_marks(self, other: "Codebook") -> "Codebook":
        """With another's marks beside its own."""
        entries = dict(self.entries)
        for name, entry in other.entries.items():
            marks = dict.fromkeys([*self.marks(name).texts, *entry.get("missing", ())])
            entries[name] = {**self.own(name), **({"missing": list(marks)} if marks else {})}
        return Codebook(entries)

    def without(self, *titles: str) -> "Codebook":
        return Codebook(
            {name: {k: v for k, v in one.items() if k not in titles} for name, one in self.entries.items()}
        )

    def without_marks_of(self, names: Sequence[str]) -> "Codebook":
        """For features whose marks are already masked. Those of the annotations that rules read remain."""
        others = {name: self.marks(name).texts for name in self.read - {name.strip() for name in names}}
        return self.without("missing").over(
            {name: {"missing": list(own)} for name, own in others.items() if own}
        )

    @cached_property
    def all_marks(self) -> Marks:
        return Marks(
            tuple(dict.fromkeys(text for one in self.entries.values() for text in one.get("missing", ())))
        )

    def for_cells(self) -> "Codebook":
        """For the reader of a table whose columns are not the features: any cell may hold any mark."""
        return Codebook({"*": {"missing": list(self.all_marks.texts)}} if self.all_marks.texts else {})

    def kind(self, name: str) -> str | None:
        """What is stated, or follows from the other fields."""
        if not self or self.says(name, "role") == KEEP:
            return None
        if kind := self.says(name, "kind"):
            return kind
        if self.says(name, "levels"):
            return ORDERED
        return ANY_NUMBER if self.own(name).keys() & set(FOR_NUMBERS) else None

    def own(self, name: str) -> Mapping[str, Any]:
        """What is said of a column by its very name."""
        return self.entries.get(name.strip(), {})

    def asks_for(self, name: str) -> bool:
        """Whether a column is to be a feature, whatever its reader would make of it."""
        own = self.own(name)
        implied = own.keys() - {"missing", "role"} and self.says(name, "role") != KEEP
        return own.get("role") in (FILL, USE) or bool(implied)

    def says(self, name: str, title: str) -> Any:
        """One field of one column, or None. Its own name comes first, and then the last pattern."""
        if title in (own := self.own(name)):
            return own[title]
        found = (one for one in self._patterns[title] if fnmatch.fnmatchcase(name.strip(), one))
        return next((self.entries[one][title] for one in found), None)

    def marks(self, name: str) -> Marks:
        return Marks(tuple(self.says(name, "missing") or ()))

    def by_value(self, names: Sequence[str], title: str) -> dict[Any, np.ndarray]:
        """As `says` for many columns: each value of a field, and the places of those that have it."""
        if title not in self.fields:
            return {}
        names, codes, code_of = [name.strip() for name in names], np.full(len(names), -1), dict[Any, int]()
        literal = set(names) if self._patterns[title] else set()

        def code(name: str) -> int:
            value = self.entries[name][title]
            return code_of.setdefault(tuple(value) if isinstance(value, list) else value, len(code_of))

        for pattern in (one for one in reversed(self._patterns[title]) if one not in literal):
            chosen = np.fromiter(map(bool, map(_matcher(pattern), names)), bool)
            if title in ("only_if", "formula"):  # A pattern's rule spares the columns that it reads.
                chosen &= ~pd.Index(names, object).isin(parse(self.entries[pattern][title]).names)
            codes[chosen] = code(pattern)
        for place, name in enumerate(names):
            if name in self.entries and title in self.entries[name]:
                codes[place] = code(name)
        places = pd.RangeIndex(codes.size).groupby(codes)
        return {value: places[own].to_numpy() for value, own in code_of.items() if own in places}

    def have(self, names: Sequence[str], title: str, *values: Any) -> np.ndarray:
        """Which columns have one of these values in a field; or any value, if none is given."""
        found = np.zeros(len(names), bool)
        for value, places in self.by_value(names, title).items():
            found[places] = not values or value in values
        return found

    def check_names(self, names: Collection[str]) -> None:
        """Refuse an entry that matches none of an input's columns."""
        known = dict.fromkeys(name.strip() for name in names)
        for name in (name for name in self.entries if name not in known):
            if not any(map(_matcher(name), known)):
                raise unknown_column("The codebook", name, list(known))


def split_marks(given: Any) -> tuple[list[Any], Codebook]:
    """The option `missing_values` as its marks for all columns, and a codebook of those like `sleep=-1`."""
    if isinstance(given, Mapping):
        return [], Codebook.of(("missing_values", name, {"missing": own}) for name, own in given.items())
    shared, own = [], dict[str, list[str]]()
    for mark in np.ravel(np.array(list(given) if isinstance(given, set) else given, dtype=object)):
        if isinstance(mark, str) and (found := re.fullmatch(r"([^<>=!][^=]*)=(.+)", mark)):
            own.setdefault(found[1], []).extend(as_list(found[2]))
        elif not pd.isna(mark):
            shared.append(mark)
    return shared, split_marks(own)[1]


def unknown_column(subject: str, name: str, known: Sequence[str]) -> MisspaError:
    near = difflib.get_close_matches(name, known[:10_000], 1)
    hint = f"Did you mean {shown(near[0])}?" if near else f"The input has {listed(known)}."
    return MisspaError(f"{subject} names {shown(name)}, which matches no column. {hint}")


def clash(name: str, said: str, option: str) -> MisspaError:
    return MisspaError(
        f"The codebook gives {shown(name)} {said}, which clashes with {option}. Leave one of them out."
    )


def _matcher(pattern: str) -> Callable[[str], Any]:
    return re.compile(fnmatch.translate(pattern)).match
