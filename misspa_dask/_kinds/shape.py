"""The law of a number's gap where it is not a normal one of a single width.

A `Kernel` gives the error of a fill a width that follows the row, and any skew or tails. `Bins` then cut the
feature's range, and multiply the kernel's mass in bin k by exp(a_k + f_k' B g), where f describes the bin
and g the row. That gives a feature its bounds, modes and repeated values. It is also the form that Bayes'
rule gives when another feature depends on a curve in this one, or on its product with a third.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from misspa_dask._kinds.law import Law, Stage
from misspa_dask._records import record
from misspa_dask._statistics.randomness import normal

_REACH, _PRODUCT_REACH = 5.0, 2.5
"""In standard deviations, how far a row's values act on the bins: alone, and in a product."""
_LEAST_MASS = 1e-14
_DOUBTS = 207
NOMINAL = (0.0, 0.674, 1.282, 1.645, 1.960, 3.0, 8.0)
"""The normal scores of intervals at 0, 50, 80, 90 and 95%, and two beyond what held-out cells can test."""


@record("kernel")
@dataclass(frozen=True)
class Kernel:
    """A gap is its fill, plus a width times the table's entry at a standard normal score."""

    knots: np.ndarray
    """(2, knots): fills in rising order, and the logarithm of the width at each."""
    power: float
    """The width also goes with this power of the calibrated standard error."""
    table: np.ndarray
    """(2, entries): normal scores, and the errors in widths that have them."""
    reach: float
    """The standard error, in widths."""

    def widths(self, fills: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(fills, *self.knots)) * np.maximum(errors, 1e-12) ** self.power

    def distances(self, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores, *self.table)

    def scores(self, distances: np.ndarray) -> np.ndarray:
        return np.interp(distances, *self.table[::-1])

    def shares(self, edges: np.ndarray, fills: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """(edges + 2, gaps): the chance that a gap lies below each edge, between a 0 and a 1."""
        below = np.empty((edges.size + 2, fills.size))
        below[0], below[-1] = 0.0, 1.0
        ndtr(self.scores((edges[:, None] - fills) / widths), out=below[1:-1])
        return below


_pairs = cache(np.triu_indices)


def row_terms(fills: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """g, as (terms, gaps): a constant, the fill, the partners' values (gaps, partners) and their products."""
    values = np.vstack([np.ones(fills.size), fills, np.where(np.isnan(partners), 0.0, partners).T])
    near, (first, second) = values[2:].clip(-_PRODUCT_REACH, _PRODUCT_REACH), _pairs(partners.shape[1])
    return np.vstack([values.clip(-_REACH, _REACH), near[first] * near[second] - (first == second)[:, None]])


@record("bins")
@dataclass(frozen=True)
class Bins:
    edges: np.ndarray
    """Between the bins. The first and the last bin lie beyond all the values that were seen."""
    atoms: np.ndarray
    """The repeated value of each bin that has no other; else NaN."""
    terms: np.ndarray
    """f, as (bins, terms)."""
    partners: np.ndarray
    """The columns that `row_terms` reads."""
    weights: np.ndarray
    """a, and then B row by row."""
    doubts: np.ndarray
    """(samples, weights): deviations from the weights, as their posterior has them."""
    written: np.ndarray | None = None
    """The `atoms` as the input has them, which the way back from the models' units would miss by a bit."""
    excess: np.ndarray | float = 0.0
    """What a draw takes off the weights. Doubt about a logarithm raises the mean of the mass itself, and most
    in the rare bins of the tails."""

    def logits(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(bins, gaps), for these `row_terms`."""
        levels, slopes = weights[: self.atoms.size], weights[self.atoms.size :]
        return self.terms @ (slopes.reshape(-1, len(rows)) @ rows) + levels[:, None]

    def masses(self, kernels: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(bins, gaps), each gap's up to a factor, from the kernel's masses and the `row_terms`."""
        logits = self.logits(self.weights, rows)
        logits -= logits.max(axis=0)
        return np.exp(np.maximum(logits, -200.0)) * (kernels + _LEAST_MASS)

    def law(
        self, kernel: Kernel, fills: np.ndarray, widths: np.ndarray, z: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For gaps in these `rows` of z: the kernel's `shares`, the `masses`, and their running sums."""
        shares = kernel.shares(self.edges, fills, widths)
        masses = self.masses(shares[1:] - shares[:-1], row_terms(fills, z[rows[:, None], self.partners]))
        return shares, masses, np.cumsum(masses, axis=0)


@record("shape")
@dataclass(frozen=True)
class Shape:
    kernel: Kernel
    bins: Bins | None = None
    lower_share: float = 0.5
    """The part of an interval's misses that lie below it. Unequal parts shorten that of a skewed law."""
    needed: tuple[float, ...] = NOMINAL
    """For each `NOMINAL` score, the one at which intervals cover as much. It is less where an interval takes
    in the whole of a repeated value."""

    @property
    def has_atoms(self) -> bool:
        """Whether some bin is one repeated value."""
        return self.bins is not None and not np.isnan(self.bins.atoms).all()

    def interval_score(self, score: float) -> float:
        """Where an interval ends, from where that of a normal law would."""
        chance = ndtr(np.copysign(np.interp(abs(score), NOMINAL, self.needed), score))
        return float(ndtri(np.interp(chance, (0, 0.5, 1), (0, self.lower_share, 1))))

    def varied(self, lots: np.ndarray) -> "Shape":
        """As one draw takes it, from standard normal `lots`."""
        if (bins := self.bins) is None:
            return self
        weights = bins.weights - bins.excess + lots @ bins.doubts / lots.size**0.5
        return replace(self, bins=replace(bins, weights=weights))

    def quantiles(
        self, fills: np.ndarray, widths: np.ndarray, z: np.ndarray, rows: np.ndarray, scores: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """For gaps in these `rows` of z: the values at normal `scores`, and as `Bins.written` has them."""
        kernel, bins = self.kernel, self.bins
        if bins is None:
            return fills + widths * kernel.distances(scores), np.nan
        shares, masses, ends = bins.law(kernel, fills, widths, z, rows)
        each = np.arange(fills.size)
        lots = ndtr(scores) * ends[-1]
        chosen = (ends[:-1] < lots).sum(axis=0)
        left = ((ends[chosen, each] - lots) / masses[chosen, each]).clip(0, 1)
        within = left * shares[chosen, each] + (1 - left) * shares[chosen + 1, each]
        values = fills + widths * kernel.distances(ndtri(within.clip(1e-12, 1 - 1e-12)))
        edges, atoms = np.concatenate([[-np.inf], bins.edges, [np.inf]]), bins.atoms[chosen]
        values = np.where(np.isnan(atoms), values.clip(edges[chosen], edges[chosen + 1]), atoms)
        return values, np.nan if bins.written is None else bins.written[chosen]

    def ranks(
        self, fills: np.ndarray, widths: np.ndarray, z: np.ndarray, rows: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Between 0 and 1. The interval at confidence c holds the values that rank within c / 2 of a half."""
        ranks, each = ndtr(self.kernel.scores((values - fills) / widths)), np.arange(fills.size)
        if (bins := self.bins) is not None:
            shares, masses, ends = bins.law(self.kernel, fills, widths, z, rows)
            own = bins.edges.searchsorted(values)
            upper, mass = ends[own, each] / ends[-1], masses[own, each] / ends[-1]
            left = (shares[own + 1, each] - ranks) / (shares[own + 1, each] - shares[own, each] + _LEAST_MASS)
            innermost = np.clip(self.lower_share, upper - mass, upper)
            ranks = np.where(np.isnan(bins.atoms[own]), upper - left * mass, innermost)
        scores = ndtri(np.interp(ranks, (0, self.lower_share, 1), (0, 0.5, 1)))
        return ndtr(np.copysign(np.interp(np.abs(scores), self.needed, NOMINAL), scores))


@record("shapes")
@dataclass(frozen=True)
class Shapes(Stage):
    """Gives calibrated gaps their shapes and their own standard errors. Censored ones keep theirs."""

    shapes: tuple[Shape, ...]
    of_column: np.ndarray
    """For each of the models' columns, the place of its shape, or -1. Several may share one."""
    moves_values = False

    def for_draw(self, seed: tuple[int, ...], streams: np.ndarray) -> "Shapes":
        """`streams` has each column's number in the matrix."""
        samples = max(0 if one.bins is None else len(one.bins.doubts) for one in self.shapes)
        leaders = [np.argmax(self.of_column == place) for place in range(len(self.shapes))]
        lots = normal((*seed, _DOUBTS), streams[leaders], np.arange(samples))
        return replace(self, shapes=tuple(map(Shape.varied, self.shapes, lots)))

    def groups(self, columns: np.ndarray, tails: Any = None) -> Iterator[tuple[Shape, np.ndarray]]:
        """Each shape, and which of the gaps in these columns have it. `tails` are those of a law."""
        places = self.of_column.astype(np.int16)[columns]
        if tails is not None:
            places[tails[0]] = -1
        order = np.argsort(places, kind="stable")
        borders = np.searchsorted(places[order], np.arange(len(self.shapes) + 1))
        for shape, start, stop in zip(self.shapes, borders, borders[1:], strict=False):
            if stop > start:
                yield shape, order[start:stop]

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        law.shapes = self

    def errors(self, law: Law) -> np.ndarray:
        errors = law.errors.copy()
        for shape, cells in self.groups(law.columns, law.tails):
            errors[cells] = shape.kernel.reach * shape.kernel.widths(law.values[cells], errors[cells])
        return errors

    def reshape(self, law: Law, score: float | None, out: np.ndarray) -> np.ndarray:
        """Write the draws of the gaps that have a shape, or their intervals' ends at a normal `score`.

        Returns those that are repeated values, in the user's units, with NaN for the rest.
        """
        written, rows = np.full(out.size, np.nan), law.gap_rows
        for shape, cells in self.groups(law.columns, law.tails):
            fills = law.values[cells]
            scores = law.noise[cells] if score is None else np.full(cells.size, shape.interval_score(score))
            widths = shape.kernel.widths(fills, law.errors[cells])
            out[cells], written[cells] = shape.quantiles(fills, widths, law.z, rows[cells], scores)
        return written
