"""The penalised free energy that the paper's Discussion sketches, for data with a mean of zero.

It minimises `-F[Σ ‖ Ψ_1 … Ψ_s] + penalty · Σ_k ‖B_k‖₁ + ridge · n/2 · tr Σ⁻¹` by turns in Σ and in
each pattern's regression Ψ_k. The sketch has no ridge, and then no minimum unless there are more
samples than features. Its subgradient equation needs `Ω_mm B + Ω_mo`, where the paper prints a minus.
"""

import numba
import numpy as np


@numba.njit(nogil=True)
def sparse_regression(
    observed: np.ndarray, target: np.ndarray, weight: np.ndarray, penalty: float
) -> np.ndarray:
    """Minimise `½ tr(R W Rᵀ) + penalty · ‖B‖₁`, where `R = observed Bᵀ - target`, over B (m x o).

    A pattern of one sample makes all predictors collinear, and only the largest is then used.
    Solving for the largest first finds that at once, where plain coordinate descent would crawl.
    """
    rows, m = target.shape
    norms = (observed**2).sum(axis=0)
    coefficients = np.zeros((m, observed.shape[1]))
    weighted = -target @ weight
    for _ in range(1000):
        moved = False
        for predictor in np.argsort(-norms):
            for _ in range(1000):
                largest = 0.0
                for j in range(m):
                    curvature = weight[j, j] * norms[predictor]
                    free = coefficients[j, predictor] * curvature
                    for i in range(rows):
                        free -= weighted[i, j] * observed[i, predictor]
                    step = (
                        np.sign(free) * max(abs(free) - penalty, 0.0) / curvature - coefficients[j, predictor]
                    )
                    if step != 0:
                        coefficients[j, predictor] += step
                        for i in range(rows):
                            for other in range(m):
                                weighted[i, other] += step * observed[i, predictor] * weight[j, other]
                        largest = max(largest, abs(step))
                if largest < 1e-7:
                    break
                moved = True
        if not moved:
            break
    return coefficients


def minimise(
    values: np.ndarray, penalty: float, ridge: float = 0.0, *, tol: float = 1e-5, max_iter: int = 50
) -> tuple[np.ndarray, list[float]]:
    """Return the filled matrix, and the objective, up to a constant, after each cycle."""
    n, p = values.shape
    missing = np.isnan(values)
    patterns, pattern_of = np.unique(missing, axis=0, return_inverse=True)
    groups = [(np.flatnonzero(pattern_of == k), gaps) for k, gaps in enumerate(patterns) if gaps.any()]
    filled = np.nan_to_num(values)
    residual = np.diag(missing.sum(axis=0) * np.nanmean(values**2, axis=0))
    covariance = (filled.T @ filled + residual) / n + ridge * np.eye(p)
    objective = []
    for _ in range(max_iter):
        precision = np.linalg.inv(covariance)
        before, residual, cost = filled.copy(), np.zeros((p, p)), 0.0
        for rows, gaps in groups:
            among, observed = np.ix_(gaps, gaps), np.ascontiguousarray(values[rows][:, ~gaps])
            conditional = np.linalg.inv(precision[among])
            target = -observed @ precision[:, gaps][~gaps] @ conditional
            coefficients = sparse_regression(observed, target, precision[among], penalty)
            filled[np.ix_(rows, gaps)] = observed @ coefficients.T
            residual[among] += rows.size * conditional
            cost += penalty * np.abs(coefficients).sum() - rows.size / 2 * np.linalg.slogdet(conditional)[1]
        covariance = (filled.T @ filled + residual) / n + ridge * np.eye(p)
        objective.append(cost + n / 2 * np.linalg.slogdet(covariance)[1])
        if np.sum((filled - before) ** 2) <= tol * np.sum(filled**2):
            break
    return filled, objective
