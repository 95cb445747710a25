"""Columns that were computed from others: weighted sums, and products of powers, exact to their rounding.

Partial correlations propose a few partners for each column, a regression on the rows that have them all gives
the weights, and the formula counts only if it holds with those weights rounded to simple fractions.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from misspa_dask._codebook.spelling import name_in_formula
from misspa_dask._noticing.sample import Column, Notice

_MOST_COLUMNS, _MOST_ROWS, _MOST_TRIED, _MOST_TERMS = 256, 1024, 48, 12
_SPARE_ROWS = 20
"""Beyond the number of terms, so that no regression is exact by chance."""
_PROPOSED, _NEARLY_EXACT = 0.5, 0.99
"""Shares of variance explained: with means in the gaps, and then on complete rows."""
_LARGEST_DENOMINATOR, _LARGEST_POWER = 12, 3
_SLIPS = 0.01
_SINGLE_PRECISION = 1e-6

_Terms = list[tuple[Column, Fraction]]


def formulas(columns: Sequence[Column]) -> list[Notice]:
    """One notice for each set of columns that a formula ties together, if any of them has gaps."""
    numbers = [one for one in columns if one.labels is None and one.seen.sum() > _SPARE_ROWS]
    if not 3 <= len(numbers) <= _MOST_COLUMNS or len(numbers) > len(numbers[0].values):
        return []
    rows = slice(None, None, -(-len(numbers[0].values) // _MOST_ROWS))
    values, found = np.column_stack([one.values[rows] for one in numbers]), dict[str, Notice]()
    values[np.isinf(values)] = np.nan
    tied: set[int] = set()
    for logs in False, True:
        with np.errstate(all="ignore"):
            cells = (
                np.where((values > 0) & ~(values < 0).any(axis=0), np.log(values), np.nan) if logs else values
            )
            for members, weights in _relations(cells, tied):
                own = [numbers[j] for j in members]
                if not all(one.seen.all() for one in own) and (notice := _solved(own, weights, logs)):
                    found.setdefault(notice.column, notice)
                    tied.add([one.name for one in numbers].index(notice.column))
    return list(found.values())


def _relations(cells: np.ndarray, tied: set[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Sets of three or more columns, and weights with which their sum is nearly constant.

    The columns in `tied` have a formula already, and enter no other.
    """
    seen = ~np.isnan(cells)
    z = np.where(seen, cells - np.nansum(cells, axis=0) / seen.sum(axis=0), 0)
    z = np.nan_to_num(z / np.linalg.norm(z, axis=0), posinf=0, neginf=0)
    precision = np.linalg.inv(z.T @ z + 1e-4 * np.eye(z.shape[1]))
    diagonal, tried = precision.diagonal() * z.any(axis=0), set()
    partial = np.abs(precision) / np.sqrt(precision.diagonal())
    for j in np.argsort(-diagonal, kind="stable")[: min(_MOST_TRIED, (diagonal > 1 / (1 - _PROPOSED)).sum())]:
        ranked = [
            k for k in np.argsort(-partial[j], kind="stable") if k != j and k not in tied and diagonal[k]
        ]
        members = np.array([j, *ranked[:_MOST_TERMS]])
        complete = np.minimum.accumulate(seen[:, members], axis=1)
        size = int((complete.sum(axis=0) > _SPARE_ROWS + np.arange(members.size)).sum())
        if j in tied or size < 3:
            continue
        members = members[:size][_needed(cells[:, members[:size]][complete[:, size - 1]])]
        if members.size > 2 and (key := frozenset(members.tolist())) not in tried:
            tried.add(key)
            own = cells[:, members][seen[:, members].all(axis=1)]
            own = own - own.mean(axis=0)
            weights = np.append(-1, np.linalg.lstsq(own[:, 1:], own[:, 0])[0])
            yield np.sort(members), weights[np.argsort(members)]


def _needed(cells: np.ndarray) -> list[int]:
    """The first column and those that it cannot do without, if the others nearly determine it; else none."""
    kept, moments = list(range(cells.shape[1])), np.nan_to_num(np.corrcoef(cells.T))
    moments += _SINGLE_PRECISION**1.5 * np.eye(len(kept))
    while len(kept) > 1:
        precision = np.linalg.inv(moments[np.ix_(kept, kept)])
        if precision[0, 0] < 1 / (1 - _NEARLY_EXACT) or moments[0, 0] < 1:
            return []
        # Without a term, the residual variance grows by 1 / (1 - its squared partial correlation).
        shares = precision[0, 1:] ** 2 / (precision[0, 0] * precision.diagonal()[1:])
        if shares.min() > 0.5:
            break
        del kept[1 + int(shares.argmin())]
    return kept


def _solved(members: list[Column], weights: np.ndarray, logs: bool) -> Notice | None:
    """The formula for the member likeliest to be the computed one.

    That one is never observed without the others, is a total or needs no root, and stands last.
    """
    complete = np.all([one.seen for one in members], axis=0)

    def likelihood(k: int) -> tuple[bool, bool, int]:
        is_plain = (
            abs(weights[k]) < 1.2 * np.abs(weights).min() if logs else (weights * weights[k] > 0).sum() == 1
        )
        return bool((members[k].seen == complete).all()), bool(is_plain), k

    for k in sorted(range(len(members)), key=likelihood, reverse=True):
        ratios = (
            Fraction(float(ratio)).limit_denominator(_LARGEST_DENOMINATOR) for ratio in -weights / weights[k]
        )
        terms = [(one, ratio) for one, ratio in zip(members, ratios, strict=True) if one is not members[k]]
        is_simple = all(_is_simple(abs(ratio), logs) for _, ratio in terms)
        if is_simple and (text := _checked(members[k], terms, complete, logs)):
            why = f"equal to {text} in {complete.sum():,} rows"
            return Notice(members[k].name, why, {"formula": text})
    return None


def _is_simple(ratio: Fraction, is_power: bool) -> bool:
    """Series with one trend fit each other with weights such as 37/12, which nobody would have chosen."""
    size = ratio.numerator * ratio.denominator
    return 0 < size <= _LARGEST_POWER if is_power else 0 < size <= max(_LARGEST_DENOMINATOR, ratio.numerator)


def _checked(target: Column, terms: _Terms, rows: np.ndarray, logs: bool) -> str | None:
    """The formula's text, with the shortest constant that makes it hold; None if none does."""
    y, x = target.values[rows], np.column_stack([one.values[rows] for one, _ in terms])
    weights = np.array([float(weight) for _, weight in terms])
    # Whole numbers are taken to be exact, and the others to have been rounded after the formula was applied.
    halves = np.array([0 if one.is_whole else one.half_step for one, _ in terms])
    if logs:
        part = np.prod(x**weights, axis=1)
        constant = np.median((y / part)[(y > 0) & (x > 0).all(axis=1)])
        slack = np.abs(y) * np.nan_to_num(np.abs(weights * halves / x)).sum(axis=1)
    else:
        part = x @ weights
        constant, slack = np.median(y - part), np.abs(weights) @ halves
    slack = slack + target.half_step + _SINGLE_PRECISION * np.abs(y).max()
    varied = (y != np.median(y)).sum()
    for short in dict.fromkeys([float(logs), *(float(f"{constant:.{digits}g}") for digits in (1, 2, 3, 4))]):
        misses = (np.abs(y - (part * short if logs else part + short)) > slack).sum()
        if varied > _SPARE_ROWS and misses <= _SLIPS * varied:
            return _product(terms, short) if logs else _sum(terms, short)
    return None


def _sum(terms: _Terms, constant: float) -> str:
    text = ""
    for column, weight in sorted(terms, key=lambda term: term[1] < 0):
        times, over = abs(weight.numerator), weight.denominator
        text += f" {'-' if weight < 0 else '+'} {f'{times} * ' * (times > 1)}{name_in_formula(column.name)}"
        text += f" / {over}" * (over > 1)
    if constant and text.startswith(" -"):
        return f"{constant:g}{text}"
    return text.removeprefix(" +").strip() + f" {'-' if constant < 0 else '+'} {abs(constant):g}" * bool(
        constant
    )


def _product(terms: _Terms, constant: float) -> str:
    text = f"{constant:g}"
    for column, weight in sorted(terms, key=lambda term: term[1] < 0):
        power = f" ** {abs(weight)}" if weight.denominator == 1 else f" ** ({abs(weight)})"
        text += f" {'/' if weight < 0 else '*'} {name_in_formula(column.name)}{power * (abs(weight) != 1)}"
    return text.removeprefix("1 * ")
