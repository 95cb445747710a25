"""Columns that are never observed under some values of another, as when a question is skipped."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import xlogy

from misspa_dask._codebook.spelling import name_in_formula, text_in_formula
from misspa_dask._data.tables.headings import words
from misspa_dask._noticing.sample import Column, Notice

_MOST_LEVELS, _MOST_STEPS = 12, 128
"""A question that leads to a skip has few answers, or is a whole number such as an age."""
_MOST_CONDITIONS = 256
_SAYS_MEASURED = re.compile(r"\b(measured|missing\w*|miss|observed|imputed|na)\b")
"""A flag such as `TSH measured` tells of gaps, and does not cause them."""
_SLIPS = 0.01
"""Real surveys have a few answers to questions that should have been skipped."""
_EXPECTED = 3.0
"""A level is skipped only if it lacks so many observations: under 5% by chance."""
_ENOUGH = 9.0
"""Odds of 8,000 to 1 against chance, after allowing for all the pairs of columns that are tried."""
_LEAST_SHARE = 0.05
"""Of the information in a column's gaps. A skip of one row in twenty has twice that, among 30% other gaps."""


class _Skip(NamedTuple):
    explained: float
    """How much likelier the column's gaps are with the skip."""
    condition: Column
    skipped: np.ndarray
    """Which of the condition's distinct values."""
    rows: int
    observed: int


def skips(features: Sequence[Column], columns: Sequence[Column]) -> list[Notice]:
    """For each feature that has one, the skip under one of the `columns` that explains most of its gaps."""
    targets = [one for one in features if one.seen.any() and not one.seen.all()]
    conditions = [one for one in columns if targets and _may_lead(one)][:_MOST_CONDITIONS]
    if not conditions:
        return []
    # Some tables hold 0 for a skipped amount, as the years of smoking of those who never did.
    amounts = [one.without([0]) for one in targets if _is_amount(one)]
    plain, targets = len(targets), targets + amounts
    seen = np.column_stack([one.seen for one in targets]).astype(np.float32)
    enough, best = _ENOUGH + np.log(len(targets) * len(conditions)), dict[int, _Skip]()
    for condition in conditions:
        for j, skip in _under(condition, seen, enough):
            if j >= plain and (skip.observed or condition.tally[0].size > 2):
                continue
            if j not in best or skip.explained > best[j].explained:
                best[j] = skip
    chosen, places = dict[str, _Skip](), []
    for j in sorted(best, key=lambda j: (j >= plain, -best[j].explained)):
        if targets[j].name not in (*chosen, *(above.condition.name for above in _chain(best[j], chosen))):
            chosen[targets[j].name] = best[j]
            places.append(j)
    return [_notice(targets[j], _chain(best[j], chosen), j >= plain) for j in sorted(places)]


def _is_amount(column: Column) -> bool:
    return column.labels is None and np.nanmin(column.values) == 0 and column.tally[0].size > 2


def _chain(skip: _Skip, chosen: dict[str, _Skip]) -> list[_Skip]:
    """A skip, that of its condition's own column, and so on."""
    return [skip, *(_chain(above, chosen) if (above := chosen.get(skip.condition.name)) else ())]


def _may_lead(column: Column) -> bool:
    if not column.is_whole or _SAYS_MEASURED.search(words(column.name)):
        return False
    distinct = column.tally[0]
    if distinct.size <= _MOST_LEVELS:
        return distinct.size > 1
    return column.labels is None and distinct[-1] - distinct[0] <= _MOST_STEPS


def _under(condition: Column, seen: np.ndarray, enough: float) -> Iterator[tuple[int, _Skip]]:
    """The skips that one condition shows. `seen` is rows by targets."""
    (distinct, counts), rows = condition.tally, np.flatnonzero(condition.seen)
    places = np.searchsorted(distinct, condition.values[rows])
    shape = distinct.size, len(seen)
    observed = scipy.sparse.csr_array((np.ones(rows.size, np.float32), (places, rows)), shape) @ seen
    rate = observed.sum(axis=0) / rows.size
    empty = observed <= _SLIPS * rate * counts[:, None]
    if distinct.size <= _MOST_LEVELS:
        skipped = empty & (counts[:, None] * rate >= _EXPECTED)
    else:
        spare = _SLIPS * rate * counts[:, None] - observed
        skipped = _from_the_start(empty, spare) | _from_the_start(empty[::-1], spare[::-1])[::-1]
        empty |= skipped
    # The chance that a skipped row lacks the target, were it like the others, is 1 - rate.
    for j in np.flatnonzero(-xlogy(counts @ skipped, 1 - rate) * (rate > 0) > enough).tolist():
        own = (
            skipped[:, j]
            if distinct.size <= _MOST_LEVELS
            else _sharp_ends(empty[:, j], counts, observed[:, j])
        )
        lacking, slips = counts[own].sum(), observed[own, j].sum()
        if -xlogy(lacking, 1 - rate[j]) > enough:
            total = observed[:, j].sum()
            explained = (
                _fit(slips, lacking) + _fit(total - slips, rows.size - lacking) - _fit(total, rows.size)
            )
            if explained > -_LEAST_SHARE * _fit(seen[:, j].sum(), len(seen)):
                yield j, _Skip(explained, condition, own, int(lacking), int(slips))


def _from_the_start(empty: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """The longest run of steps that ends in an empty one, and has slips to `spare` as a whole."""
    return np.maximum.accumulate((empty & (np.cumsum(spare, axis=0) >= 0))[::-1])[::-1]


def _sharp_ends(empty: np.ndarray, counts: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The empty runs at both ends of an order, where the observations stop at once and do not fade out."""
    if empty.all():
        return ~empty
    skipped, rate = np.zeros(empty.size, bool), observed.sum() / counts[~empty].sum()
    for order in np.arange(empty.size), np.arange(empty.size)[::-1]:
        run, near = np.split(order, [np.argmin(empty[order])])
        # As many steps on either side of the edge as it takes to tell.
        near = near[: 1 + np.searchsorted(np.cumsum(counts[near]) * rate, _ENOUGH)]
        local = observed[near].sum() / counts[near].sum()
        skipped[run] = local > rate / 2 and counts[run].sum() * local > _ENOUGH
    return skipped


def _fit(hits: float, trials: float) -> float:
    """The log-likelihood of so many hits, at their own rate."""
    return float(xlogy(hits, hits / trials) + xlogy(trials - hits, 1 - hits / trials))


def _notice(target: Column, chain: list[_Skip], is_zero: bool) -> Notice:
    skip, condition = chain[0], chain[0].condition
    ways = [_condition(condition, ~skip.skipped)]
    for above in chain[1:]:
        # Those who skip the leading question may come straight to this one.
        straight = np.isin(above.condition.values, above.condition.tally[0][above.skipped])
        if (straight & target.seen & ~condition.seen).sum() > _SLIPS * target.seen.sum():
            ways.insert(0, _condition(above.condition, above.skipped))
    often = f"observed in only {skip.observed:,}" if skip.observed else "observed in none"
    often = "above 0 in none" if is_zero else often
    why = f"{often} of {skip.rows:,} rows with {_condition(condition, skip.skipped)}"
    needs = {} if condition.is_feature else {condition.name: {"role": "use", "kind": "level"}}
    return Notice(target.name, why, {"only_if": " or ".join(ways)}, needs)


def _condition(column: Column, chosen: np.ndarray) -> str:
    """The shortest condition that holds for the chosen ones of a column's distinct values."""
    name, distinct = name_in_formula(column.name), column.tally[0]
    texts = np.array([text_in_formula(column.label(value)) for value in distinct])
    if distinct.size > _MOST_LEVELS:
        first, last = np.flatnonzero(chosen != chosen[0])[[0, -1]]
        if chosen[0] == chosen[-1]:
            inside = f"{name} >= {texts[first]} and {name} <= {texts[last]}"
            return f"not ({inside})" if chosen[0] else inside
        return f"{name} {'<' if chosen[0] else '>='} {texts[first]}"
    negated = chosen.sum() > (~chosen).sum()
    own = texts[chosen != negated]
    if own.size == 1:
        return f"{name} {'!=' if negated else '=='} {own[0]}"
    return f"{name} {'not in' if negated else 'in'} ({', '.join(own)})"
