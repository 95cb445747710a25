"""Fitting a feature's `Bins`: a multinomial regression of its held-out cells, with the kernel as offset."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from misspa_dask._kinds.shape import Bins

# The sizes were chosen on simulated sets of 400 rows, with a dozen laws and links between features.
_CUTS, _LAST_CUT, _DEGREE = 19, 3.0, 4
_STRETCHES, _OFF_ROUND = 12, 0.4142
"""Even steps across the middle values, placed so that none falls on a round one."""
_COMMON, _FEWEST_REPEATS = 0.03, 3
LARGE_ATOM = 0.1
"""The share of a feature's values from which a repeated one may depend on the row in a way of its own."""
TOO_MANY_BEYOND = 4.0
"""About one cell lies beyond all the others, so a law that puts so many there has passed a bound."""
_CLOSED = -100.0
_OF_A_BIN, _OF_AN_ATOM, _BY_ROW, _FADING = 0.2, 2.0, (0.3, 0.2, 0.1), 0.8
"""The priors' scales: for a; for B by the degree of its row term; and their factor for each further f."""
_STEPS, _FREE_WEIGHTS, _CELLS_FOR_EXCESS = 7, 4, 128
_SAMPLES, _DOUBT = 16, 0.75
"""A draw's bootstrap already varies the fills and their widths, so it takes this part of the doubts."""


def _cut(seen: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges at even normal scores and round each common value; the bins' atoms; their shares of `seen`."""
    values, counts = np.unique(seen, return_counts=True)
    ends, top = np.cumsum(counts), min(_LAST_CUT, -ndtri(1 / cells))
    cuts = np.searchsorted(ends, ndtr(np.linspace(-top, top, _CUTS)) * seen.size)
    common = np.flatnonzero(counts >= max(_COMMON * seen.size, _FEWEST_REPEATS))
    last = np.unique(np.concatenate([cuts, common, common[common > 0] - 1, [values.size - 1]]))
    around = np.concatenate([[2 * values[0] - values[1]], values, [2 * values[-1] - values[-2]]])
    edges = (around[:-1] + around[1:])[np.append(0, last + 1)] / 2

    def contents(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, atoms = np.searchsorted(edges, values), np.full(edges.size + 1, np.nan)
        alone = (np.bincount(own)[own] == 1) & (counts >= _FEWEST_REPEATS)
        atoms[own[alone]] = values[alone]
        return atoms, np.bincount(own, counts, atoms.size) / seen.size

    # A bin that spans a valley between two modes is cut further.
    middle = values[np.searchsorted(ends, np.array([_COMMON, 1 - _COMMON]) * seen.size)]
    grid = middle[0] + (np.arange(_STRETCHES) + _OFF_ROUND) * (step := np.ptp(middle) / _STRETCHES)
    own = np.searchsorted(edges, grid)
    in_wide = (edges[own] - edges[own - 1] > 2 * step) & np.isnan(contents(edges)[0][own]) & (step > 0)
    edges = np.union1d(edges, grid[in_wide])
    return edges, *contents(edges)


def _terms(shares: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """Orthonormal over the values: powers of a bin's mean normal score, and a flag for a large atom."""
    filled = int(np.count_nonzero(shares))
    shares = (shares + 1e-6) / (shares + 1e-6).sum()
    borders = ndtri(np.cumsum(shares[:-1]))
    scores = np.pad(-np.diff(np.exp(-(borders**2) / 2)) / np.sqrt(2 * np.pi) / shares[1:-1], 1, mode="edge")
    columns: list[np.ndarray] = [scores**power for power in range(min(_DEGREE + 1, filled))]
    commonest = int(np.argmax(np.where(np.isnan(atoms), 0, shares)))
    if shares[commonest] > LARGE_ATOM and not np.isnan(atoms[commonest]) and filled > len(columns):
        columns.insert(2, np.arange(scores.size) == commonest)
    table = np.array(columns)
    root = np.asarray(np.linalg.qr((table * np.sqrt(shares)).T, mode="r"))
    return solve_triangular(root, table, trans="T")[1:].T


class Binning:
    def __init__(self, seen: np.ndarray, truth: np.ndarray, importance: np.ndarray) -> None:
        """`seen` are all the feature's values in the sample, and `truth` its held-out ones."""
        self.edges, self._atoms, self._shares = _cut(seen, truth.size)
        self._terms, self._importance = _terms(self._shares, self._atoms), importance
        self._found = np.arange(self._atoms.size)[:, None] == np.searchsorted(self.edges, truth)

    def _prior(self, kernels: np.ndarray, partners: int, terms: int) -> tuple[np.ndarray, np.ndarray]:
        """The weights' centres and typical variances."""
        expected, is_atom = kernels @ self._importance, ~np.isnan(self._atoms)
        levels = is_atom * np.log((self._shares * self._importance.size + 1e-9) / (expected + 1e-9))
        levels[[0, -1]] = _CLOSED * (
            (expected[[0, -1]] > TOO_MANY_BEYOND) | (is_atom & (self._shares >= _COMMON))[[1, -2]]
        )
        by_row = np.repeat(_BY_ROW, [1, partners + 1, terms - partners - 2])
        slopes = np.outer(_FADING ** np.maximum(np.arange(self._terms.shape[1]) - 1, 0), by_row).ravel()
        typical = np.append(np.where(is_atom, _OF_AN_ATOM, _OF_A_BIN), slopes)
        return np.append(levels, 0 * slopes), typical**2

    def _derivatives(self, chances: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood's slope in the weights, and the information on them."""
        terms, weighted, size = self._terms, chances * self._importance, self._terms.shape[1] * len(rows)
        left = self._found * self._importance - weighted
        means = np.vstack([chances, ((terms.T @ chances)[:, None] * rows).reshape(size, -1)])
        across = (terms[:, :, None] * (weighted @ rows.T)[:, None]).reshape(-1, size)
        squares = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1).T @ weighted
        inner = squares @ (rows[:, None] * rows).reshape(len(rows) ** 2, -1).T
        inner = inner.reshape(terms.shape[1], -1, len(rows), len(rows)).swapaxes(1, 2).reshape(size, size)
        moments = np.block([[np.diag(weighted.sum(axis=1)), across], [across.T, inner]])
        slope = np.append(left.sum(axis=1), terms.T @ left @ rows.T)
        return slope, moments - (means * self._importance) @ means.T

    def fit(
        self, kernels: np.ndarray, partners: np.ndarray, rows: np.ndarray, random: np.random.Generator
    ) -> Bins | None:
        """From the kernel's masses (bins, cells) and the `row_terms`. None where the kernel alone will do.

        Each weight has a Cauchy prior, whose variance is estimated between Newton's steps. So a weight that
        the cells bear out is hardly shrunk, and the many others stay near their centres.
        """
        centre, typical = self._prior(kernels, partners.size, len(rows))
        bins = Bins(self.edges, self._atoms, self._terms, partners, centre, np.empty(0))

        def judged(change: np.ndarray) -> tuple[np.ndarray, float]:
            masses = replace(bins, weights=centre + change).masses(kernels, rows)
            masses /= masses.sum(axis=0)
            return masses, self._importance @ np.log((masses * self._found).sum(axis=0))

        change, variances = 0 * centre, 10 * typical
        chances, fit = _, start = judged(change)
        for _ in range(_STEPS):
            slope, information = self._derivatives(chances, rows)
            covariance = np.linalg.inv(information + np.diag(1 / variances))
            step, before = covariance @ (slope - change / variances), fit - change @ (change / variances) / 2
            for tried in (change + step / 2**halvings for halvings in range(12)):
                if (found := judged(tried))[1] - tried @ (tried / variances) / 2 >= before:
                    change, (chances, fit) = tried, found
                    break
            variances = (typical + change**2 + covariance.diagonal()) / 2
        # Akaike's rule, made lenient: a missed curve biases an analysis more than a needless one blurs it.
        if not centre.any() and fit - start < np.vdot(covariance, information) - _FREE_WEIGHTS:
            return None
        doubts = random.standard_normal((_SAMPLES, change.size)) @ np.linalg.cholesky(covariance).T
        bins = replace(bins, weights=centre + change, doubts=(_DOUBT * doubts).astype(np.float32))
        return replace(bins, excess=_excess(bins, rows, chances))


def _excess(bins: Bins, rows: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The change of levels that gives each bin, on average over the doubts, the share that it has without."""
    some, excess = slice(None, None, -(-rows.shape[1] // _CELLS_FOR_EXCESS)), np.zeros(bins.weights.size)
    moves = np.array([bins.logits(doubt, rows[:, some]) for doubt in bins.doubts])
    varied = chances[:, some] * np.exp(np.clip([*moves, *-moves], -30, 30))
    for _ in range(3):
        masses = varied * np.exp(-excess[: len(chances), None])
        shares = (masses / masses.sum(axis=1, keepdims=True)).mean(axis=(0, 2))
        excess[: len(chances)] += np.log((shares + 1e-9) / (chances[:, some].mean(axis=1) + 1e-9))
    return excess
