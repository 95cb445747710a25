"""The paper's schedule: one pattern at a time, from the mean-filled matrix."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array

from misspa_dask._em.e_step import partial_e_step
from misspa_dask._em.gaussian import JITTER, Gaussian
from misspa_dask._em.prediction import Prediction
from misspa_dask._em.rows import Batch
from misspa_dask._em.waves import History, Schedule, relative_change
from misspa_dask._errors import MisspaError
from misspa_dask._kernels.coordinate_descent import coordinate_pass
from misspa_dask._statistics.moments import Moments
from misspa_dask._statistics.patterns import Patterns
from misspa_dask._statistics.randomness import bootstrap_weights


class _Pattern:
    """What rebuilds a pattern's share of T: its filled rows and its residual covariance."""

    def __init__(self, z: np.ndarray, rows: np.ndarray, missing: np.ndarray, weights: np.ndarray) -> None:
        self.rows, self.missing, self.weights = rows, missing, weights[rows]
        self.observed = np.setdiff1d(np.arange(z.shape[1]), missing)
        self.filled = np.nan_to_num(z[rows])
        self.residual = np.zeros((missing.size, missing.size))
        self.betas = csr_array((missing.size, z.shape[1]))

    def share(self) -> Moments:
        weight = float(self.weights.sum())
        gram = (self.filled.T * self.weights) @ self.filled
        gram[np.ix_(self.missing, self.missing)] += weight * self.residual
        return Moments(weight, self.weights @ self.filled, gram)

    def partial_e_step(self, mean: np.ndarray, betas: np.ndarray, residual: np.ndarray) -> None:
        """betas is (missing, observed)."""
        deviations = self.filled[:, self.observed] - mean[self.observed]
        self.filled[:, self.missing] = mean[self.missing] + deviations @ betas.T
        self.residual = residual


def _patterns(z: np.ndarray, schedule: Schedule) -> list[_Pattern]:
    """The complete rows, as a pattern with no gaps, then the others in order of first appearance."""
    found, weights = Patterns.of(z), bootstrap_weights(schedule.bootstrap, np.arange(len(z)))
    complete = np.flatnonzero(np.diff(found.starts) == 0), np.empty(0, np.intp)
    groups = [complete, *found.members(np.sort(found.first))]
    return [_Pattern(z, rows, missing, weights) for rows, missing in groups if rows.size]


def _total(patterns: Iterable[_Pattern]) -> Moments:
    shares = (pattern.share() for pattern in patterns)
    return sum(shares, next(shares))


def misspa_by_pattern(
    z: np.ndarray, ridge: float, leave_out: bool, schedule: Schedule
) -> tuple[Moments, History]:
    """Algorithm 1, with its own M-step (`leave_out`) or with M-Step2."""
    n, p = z.shape
    patterns = _patterns(z, schedule)
    total = estimate = _total(patterns)
    changes: list[float] = []
    likelihoods = []
    while len(changes) < schedule.max_iter and not (changes and changes[-1] <= schedule.tol):
        before = estimate
        gaussian = Gaussian(*estimate.parameters(schedule.centred), ridge)
        share = partial_e_step(gaussian, schedule.bootstrap, False, [Batch(z, np.arange(n))])
        likelihoods.append(gaussian.log_likelihood(share))
        for pattern in (pattern for pattern in patterns if pattern.missing.size):
            m, o = pattern.missing, pattern.observed
            if leave_out and ridge == 0 and n - pattern.rows.size <= o.size:
                raise MisspaError(
                    f"Only {n - pattern.rows.size} samples lie outside one missingness pattern, too few to "
                    f"regress on its {o.size} observed features. Use m_step=2, or a ridge above 0."
                )
            others = total + pattern.share() * -1.0
            mean, covariance = (others if leave_out else total).parameters(schedule.centred)
            covariance.flat[:: p + 1] += ridge + JITTER
            betas = cho_solve(cho_factor(covariance[np.ix_(o, o)]), covariance[np.ix_(o, m)]).T
            pattern.partial_e_step(mean, betas, covariance[np.ix_(m, m)] - betas @ covariance[np.ix_(o, m)])
            total = others + pattern.share()
        if patterns[-1].missing.size:
            estimate = _step_four(total, patterns[-1], mean, betas, ridge, schedule.centred)
        changes.append(estimate.distance(before, schedule.centred))
    return estimate, History(changes, likelihoods, changes[-1] <= schedule.tol)


def _step_four(
    total: Moments, last: _Pattern, origin: np.ndarray, betas: np.ndarray, ridge: float, centred: bool
) -> Moments:
    """The last pattern's observed part of T, with that pattern's regression for the rest."""
    if ridge > 0:
        # The step holds for the likelihood's own regression; a shrunken one would be shrunk again.
        return total
    m, o = last.missing, last.observed
    mean, covariance = total.parameters(centred)
    mean[m] = origin[m] + betas @ (mean[o] - origin[o])
    link = betas @ covariance[np.ix_(o, o)]
    covariance[np.ix_(m, o)], covariance[np.ix_(o, m)] = link, link.T
    covariance[np.ix_(m, m)] = last.residual + link @ betas.T
    return Moments.of(mean, covariance, total.weight)


class LassoByPattern:
    """Algorithm 2. It keeps T and each pattern's coefficients, so one penalty starts from the last."""

    def __init__(self, z: np.ndarray, schedule: Schedule) -> None:
        self.z, self.schedule = z, schedule
        self.patterns = _patterns(z, schedule)
        self.total = _total(self.patterns)
        self.rows = self.total.weight

    def start_from(self, total: Moments, betas: np.ndarray) -> None:
        """From another fit's T, and its coefficients (p, p) for each feature."""
        self.total = total * (self.rows / total.weight)
        for pattern in self.patterns:
            own = betas[pattern.missing]
            own[:, pattern.missing] = 0
            pattern.betas = csr_array(own)

    def fills(self) -> Prediction:
        values, variances = np.zeros((2, *self.z.shape))
        for pattern in self.patterns:
            values[pattern.rows] = pattern.filled
            variances[np.ix_(pattern.rows, pattern.missing)] = np.maximum(pattern.residual.diagonal(), 0)
        return Prediction(values[np.isnan(self.z)], variances[np.isnan(self.z)])

    def run(self, penalty: float) -> History:
        observed_square = float(np.nansum(self.z**2))
        changes: list[float] = []
        while len(changes) < self.schedule.max_iter and not (changes and changes[-1] <= self.schedule.tol):
            before = self.fills().values
            for pattern in self.patterns:
                if pattern.missing.size:
                    self._improve(pattern, penalty)
                self.total = self.total.decayed(pattern.share(), self.rows)
            changes.append(relative_change(before, self.fills().values, observed_square))
        return History(changes, [], changes[-1] <= self.schedule.tol)

    def _improve(self, pattern: _Pattern, penalty: float) -> None:
        mean, covariance = self.total.parameters(self.schedule.centred)
        covariance.flat[:: mean.size + 1] += JITTER
        betas = pattern.betas.toarray()
        slopes = covariance[pattern.missing] - pattern.betas @ covariance
        free = pattern.observed.astype(np.uint32)
        for beta, slope in zip(betas, slopes, strict=True):
            coordinate_pass(covariance, beta, slope, free, penalty)
        pattern.betas = csr_array(betas)
        residual = slopes[:, pattern.missing] - (pattern.betas @ slopes.T).T
        pattern.partial_e_step(mean, betas[:, pattern.observed], residual)
