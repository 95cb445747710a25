"""MissPA's M-step: every pattern's regression, from one inversion of the covariance."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dlange, dpotrf, dpotri, spotrf, spotri

from misspa_dask._em.e_step import Regression, Share
from misspa_dask._em.prediction import Prediction
from misspa_dask._kernels.conditional import add_lower, condition, place
from misspa_dask._kernels.gaps import gap_bits, list_gaps
from misspa_dask._kernels.lanes import LANES, aligned, lanes_of
from misspa_dask._statistics.moments import mirror_lower
from misspa_dask._statistics.patterns import Patterns

JITTER = 1e-9
"""Added to the standardised variances, so that equal features leave the covariance invertible."""
_LARGEST_IN_LANES = 256
_WORST_SINGLE_CONDITION = 1e4
_WORST_TURNED_CONDITION = 1e7
"""On the observed side, residual covariances are differences, whose rounding grows with its square."""
_NANOSECONDS_A_CALL = 6e4
_KEPT_CELLS, _ROWS_TO_KEEP = 2**20, 16


def factorise(matrix: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor. If rounding has made the matrix indefinite, its diagonal is raised."""
    added, largest = JITTER, max(matrix.diagonal().max(initial=0.0), 1.0)
    while True:
        # LAPACK wants Fortran's order, which a symmetric matrix has in its transpose.
        factor, failed = (spotrf if matrix.dtype == np.float32 else dpotrf)(matrix.T, lower=True)
        if not failed and np.isfinite(factor.diagonal()).all():
            return factor
        if added > len(matrix):
            raise FloatingPointError("A covariance matrix holds values that are not finite.")
        matrix.flat[:: len(matrix) + 1] += added * largest
        added *= 10


def invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    factor = factorise(matrix)
    log_determinant = 2 * float(np.log(factor.diagonal(), dtype=np.float64).sum())
    inverse = (spotri if matrix.dtype == np.float32 else dpotri)(factor, lower=True, overwrite_c=True)[0]
    return mirror_lower(inverse).T.astype(np.float64, copy=False), log_determinant


class Work(NamedTuple):
    """What a row costs, by its number of gaps: roughly nanoseconds, but the same on every machine."""

    once: np.ndarray
    """For a pattern that is solved by itself, whatever its number of rows."""
    in_lanes: np.ndarray
    saved: np.ndarray
    """What the observed side saves of that."""
    rows_for_a_product: np.ndarray
    """The rows from which a pattern is solved sooner once than row by row in lanes."""


@cache
def work_by_gaps(p: int, lanes: int, may_turn: bool) -> Work:
    def in_lanes(size: np.ndarray, lanes: int) -> np.ndarray:
        return np.where(size > _LARGEST_IN_LANES, 1e18, size * (size - 4) + size**3 / (5 * lanes))

    m = np.arange(p + 1.0)
    once, plain = _NANOSECONDS_A_CALL + 2 * m * p + m**2 * np.minimum(m, p - m) / 15, in_lanes(m, lanes)
    least = np.minimum(plain, in_lanes(p - m, LANES) + p * (p / 4 + 20)) if may_turn else plain
    least = np.maximum(least, 1e-3)
    return Work(once, least, np.maximum(plain - least, 0), np.ceil(once / least).astype(np.int64))


def cycle_work(z: np.ndarray) -> float:
    """One E-step and one M-step on these rows, in the units of `Work`."""
    (n, p), bits = z.shape, gap_bits(z)
    patterns, rows = np.unique(bits, axis=0, return_counts=True)
    work, sizes = work_by_gaps(p, LANES, True), np.bitwise_count(patterns).sum(axis=1)
    return float(np.minimum(work.once[sizes], rows * work.in_lanes[sizes]).sum() + (n + p) * p * p / 10)


class PatternLaw(NamedTuple):
    """The distribution of one pattern's gaps, whose mean for a centred row x is x @ link.T @ mixing."""

    link: np.ndarray
    mixing: np.ndarray | None
    """None stands for the identity."""
    covariance: np.ndarray
    log_determinant: float
    """The log determinant of the covariance's inverse."""

    def means(self, x: np.ndarray) -> np.ndarray:
        return x @ self.link.T if self.mixing is None else x @ self.link.T @ self.mixing


class Gaussian(Regression):
    def __init__(self, mean: np.ndarray, covariance: np.ndarray, ridge: float, rough: bool = False) -> None:
        """A `rough` one is inverted in single precision, where the ridge alone makes that safe."""
        self.mean = mean
        self.covariance = covariance.copy()
        self.covariance.flat[:: mean.size + 1] += ridge + JITTER * max(covariance.diagonal().max(), 1.0)
        self.is_diagonal = not self.covariance[0, 1:].any() and np.count_nonzero(self.covariance) == mean.size
        if self.is_diagonal and ((variances := self.covariance.diagonal()) > 0).all():
            self.precision, self.log_determinant = np.diag(1 / variances), float(np.log(variances).sum())
        elif rough and dlange("1", self.covariance.T) <= _WORST_SINGLE_CONDITION * ridge:
            self.precision, self.log_determinant = invert(self.covariance.astype(np.float32))
        else:
            self.precision, self.log_determinant = invert(self.covariance)
        self._kept: dict[tuple[bytes, np.dtype], PatternLaw] = {}

    @cached_property
    def bears_single_precision(self) -> bool:
        """Whether rounding, which grows with the condition number, stays far below the error of a fill."""
        # Independent features are only a start, which says nothing of the data's condition.
        return not self.is_diagonal and self._condition <= _WORST_SINGLE_CONDITION

    @cached_property
    def _condition(self) -> float:
        return float(dlange("1", self.covariance.T) * self.precision.diagonal().max())

    @cached_property
    def _single_precision(self) -> np.ndarray:
        precision = aligned(self.mean.size, self.mean.size, np.dtype(np.float32))
        precision[:, : self.mean.size] = self.precision
        # Products of such entries would be subnormal numbers, on which processors are slow.
        precision *= np.abs(precision) > 1e-10 * precision.diagonal().min()
        return precision

    def fill(
        self, x: np.ndarray, patterns: Patterns, weights: np.ndarray, out: Prediction, residual: np.ndarray
    ) -> float:
        if self.is_diagonal:
            return self._fill_independently(patterns, weights, out, residual)
        starts, left, log_determinant = patterns.starts, patterns.sizes > 0, 0.0
        work = self._work(patterns, x.dtype, out.variances.size > 0)
        for rows, missing in patterns.with_rows(work.rows_for_a_product):
            law, left[rows] = self._law(missing, rows.size, x.dtype), False
            place(x, starts, rows, missing, law.means(x[rows]), out.values)
            if out.variances.size:
                out.variances[starts[rows, None] + np.arange(missing.size)] = law.covariance.diagonal()
            if residual.size:
                add_lower(residual, missing, law.covariance, weights[rows].sum())
                log_determinant += weights[rows].sum() * law.log_determinant
        if (turned := np.flatnonzero(left & (work.saved[patterns.sizes] > 0))).size:
            log_determinant += self._fill_turned(x, patterns, turned, weights[turned], out.values, residual)
            left[turned] = False
        if left.any():
            precision = self._single_precision if x.dtype == np.float32 else self.precision
            log_determinant += condition(
                x, precision, starts, patterns.columns, np.flatnonzero(left), weights, *out, residual
            )
        return log_determinant

    def _work(self, patterns: Patterns, dtype: np.dtype, variances: bool) -> Work:
        """The observed side gives no variances, and costs some products of size p."""
        p, lanes = self.mean.size, lanes_of(dtype)
        if not variances and 2 * patterns.sizes.max(initial=0) > p:
            work = work_by_gaps(p, lanes, True)
            saved = np.minimum(work.saved, work.once)[patterns.sizes].sum()
            if saved > 2 * _NANOSECONDS_A_CALL + p**3 / 8 and self._condition <= _WORST_TURNED_CONDITION:
                return work
        return work_by_gaps(p, lanes, False)

    def _fill_turned(
        self,
        x: np.ndarray,
        patterns: Patterns,
        rows: np.ndarray,
        weights: np.ndarray,
        values: np.ndarray,
        residual: np.ndarray,
    ) -> float:
        """Rows with more gaps than values, in lanes on their observed side o.

        With A = inv(S[o, o]), padded with zeros, a row's fill is S A x and its residual covariance S - S A S.
        So only the sum of the A is kept. `condition` gives both, if S and its inverse change places.
        """
        p = self.mean.size
        gaps = patterns.gaps(rows, p)
        starts, columns = list_gaps(np.where(gaps, 0.0, np.nan))
        solved, inverses = np.empty(columns.size), np.zeros((p, p) if residual.size else (0, 0))
        pulled, everyone = -x[rows].astype(np.float64) @ self.precision, np.arange(rows.size)
        log_determinant = condition(
            pulled, self.covariance, starts, columns, everyone, weights, solved, np.empty(0), inverses
        )
        pulled[gaps] = 0.0
        x[rows] = whole = np.where(gaps, pulled @ self.covariance, x[rows])
        values[np.repeat(np.isin(np.arange(len(x)), rows), patterns.sizes)] = whole[gaps]
        if not residual.size:
            return 0.0
        explained = self.covariance @ mirror_lower(inverses) @ self.covariance
        residual += np.tril(weights.sum() * self.covariance - explained)
        return log_determinant - weights.sum() * self.log_determinant

    def predict(self, z: np.ndarray, single: bool = False, variances: bool = True) -> Prediction:
        """`single` allows that precision. Without `variances`, which cost most, that vector is empty."""
        return self._predict(z, np.float32 if single and self.bears_single_precision else z.dtype, variances)

    def predict_for(self, z: np.ndarray, columns: slice) -> Prediction:
        """Variances outside these `columns` may be left at zero, where the observed side then pays.

        What a row's values explain of column j's variance is the fill of j, in a row of j's covariances.
        """
        (p, gaps), wanted = (self.mean.size, np.isnan(z)), range(self.mean.size)[columns]
        sizes, works = gaps.sum(axis=1), (work_by_gaps(p, LANES, turned) for turned in (False, True))
        plain, turned = (np.minimum(work.in_lanes, work.once)[sizes].sum() for work in works)
        if plain <= (1 + len(wanted)) * turned or self._condition > _WORST_TURNED_CONDITION:
            return self.predict(z)
        features, variances = np.nonzero(gaps)[1], np.zeros(sizes.sum())
        for j in wanted:
            fills = self.predict(np.where(gaps, np.nan, self.mean + self.covariance[j]), variances=False)
            variances[features == j] = self.covariance[j, j] + self.mean[j] - fills.values[features == j]
        return Prediction(self.predict(z, variances=False).values, variances)

    def _fill_independently(
        self, patterns: Patterns, weights: np.ndarray, out: Prediction, residual: np.ndarray
    ) -> float:
        """The cycles start from independent features, which need no system solved."""
        variances, out.values[:] = self.covariance.diagonal(), 0.0
        if out.variances.size:
            out.variances[:] = variances[patterns.columns]
        if not residual.size:
            return 0.0
        gaps = np.bincount(patterns.columns, np.repeat(weights, patterns.sizes), variances.size)
        residual[np.diag_indices_from(residual)] += gaps * variances
        return -float(gaps @ np.log(variances))

    def _law(self, missing: np.ndarray, rows: int, dtype: np.dtype) -> PatternLaw:
        """Solved on the pattern's smaller side. A common pattern is kept, for the blocks to come."""
        key, p = (missing.tobytes(), dtype), self.mean.size
        if key in self._kept:
            return self._kept[key]
        law = self._from_observed(missing) if 2 * missing.size > p else self._from_missing(missing)
        held = sum(len(other.link) for other in list(self._kept.values()))
        if rows >= _ROWS_TO_KEEP and (held + missing.size) * p <= _KEPT_CELLS:
            link = law.link if law.mixing is None else law.mixing @ law.link
            law = self._kept[key] = law._replace(link=link.astype(dtype, copy=False), mixing=None)
        return law

    def _from_missing(self, missing: np.ndarray) -> PatternLaw:
        link = self.precision[missing]
        covariance, log_determinant = invert(link.take(missing, axis=1))
        return PatternLaw(link, -covariance, covariance, log_determinant)

    def _from_observed(self, missing: np.ndarray) -> PatternLaw:
        observed = np.delete(np.arange(self.mean.size), missing)
        covariance = self.covariance[missing].take(missing, axis=1)
        link = np.zeros((missing.size, self.mean.size))
        if not observed.size:
            return PatternLaw(link, None, covariance, -self.log_determinant)
        rows = self.covariance[observed]
        factor = factorise(rows.take(observed, axis=1))
        white = solve_triangular(factor, rows.take(missing, axis=1), lower=True, check_finite=False)
        covariance -= white.T @ white
        link[:, observed] = solve_triangular(factor, white, trans="T", lower=True, check_finite=False).T
        return PatternLaw(link, None, covariance, 2 * np.log(factor.diagonal()).sum() - self.log_determinant)

    def log_likelihood(self, share: Share) -> float:
        """The log likelihood of the observed cells of the share's rows, under this distribution."""
        on_diagonal = self.precision.diagonal() @ share.gram.diagonal()
        distance = 2 * np.vdot(self.precision, share.gram) - on_diagonal - share.gaps
        cells = share.weight * self.mean.size - share.gaps
        spread = share.weight * self.log_determinant + share.log_determinant
        return float(-(distance + spread + cells * np.log(2 * np.pi)) / 2)
