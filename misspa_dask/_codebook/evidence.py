"""What a sample of rows shows of the rules, so that they can also be read backwards.

A follow-up that has an answer says that its condition held, and an empty one that it probably did not. A
formula's observed value says what its missing part must be.
"""

from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from misspa_dask._codebook.rules import FALSE, OPEN, TRUE, UNKNOWABLE, Cells, Rules
from misspa_dask._records import record

EMPTY, MARKED, PLACEHOLDER, ANSWERED = range(4)
"""The state of a row's follow-ups, which is the greatest of theirs."""
MOST_VALUES = 32
_ROUNDING = 0.1
"""Of a column's spread. Whole numbers with a spread of 3 are this far from their formula."""


@record("rule-evidence")
@dataclass(frozen=True)
class Evidence:
    chances: Cells = field(default_factory=dict)
    """By condition: (truths, states), the chance of each state of its follow-ups."""
    placeholders: dict[str, float] = field(default_factory=dict)
    """The value, such as 0, that a column mostly has where it does not apply."""
    values: Cells = field(default_factory=dict)
    """A numeric column's distinct values, if they are fewer than `MOST_VALUES`, or else its quantiles."""
    ranges: Cells = field(default_factory=dict)
    """The least and the greatest value that a formula may lead back to."""
    slack: dict[str, float] = field(default_factory=dict)
    """For each formula that the observed values follow: their root mean square distance from it."""

    @classmethod
    def of(cls, rules: Rules, known: Cells, marked: Cells, bounds: dict[str, np.ndarray]) -> "Evidence":
        """`bounds` has the stated ones of each numeric feature."""
        (cells, truths), found = rules.follow(known, strict=True), cls()
        for name, text in rules.conditions.items():
            distinct, counts = np.unique(_seen(known[name][truths[text] == FALSE]), return_counts=True)
            if 2 * counts.max(initial=0) > counts.sum():
                found.placeholders[name] = float(distinct[counts.argmax()])
        for text, states in found.states(rules, known, marked).items():
            table = np.bincount(4 * truths[text] + states, minlength=16).reshape(4, 4).astype(float)
            blank = _left_blank(table)
            # What was never seen where a cell does not apply is taken not to occur there.
            table[TRUE] += 0.5
            table[[FALSE, UNKNOWABLE], EMPTY] += 0.5
            table[OPEN] = table.sum(axis=0)
            found.chances[text] = (1 - blank) * table / table.sum(axis=1, keepdims=True)
            found.chances[text][:, EMPTY] += blank
        for name, (low, high) in bounds.items():
            if (distinct := np.unique(seen := _seen(known[name]))).size:
                least, most, width = distinct[0], distinct[-1], np.ptp(distinct)
                if distinct.size >= MOST_VALUES:
                    distinct = np.quantile(seen, np.linspace(0, 1, MOST_VALUES), method="nearest")
                    reach = max(least - width, 0 if least >= 0 else -np.inf), most + width
                else:
                    reach = least, most
                found.values[name] = np.clip(distinct, low, high)
                found.ranges[name] = np.clip(reach, low, high)
        for name in rules.formulas:
            applies = truths[rules.conditions[name]] == TRUE if name in rules.conditions else slice(None)
            seen, off = (
                _seen(known[name][applies]),
                _seen((rules.computed(name, cells) - known[name])[applies]),
            )
            if name in rules.levels:
                off, seen = off != 0, np.array([-1, 1])  # so that one level in 100 may differ
            slack = float(np.sqrt(np.mean(off**2))) if off.size else 0.0
            if slack <= _ROUNDING * (seen.std() if seen.size else 0) + 1e-6 * np.abs(seen).max(initial=0):
                found.slack[name] = slack
        return found

    def states(self, rules: Rules, known: Cells, marked: Cells) -> Cells:
        """By condition, the state of each row."""
        found: dict[str, list[np.ndarray]] = {}
        for name, text in rules.conditions.items():
            state = np.where(known[name] == self.placeholders.get(name, np.nan), PLACEHOLDER, ANSWERED)
            found.setdefault(text, []).append(np.where(np.isnan(known[name]), MARKED * marked[name], state))
        return {text: reduce(np.maximum, states) for text, states in found.items()}


def _left_blank(table: np.ndarray) -> float:
    """The share of rows with an open condition whose follow-ups are empty whatever its truth.

    Those who leave out a question often leave out what follows it, and then its emptiness says nothing.
    A shortfall of two standard errors is put down to chance.
    """
    closed = table.sum(axis=0) - table[OPEN]
    expected = table[OPEN].sum() * closed[EMPTY + 1 :].sum() / max(closed.sum(), 1)
    given = table[OPEN, EMPTY + 1 :].sum()
    return float(max(1 - (given + 2 * np.sqrt(given) + 0.5) / (expected + 0.5), 0))


def _seen(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]
