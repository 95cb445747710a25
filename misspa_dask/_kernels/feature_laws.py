"""The law of one feature's gaps across the samples, and what their being missing makes of it.

The gaps are mean + shared f + noise, with one standard normal f for all of them. With the feature's own
threshold that leaves two unknowns, over which expectation propagation integrates.
"""

import math

import numpy as np

from misspa_dask._kernels.blas import invert_in_place
from misspa_dask._kernels.censoring import probit
from misspa_dask._kernels.compiling import kernel

_MOST_SWEEPS, _SETTLED = 8, 0.03
_LEAST_SOFTNESS = 0.02
"""In the feature's residual standard deviations. Many steps at one place would make the sweeps cycle."""
_NEGLIGIBLE = -25.0
_LARGEST_SMALL = 20


@kernel
def _invert_small(a: np.ndarray) -> float:
    """As `invert_in_place`, by sweeps. LAPACK's overhead is larger than a small system's arithmetic."""
    log_determinant, m = 0.0, len(a)
    for r in range(m):
        for c in range(r):
            a[c, r] = a[r, c]
    for k in range(m):
        pivot = max(a[k, k], 1e-300)
        log_determinant += math.log(pivot)
        a[k, k] = 1.0
        for c in range(m):
            a[k, c] /= pivot
        for r in range(m):
            if r != k:
                factor, a[r, k] = a[r, k], 0.0
                for c in range(m):
                    a[r, c] -= factor * a[k, c]
    return log_determinant


@kernel
def condition_features(
    y: np.ndarray,
    pulls: np.ndarray,
    precision: np.ndarray,
    own: np.ndarray,
    weights: np.ndarray,
    law: np.ndarray,
    residual: np.ndarray,
) -> np.ndarray:
    """The gaps of each row of the centred y (p, n), under the precision plus the square of own[j] (n).

    `pulls` is y, with zero in its gaps, times that precision. `law` (3, p, n) gets the gaps' means, their
    loadings on their sum, and the variances that this leaves. `residual` (n, n) gains their weighted
    covariances. Returns (2, p): the observed cells' squared distance, and log det precision[gaps, gaps].
    """
    out = np.zeros((2, len(y)))
    n = y.shape[1]
    missing, sums, work = np.empty(n, np.int64), np.empty(n), np.empty(n * n)
    for j in range(len(y)):
        m, pull = 0, pulls[j]
        for i in range(y.shape[1]):
            if y[j, i] == y[j, i]:
                out[0, j] += y[j, i] * pull[i]
            else:
                missing[m], sums[m] = i, 0.0
                m += 1
        if m == 0:
            continue
        a = work[: m * m].reshape(m, m)
        for r in range(m):
            for c in range(r + 1):
                a[r, c] = precision[missing[r], missing[c]] + own[j, missing[r]] * own[j, missing[c]]
        out[1, j] = _invert_small(a) if m <= _LARGEST_SMALL else invert_in_place(a)
        for r in range(m):
            mean = 0.0
            for c in range(m):
                entry = a[max(r, c), min(r, c)]
                mean -= entry * pull[missing[c]]
                sums[r] += entry
                residual[missing[r], missing[c]] += weights[j] * entry
            law[0, j, missing[r]] = mean
            out[0, j] += mean * pull[missing[r]]
        root = math.sqrt(sums[:m].sum())
        for r in range(m):
            law[1, j, missing[r]] = sums[r] / root
            law[2, j, missing[r]] = max(a[r, r] - (sums[r] / root) ** 2, 0.0)
    return out


@kernel
def _propagate(sites: np.ndarray, fitted: np.ndarray) -> tuple[float, float, float, float, float, float]:
    """Two standard normals t under the factors loss + (1 - loss) Phi((b + a0 t0 + a1 t1) / sqrt(w)).

    A row of `sites` is a0, a1, b, w, loss. One of `fitted` gets the factor's precision and precision
    times mean; the argument of Phi and its derivative in b; the three results of `probit`; and the
    mean and variance of a t without this factor. Returns the log evidence, and t's means and covariances.
    """
    m0 = m1 = v01 = 0.0
    v00 = v11 = 1.0
    fitted[:] = 0.0
    for _ in range(_MOST_SWEEPS):
        change = 0.0
        for k in range(len(sites)):
            a0, a1, own = sites[k, 0], sites[k, 1], fitted[k]
            g0, g1 = v00 * a0 + v01 * a1, v01 * a0 + v11 * a1
            mean, variance = a0 * m0 + a1 * m1, max(a0 * g0 + a1 * g1, 0.0)
            widen = 1 / max(1 - own[0] * variance, 1e-9)
            own[7], own[8] = (mean - variance * own[1]) * widen, variance * widen
            step = own[3] = 1 / math.sqrt(sites[k, 3] + own[8])
            own[2] = (sites[k, 2] + own[7]) * step
            own[4], own[5], own[6] = probit(own[2], sites[k, 4])
            # A random loss can make a factor widen the law. Only its mean is matched then, which is stable.
            bend = max(own[6], 0.0) * step * step
            widen = 1 / max(1 - bend * own[8], 1e-9)
            precision, pull = bend * widen, (own[5] * step + bend * own[7]) * widen
            added = precision - own[0]
            shrink = 1 / (1 + added * variance)
            move = (pull - own[1] - added * mean) * shrink
            own[0], own[1] = precision, pull
            m0, m1 = m0 + g0 * move, m1 + g1 * move
            added *= shrink
            v00, v01, v11 = v00 - added * g0 * g0, v01 - added * g0 * g1, v11 - added * g1 * g1
            change = max(change, abs(move) * math.sqrt(variance))
        if change < _SETTLED:
            break
    determinant = max(v00 * v11 - v01 * v01, 1e-300)
    twice = math.log(determinant) + (v11 * m0 * m0 - 2 * v01 * m0 * m1 + v00 * m1 * m1) / determinant
    for own in fitted:
        if own[0] != 0 or own[1] != 0:
            ratio = 1 + own[0] * own[8]
            twice += math.log(ratio)
            twice -= (2 * own[7] * own[1] + own[1] ** 2 * own[8] - own[0] * own[7] ** 2) / ratio
        twice += 2 * own[4]
    return twice / 2, m0, m1, v00, v01, v11


@kernel
def tilt_features(
    y: np.ndarray,
    laws: np.ndarray,
    log_weights: np.ndarray,
    limits: np.ndarray,
    losses: np.ndarray,
    thresholds: np.ndarray,
    spread: float,
    softness: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Weigh each feature's K laws by its gaps, and match each law's moments to them.

    y is (p, n), `laws` (K, 3, p, n) as `condition_features` has them, and `log_weights` (p, K). Laws of
    negligible weight are passed over, but for the last, whose weight is that of the gaps too. A cell's
    threshold is `thresholds` (n) plus the feature's own offset, which is normal with this `spread`.
    A feature whose loss (p) is 1 has no threshold. `limits` (2, p, n), unless empty, has the finite lower
    or upper limits beyond which gaps are known to lie.

    Returns the moments (K, 2, p, n) and the weights (p, K). For each feature (p, 8): the log chance of its
    gaps; the derivatives of that in the thresholds, log spread, log softness and logit loss; its offset's
    mean and mean square; and its expected random losses. Last, the derivatives in each threshold (p, n).
    """
    count, _, p, n = laws.shape
    moments, weights = np.zeros((count, 2, p, n)), np.zeros((p, count))
    totals, pulls = np.zeros((p, 8)), np.zeros((p, n))
    sites, fitted = np.zeros((n, 5)), np.zeros((n, 9))
    parts, own_pulls = np.zeros((count, 8)), np.zeros((count, n))
    for j in range(p):
        loss, complete = losses[j], not np.isnan(y[j]).any()
        parts[:], own_pulls[:] = 0.0, 0.0
        for k in range(count):
            mean, shared, rest = laws[k, 0, j], laws[k, 1, j], laws[k, 2, j]
            moments[k, 0, j] = mean
            if complete and k:
                parts[k], own_pulls[k] = parts[0], own_pulls[0]
                continue
            if not complete and log_weights[j, k] < (_NEGLIGIBLE if k < count - 1 else -1e300):
                parts[k, 0] = -np.inf
                continue
            soft = softness**2 + _LEAST_SOFTNESS**2 * max(rest.max(), 1e-4)
            for i in range(n):
                gap, site = y[j, i] != y[j, i], sites[i]
                site[0], site[1], site[2], site[3], site[4] = 0.0, 0.0, 1e3, 1.0, 0.0
                low, high = (limits[0, j, i], limits[1, j, i]) if limits.size else (-np.inf, np.inf)
                if gap and (low > -np.inf or high < np.inf):
                    side = -1.0 if low - mean[i] >= mean[i] - high else 1.0
                    site[0], site[2] = side * shared[i], max(low - mean[i], mean[i] - high)
                    site[3] = rest[i] + (_LEAST_SOFTNESS * shared[i]) ** 2 + 1e-18
                elif loss < 1 and gap:
                    site[0], site[1], site[2] = -shared[i], spread, thresholds[i] - mean[i]
                    site[3], site[4] = soft + rest[i], loss
                elif loss < 1:
                    site[1], site[2], site[3] = -spread, y[j, i] - thresholds[i], soft
            evidence, m0, m1, v00, v01, v11 = _propagate(sites, fitted)
            part = parts[k]
            part[0], part[1], part[2] = evidence, m1 / spread, m1 * m1 + v11 - 1
            part[5], part[6] = spread * m1, spread**2 * (m1 * m1 + v11)
            for i in range(n):
                site, own, gap = sites[i], fitted[i], y[j, i] != y[j, i]
                if site[1] != 0:
                    lost = loss * math.exp(-own[4]) if gap else 0.0
                    own_pulls[k, i] = own[5] * own[3] * (1 if gap else -1)
                    part[0] += 0.0 if gap else math.log1p(-loss)
                    part[3] -= own[5] * own[2] * (own[3] * softness) ** 2
                    part[4] += lost - loss
                    part[7] += lost
                if gap:
                    side = 1.0 if site[0] * shared[i] > 0 else -1.0
                    moments[k, 0, j, i] += shared[i] * m0 + side * rest[i] * own[5] * own[3]
                    taken = rest[i] * (own[0] if own[6] > 0 else own[6] * own[3] ** 2)
                    e0 = shared[i] - side * rest[i] * own[0] * site[0]
                    e1 = -side * rest[i] * own[0] * site[1]
                    common = e0 * e0 * v00 + 2 * e0 * e1 * v01 + e1 * e1 * v11
                    moments[k, 1, j, i] = max(common, 0.0) + rest[i] * max(1 - taken, 0.0)
        top = -np.inf
        for k in range(count):
            top = max(top, parts[k, 0] + log_weights[j, k])
        for k in range(count):
            weights[j, k] = math.exp(parts[k, 0] + log_weights[j, k] - top)
        total = weights[j].sum()
        totals[j, 0] = top + math.log(total)
        for k in range(count):
            weight = weights[j, k] = weights[j, k] / total
            for c in range(1, 8):
                totals[j, c] += weight * parts[k, c]
            for i in range(n):
                pulls[j, i] += weight * own_pulls[k, i]
    return moments, weights, totals, pulls
