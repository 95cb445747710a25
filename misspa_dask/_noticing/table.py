"""All that is noticed in one table, and the warnings that give the codebook's lines for it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from misspa_dask._codebook.spelling import as_cell, snippet
from misspa_dask._noticing.codes import likely_codes
from misspa_dask._noticing.exclusive import exclusive_sets
from misspa_dask._noticing.formulas import formulas
from misspa_dask._noticing.identifiers import SURE, as_identifier
from misspa_dask._noticing.sample import Column, Notice
from misspa_dask._noticing.skips import skips
from misspa_dask._wording import listed

_MOST_REASONS, _FEW_LINES, _MOST_LINES = 4, 8, 150
_USE = "save these lines as a file and give it as codebook (--codebook), or add them to yours:"
_TEXTS = {
    "codes": f"Likely codes for no answer: {{}}. They are taken as answers. If they mark gaps, {_USE}",
    "skips": "Gaps that look like a skipped question: {}. They are filled like any other, which is right if "
    f"they were only not measured there. If those cells do not apply, {_USE}",
    "formulas": f"Computed from other columns: {{}}. The fills only come near that. To follow it, {_USE}",
    "fractional": f"The levels of one category: {{}}. Their gaps get fractions. For 0 or 1, {_USE}",
    "doubtful": f"Perhaps identifiers: {{}}. Their gaps are filled as measurements. To leave them, {_USE}",
    "kept": f"Identifiers or dates, kept as they are: {{}}. To fill them as measurements, {_USE}",
}


@dataclass(frozen=True)
class Noticed:
    notices: dict[str, list[Notice]]
    """By the keys of `_TEXTS`."""
    exclusive: Sequence[tuple[str, ...]] = ()
    """The names in each set of columns that has exactly one 1."""
    ambiguous: frozenset[float] = frozenset()
    """The likely codes, if one of them is a true value elsewhere. They are no marks for the whole matrix."""

    @property
    def marks(self) -> list[str]:
        """The likely codes of all columns."""
        return list(dict.fromkeys(mark for one in self.notices["codes"] for mark in one.entries["missing"]))

    @property
    def kept(self) -> list[str]:
        return [notice.column for notice in self.notices["kept"]]

    @property
    def doubts(self) -> dict[str, str]:
        """By column, for the codebook's `why`."""
        found = {name: [f"exactly one of {listed(names)} is 1"] for names in self.exclusive for name in names}
        for topic, notices in self.notices.items():
            for notice in notices:
                ((title, entry),) = notice.entries.items()
                mend = "" if topic == "kept" else f", so perhaps {title} is {as_cell(entry)}"
                found.setdefault(notice.column, []).append(notice.why + mend)
        return {name: "; ".join(texts) for name, texts in found.items()}

    def warnings(self, said: Iterable[str] = ()) -> list[str]:
        """One for each topic, but for those already `said`."""
        return [self._warning(topic, own) for topic, own in self.notices.items() if own and topic not in said]

    def _warning(self, topic: str, notices: list[Notice]) -> str:
        by_reason, lines = dict[str, list[str]](), dict[str, dict[str, Any]]()
        for one in notices:
            by_reason.setdefault(one.why, []).append(one.column)
        reasons = list(by_reason.items())
        named = "; ".join(f"{listed(names, 4)} ({why})" for why, names in reasons[:_MOST_REASONS])
        if more := sum(len(names) for _, names in reasons[_MOST_REASONS:]):
            named += f"; and {more:,} more"
        if topic == "codes" and len(notices) > _FEW_LINES and not self.ambiguous:
            notices = [Notice("*", "", {"missing": self.marks})]
        if len(notices) > _MOST_LINES:
            named += f". The first {_MOST_LINES} follow, and `misspa codebook` has all under why"
        for one in notices[:_MOST_LINES]:
            for name, entries in {**one.needs, one.column: one.entries}.items():
                lines.setdefault(name, {}).update(entries)
        return f"{_TEXTS[topic].format(named)}\n{snippet(lines)}"


def notice(columns: Sequence[Column], says: Callable[[str, str], Any]) -> Noticed:
    """`says` gives a field of a column in the user's codebook. What that settles is not noticed again."""
    weighed = [(one, *as_identifier(one)) for one in columns if one.is_feature]
    gapped = [
        (one.name, evidence, why)
        for one, evidence, why in weighed
        if evidence > 0
        and one.may_have_gaps
        and not any(says(one.name, title) for title in ("role", "formula"))
    ]
    kept = [Notice(name, why, {"role": "fill"}) for name, evidence, why in gapped if evidence > SURE]
    doubtful = [Notice(name, why, {"role": "keep"}) for name, evidence, why in gapped if evidence <= SURE]
    labels = {one.name for one, evidence, _ in weighed if evidence > SURE}
    columns = [one for one in columns if one.name not in labels and not one.name.startswith("redcap_")]
    features = [one for one in columns if one.is_feature]
    found = {j: at for j, at in likely_codes(features).items() if not says(features[j].name, "missing")}
    marks = {features[j].name: features[j].tally[0][at] for j, at in found.items()}
    # A code would hide a formula, and enter a condition that it cannot meet once it is marked.
    clean = [one.without(marks[one.name]) if one.name in marks else one for one in columns]
    filled = [one for one in features if says(one.name, "role") in (None, "fill")]
    codes = frozenset(
        float(code) for j, at in found.items() if (own := features[j].numbers) is not None for code in own[at]
    )
    sets = [[features[j] for j in places] for places in exclusive_sets(features)]
    tied, fractional = {one.name for members in sets for one in members}, []
    for members in sets:
        if any(one.labels is None for one in members) and not all(one.seen.all() for one in members):
            why = "exactly one of them is 1"
            fractional += [Notice(one.name, why, {"kind": "level"}) for one in members]
    free = [one for one in clean if one.is_feature and one.name not in tied]
    notices = {
        "kept": kept,
        "doubtful": doubtful,
        "codes": [_of_codes(features[j], at) for j, at in found.items()],
        "skips": skips([one for one in filled if not says(one.name, "only_if")], clean),
        "formulas": formulas([one for one in free if not says(one.name, "formula")]),
        "fractional": [one for one in fractional if not says(one.column, "kind")],
    }
    levels = [tuple(one.name for one in members) for members in sets if all(one.labels for one in members)]
    others = (one.numbers for one in clean if codes and one.is_feature and one.numbers is not None)
    is_ambiguous = any(np.isin(values, list(codes)).any() for values in others)
    return Noticed(notices, levels, codes if is_ambiguous else frozenset())


def _of_codes(column: Column, places: np.ndarray) -> Notice:
    marks = [column.label(value) for value in column.tally[0][places]]
    if column.numbers is None:
        return Notice(
            column.name, f"has the level{'s' * (len(marks) > 1)} {listed(marks)}", {"missing": marks}
        )
    rest = np.delete(column.numbers, places)
    why = f"has {', '.join(marks)} beside values from {rest.min() + 0:g} to {rest.max() + 0:g}"
    return Notice(column.name, why, {"missing": marks})
