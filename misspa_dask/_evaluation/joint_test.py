"""The pooled Wald test that several coefficients are all zero: D1 of Li, Raghunathan and Rubin (1991)."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from misspa_dask._errors import MisspaError


class JointTest(NamedTuple):
    statistic: float
    """It follows an F distribution if all the coefficients are zero."""
    degrees_of_freedom: tuple[int, float]
    """The number of coefficients, and those of the denominator."""
    p_value: float
    variance_increase: float
    """How much the gaps add to the coefficients' variances on average, as a share of them."""


def joint_test(estimates: np.ndarray, within: np.ndarray, complete_freedom: float) -> JointTest:
    """`estimates` are m draws by k coefficients, and `within` is the mean of the draws' own covariances."""
    m, k = estimates.shape
    with np.errstate(all="ignore"):  # The coefficients' units must not decide the rank.
        units = np.sqrt(np.diag(within))
        estimates, within = estimates / units, within / np.outer(units, units)
    if not np.isfinite(within).all() or np.linalg.matrix_rank(within, hermitian=True) < k:
        raise MisspaError("The covariance of these coefficients is singular. Leave out a redundant one.")
    mean, between = estimates.mean(axis=0), np.cov(estimates.T).reshape(k, k)
    increase = float((1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k)
    statistic = float(mean @ np.linalg.solve(within, mean) / (k * (1 + increase)))
    freedom = _freedom(k, k * (m - 1), increase, complete_freedom)
    p_value = fdtrc(k, freedom, statistic) if math.isfinite(freedom) else chdtrc(k, k * statistic)
    return JointTest(statistic, (k, freedom), float(p_value), increase)


def _freedom(k: int, t: int, increase: float, complete: float) -> float:
    """The denominator's degrees of freedom, where the variance between the draws has `t` of them."""
    observed = (complete + 1) / (complete + 3) * complete if math.isfinite(complete) else math.inf
    if t > 4 and math.isfinite(complete):  # Reiter (2007), for small samples
        a = increase * t / (t - 2)
        c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
        if c2 > 0:
            first = c1 / ((1 + a) ** 2 * c2) + (8 * c1 / c2 + 4) / ((1 + a) * c2)
            second = 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
            return 4 + 1 / (1 / c2 + a**2 * (first + second) / (t - 4))
    with np.errstate(divide="ignore", over="ignore"):
        ratio = 1 / np.float64(increase)
        large = (
            4 + (t - 4) * (1 + (1 - 2 / t) * ratio) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + ratio) ** 2 / 2
        )
        # Where Reiter's formula has no meaning, the two sources combine as in Barnard and Rubin's.
        return float(1 / (1 / large + (1 + increase) / observed))
