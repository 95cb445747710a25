"""Learning the numbers' `Shapes` from held-out cells.

A feature whose cells contradict a normal law gets a shape of its own, and the others share one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from misspa_dask._kinds.number import Validation
from misspa_dask._kinds.shape import NOMINAL, Kernel, Shape, Shapes, row_terms
from misspa_dask._tuning.binning import LARGE_ATOM, TOO_MANY_BEYOND, Binning
from misspa_dask._tuning.holdout import HeldOut

_FEWEST_CELLS, _MOST_CELLS = 30, 4000
_PARTNERS = 3
_FEW_FEATURES = 12
"""Bins are tried on each of so few features. Among more, a cheaper test picks them."""
_BY_CHANCE = 0.02
_BEND = 0.18
"""The prior's scale for a bend in the log width from knot to knot, and for its power's distance from 1."""
_PRIOR_CELLS = 40
"""The cells that a normal law is worth in a kernel's table."""
_CELLS_FOR_TAILS, _LOWER_SHARES, _CLEARLY_SHORTER = 150, (0.5, 0.2, 0.8), 0.98
_CAUTION = 6
"""Scores grow by this over the cells, about the number of a kernel's parameters that bear on an interval."""
_KNOTS = (0.02, 0.2, 0.5, 0.8, 0.98)
_FAR = 30.0
"""The normal score at which a kernel's table ends."""
_MEAN_SIZE = np.sqrt(2 / np.pi)
"""The mean absolute value of a standard normal number."""
_DOUBTS = 105

Rows = tuple[np.ndarray, np.ndarray]
"""The rows as the fills saw them, and each cell's place among them."""


class Cells(NamedTuple):
    """Held-out cells, in the units of the models."""

    truth: np.ndarray
    fills: np.ndarray
    errors: np.ndarray
    """Their calibrated standard errors."""
    importance: np.ndarray
    columns: np.ndarray

    def some(self, chosen: np.ndarray) -> "Cells":
        truth, fills, errors, importance, columns = (part[chosen] for part in self)
        return Cells(truth, fills, np.maximum(errors, 1e-12), importance / importance.mean(), columns)

    @property
    def distances(self) -> np.ndarray:
        return (self.truth - self.fills) / self.errors

    def quantiles(self, values: np.ndarray, chances: np.ndarray | float) -> np.ndarray:
        """A new cell falls below each with this chance."""
        order = np.argsort(values)
        ranks = np.cumsum(self.importance[order]) + (1 - self.importance[order]) / 2
        return np.interp(chances * (values.size + 1), ranks, values[order])


def rows_of(held: HeldOut, z: np.ndarray, chosen: np.ndarray) -> Rows:
    """For the `chosen` among the held-out cells of the sample z."""
    gaps = [np.isnan(fold.z) for fold in held.folds]
    rows = [np.where(own, np.nan, z[fold.rows]) for fold, own in zip(held.folds, gaps, strict=True)]
    scored = np.concatenate([fold.held for fold in held.folds])
    return np.concatenate(rows), np.nonzero(np.concatenate(gaps))[0][scored][chosen]


def _kernel(cells: Cells, flexible: bool) -> Kernel:
    """A smooth gamma regression of the errors' sizes gives the widths, and what it leaves the table.

    One that is not `flexible` is normal, with one width.
    """
    logs, count = np.log(cells.errors), cells.truth.size
    knots = np.unique(np.quantile(cells.fills, _KNOTS))
    design = np.array(
        [*(np.interp(cells.fills, knots, one) for one in np.eye(knots.size)), logs - logs.mean()]
    )
    steps, sizes = np.diff(np.eye(knots.size + 1)[:-1], axis=0), np.abs(cells.distances) / _MEAN_SIZE
    penalty = (steps.T @ steps / 4 + np.diff(steps, axis=0).T @ np.diff(steps, axis=0)) / _BEND**2
    penalty[-1, -1] = 1 / _BEND**2
    inverse = np.linalg.inv(design * cells.importance @ design.T + penalty)
    line = np.append(np.full(knots.size, np.log(sizes.mean() + 1e-12)), 0.0)
    for _ in range(10 * flexible):
        # A gross error counts as a large one.
        pulls = np.minimum(sizes * np.exp(-line @ design), 4.0) - 1
        line += inverse @ (design @ (cells.importance * pulls) - penalty @ line)
    distances, top = cells.distances * np.exp(-line @ design), min(-ndtri(1 / (count + 1)), 3.2)
    scores = np.linspace(-top, top, 2 * int(top / 0.6) + 1)
    trust = flexible * count / (count + _PRIOR_CELLS)
    found = trust * cells.quantiles(distances, ndtr(scores)) + (1 - trust) * scores
    ends = found[[0, -1]] + (found[[0, -1]] - found[[2, -3]]) / (scores[2] - scores[0]) * (_FAR - top)
    table = np.array([[-_FAR, *scores, _FAR], [ends[0], *found, ends[1]]])
    reach = float(cells.quantiles(np.abs(distances), 0.9) / ndtri(0.95)) if flexible else 1.0
    return Kernel(np.array([knots, line[:-1] - line[-1] * logs.mean()]), 1 + line[-1], table, reach)


def _strengths(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(left's, right's): the correlations of their rows, in standard errors that hold for any tails."""
    left, right = (one - one.mean(axis=1, keepdims=True) for one in (left, right))
    return np.abs(left @ right.T) / np.sqrt(left**2 @ right.T**2 + 1e-12)


def _partners(cells: Cells, rows: np.ndarray) -> np.ndarray:
    """The columns that say most of what the fills have missed, or else of the feature itself."""
    inputs, distances = np.where(np.isnan(rows), 0.0, rows).T.clip(-3, 3), cells.distances
    signs = np.array([distances, np.abs(distances)])
    missed = np.maximum(_strengths(signs, inputs), _strengths(signs, inputs**2)).max(axis=0)
    related = _strengths(cells.truth[None], inputs)[0]
    by_chance = -ndtri(0.05 / (8 * len(inputs)))
    order = np.lexsort((-related, -missed * (missed > by_chance)))[:_PARTNERS]
    return order[related[order] + missed[order] > 0]


def _is_normal(cells: Cells, terms: np.ndarray, candidates: int) -> bool:
    """Whether the errors have a normal law's skewness and kurtosis, and owe nothing to the row's `terms`."""
    count, distances = cells.truth.size, cells.distances - cells.distances.mean()
    distances /= distances.std() + 1e-12
    moments = np.mean(distances**3) / 6**0.5, (np.mean(distances**4) - 3) / 24**0.5
    if np.abs(moments).max() * count**0.5 > -ndtri(_BY_CHANCE / 8):
        return False
    strengths = _strengths(np.array([distances, np.abs(distances)]), terms[1:])
    return bool(strengths.max() < -ndtri(_BY_CHANCE / 4 / (strengths.size + 4 * candidates)))


def _for_intervals(shape: Shape, cells: Cells, rows: np.ndarray) -> Shape:
    """With the split between the tails that makes its 90% intervals clearly shortest."""
    some = np.arange(cells.truth.size)[:: -(-cells.truth.size // _CELLS_FOR_TAILS)]
    shares = np.array(_LOWER_SHARES)
    scores, each = ndtri(np.repeat([0.1 * shares, 0.9 + 0.1 * shares], some.size)), np.tile(some, 6)
    widths = shape.kernel.widths(cells.fills[each], cells.errors[each])
    lower, upper = shape.quantiles(cells.fills[each], widths, rows, each, scores)[0].reshape(2, 3, -1)
    best = np.argmin((upper - lower).sum(axis=1) * [_CLEARLY_SHORTER, 1, 1])
    shape, needed = replace(shape, lower_share=shares[best]), np.array(NOMINAL[:-2])
    if shape.has_atoms:
        widths = shape.kernel.widths(cells.fills, cells.errors)
        ranks = shape.ranks(cells.fills, widths, rows, np.arange(widths.size), cells.truth)
        found = cells.quantiles(np.abs(ndtri(ranks.clip(1e-9, 1 - 1e-9))), 2 * ndtr(needed) - 1)
        needed = found.clip(needed / 100, needed)
    needed *= 1 + _CAUTION / cells.truth.size
    return replace(shape, needed=(*needed.tolist(), *NOMINAL[-2:]))


def _own_shape(
    cells: Cells, seen: np.ndarray, rows: np.ndarray, seed: tuple[int, ...], thorough: bool
) -> Shape | None:
    """`seen` are the feature's values in the sample, and `rows` the cells' rows."""
    partners, ordered = _partners(cells, rows), np.sort(seen)
    terms, tenth = row_terms(cells.fills, rows[:, partners]), int(LARGE_ATOM * seen.size)
    beyond = ndtr(np.array([ordered[0] - cells.fills, cells.fills - ordered[-1]]) / cells.errors).sum(axis=1)
    stands_out = (ordered[tenth:] == ordered[:-tenth]).any() or beyond.max() > TOO_MANY_BEYOND
    is_normal = not stands_out and _is_normal(cells, terms, rows.shape[1])
    if ordered[0] == ordered[-1] or (is_normal and not thorough):
        return None
    kernel, binning = _kernel(cells, not is_normal), Binning(seen, cells.truth, cells.importance)
    masses = np.diff(
        kernel.shares(binning.edges, cells.fills, kernel.widths(cells.fills, cells.errors)), axis=0
    )
    bins = binning.fit(masses, partners, terms, np.random.default_rng(seed))
    return None if is_normal and bins is None else _for_intervals(Shape(kernel, bins), cells, rows)


def fit_shapes(
    cells: Cells, z: np.ndarray, censored: np.ndarray, seed: int, rows: Rows | None
) -> Shapes | None:
    """z is the cells' sample. Without `rows` all columns share a shape. None where all are normal."""
    shapes, of_column, columns = list[Shape](), np.full(z.shape[1], -1), cells.columns
    tried = np.flatnonzero((np.bincount(columns, minlength=z.shape[1]) >= _FEWEST_CELLS) & ~censored)
    thorough = tried.size <= _FEW_FEATURES
    for column in tried.tolist():
        own, seen = np.flatnonzero(columns == column), z[~np.isnan(z[:, column]), column]
        own, seeds = own[:: -(-own.size // _MOST_CELLS)], (seed, _DOUBTS, column)
        if rows and (shape := _own_shape(cells.some(own), seen, rows[0][rows[1][own]], seeds, thorough)):
            of_column[column] = len(shapes)
            shapes.append(shape)
    others = (of_column < 0) & ~censored
    if np.count_nonzero(others[columns]) >= _FEWEST_CELLS:
        rest = cells.some(others[columns])
        is_normal = _is_normal(rest, np.array([np.ones(rest.fills.size), rest.fills, rest.fills**2]), 0)
        # The calibration has made up for the features that now have shapes of their own.
        if shapes or not is_normal:
            of_column[others] = len(shapes)
            shape = Shape(_kernel(rest, not is_normal))
            shapes.append(shape if is_normal else _for_intervals(shape, rest, np.empty(0)))
    return Shapes(tuple(shapes), of_column) if shapes else None


def validation(cells: Cells, kept: np.ndarray, shapes: Shapes | None, rows: Rows | None) -> Validation:
    """The `kept` cells, as the report shows them."""
    truth, fills, errors, _, columns = (part[kept] for part in cells)
    if shapes is None:
        return Validation(truth, fills, errors, columns)
    ranks = Validation(truth, fills, errors, columns).ranks
    z, places = (np.empty(0), kept) if rows is None else (rows[0], rows[1][kept])
    for shape, own in shapes.groups(columns):
        widths = shape.kernel.widths(fills[own], errors[own])
        ranks[own] = shape.ranks(fills[own], widths, z, places[own], truth[own])
        errors[own] = shape.kernel.reach * widths
    return Validation(truth, fills, errors, columns, ranks)
