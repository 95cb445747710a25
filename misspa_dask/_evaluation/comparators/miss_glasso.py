"""MissGLasso (Städler and Bühlmann, 2012): EM around the graphical lasso."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import connected_components
from sklearn.covariance import graphical_lasso
from sklearn.exceptions import ConvergenceWarning

from misspa_dask._errors import MisspaError, MisspaWarning

_MOST_CYCLES = 200
_MOST_STEPS = 500
_FINEST_IN_SINGLE = 5e-5


class Expectation(NamedTuple):
    """The result of an E-step: the filled matrix, and the expected mean and covariance."""

    precision: np.ndarray
    """The Ω under which they were taken."""
    filled: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray


def start(values: np.ndarray, assume_centered: bool) -> Expectation:
    """The E-step for independent features."""
    variance = np.nanmean(values**2, axis=0) if assume_centered else np.nanvar(values, axis=0)
    mean = np.zeros(values.shape[1]) if assume_centered else np.nanmean(values, axis=0)
    return _expect(values, mean, np.diag(1 / np.maximum(variance, 1e-12)), assume_centered)


def miss_glasso(
    values: np.ndarray,
    penalty: float,
    expectation: Expectation,
    *,
    assume_centered: bool = False,
    tol: float = 1e-5,
    gap: float = 1e-3,
    max_iter: int = _MOST_CYCLES,
) -> Expectation:
    """Minimise `-2/n · observed log-likelihood + penalty · Σ|Ω_ij|`, and return the last E-step.

    It stops by the paper's rule, when the squared change of the filled matrix is at most `tol` times
    its squared norm. `gap` is the duality gap, per feature, to which each M-step is solved.
    """
    missing, finest = np.isnan(values), gap / 100
    step, change = np.zeros(missing.sum()), np.inf
    for _ in range(max_iter):
        precision = _maximise(expectation, penalty, gap)
        before, expectation = expectation, _expect(values, expectation.mean, precision, assume_centered)
        last_step, step = step, (expectation.filled - before.filled)[missing]
        earlier, change = change, step @ step
        if change <= tol * np.sum(expectation.filled**2):
            return expectation
        # Steps that neither shrink nor keep their direction come from the error of the M-steps.
        if change > 0.9 * earlier and step @ last_step < 0.9 * np.sqrt(change * earlier):
            gap = max(gap / 10, finest)
    message = f"MissGLasso had not converged after {max_iter} cycles at penalty {penalty:.3g}."
    warnings.warn(message, MisspaWarning, stacklevel=2)
    return expectation


def miss_glasso_path(
    values: np.ndarray,
    penalties: Sequence[float],
    *,
    assume_centered: bool = False,
    max_iter: int = _MOST_CYCLES,
) -> Iterator[np.ndarray]:
    """Fill the gaps at decreasing penalties, each fit starting from the last."""
    expectation = start(values, assume_centered)
    for penalty in penalties:
        expectation = miss_glasso(
            values, penalty, expectation, assume_centered=assume_centered, max_iter=max_iter
        )
        yield expectation.filled


def _expect(
    values: np.ndarray, mean: np.ndarray, precision: np.ndarray, assume_centered: bool
) -> Expectation:
    # Kept apart from the engine's kernels on purpose: a comparator should not share their faults.
    missing = np.isnan(values)
    centred = np.where(missing, 0, values - mean)
    pull = centred @ precision
    residual = np.zeros(precision.shape)
    gaps = missing.sum(axis=1)
    for size in np.unique(gaps[gaps > 0]):
        alike = np.flatnonzero(gaps == size)
        for rows in np.array_split(alike, min(1 + alike.size * size**2 // 2**21, alike.size)):
            columns = np.nonzero(missing[rows])[1].reshape(rows.size, size)
            cells, pairs = (rows[:, None], columns), (columns[:, :, None], columns[:, None, :])
            conditional = np.linalg.inv(precision[pairs])
            centred[cells] = -np.einsum("rij,rj->ri", conditional, pull[cells])
            np.add.at(residual, pairs, conditional)
    shift = np.zeros_like(mean) if assume_centered else centred.mean(axis=0)
    covariance = (centred.T @ centred + residual) / len(values) - np.outer(shift, shift)
    return Expectation(precision, np.where(missing, centred + mean, values), mean + shift, covariance)


def _maximise(expectation: Expectation, penalty: float, gap: float) -> np.ndarray:
    # scikit-learn leaves the diagonal unpenalised. As Ω_ii > 0, penalising it is the same as adding
    # the penalty to the variances.
    loaded = expectation.covariance + penalty * np.eye(len(expectation.mean))
    precision = np.diag(1 / np.diag(loaded))
    # The solution has the blocks of the thresholded covariance (Mazumder and Hastie, 2012).
    _, component = connected_components(np.abs(loaded) > penalty, directed=False)
    for label in np.flatnonzero(np.bincount(component) > 1):
        block = np.ix_(component == label, component == label)
        guess = expectation.precision[block]
        if np.count_nonzero(guess) == len(guess):
            guess = _first_guess(loaded[block], penalty, gap)
        precision[block] = graphical_lasso_from(guess, loaded[block], penalty, gap)
    return precision


def _first_guess(covariance: np.ndarray, penalty: float, gap: float) -> np.ndarray:
    """scikit-learn's solution, unless it is worse than the diagonal one.

    That solver takes no warm start, and with more features than samples it may raise or stop at a
    matrix that is not definite. So it only begins the work.
    """
    guesses = [np.diag(1 / np.diag(covariance))]
    with warnings.catch_warnings(), suppress(FloatingPointError, np.linalg.LinAlgError):
        warnings.simplefilter("ignore", ConvergenceWarning)
        _, solution = graphical_lasso(covariance, penalty, tol=gap * len(covariance), max_iter=5)
        np.linalg.cholesky(solution)
        guesses.append(solution)
    bound = penalty * (1 - np.eye(len(covariance)))
    return min(
        guesses, key=lambda x: np.vdot(covariance, x) + np.vdot(bound, abs(x)) - np.linalg.slogdet(x)[1]
    )


def graphical_lasso_from(
    precision: np.ndarray, covariance: np.ndarray, penalty: float, gap: float
) -> np.ndarray:
    """ADMM (Boyd et al., 2011), until the duality gap is small. Every iterate is definite."""
    bound = penalty * (1 - np.eye(len(covariance)))
    # Any weight converges; this one took the fewest steps for penalties from 0.01 to 0.1.
    weight = 30 * np.sqrt(penalty**3 * np.diag(covariance).mean())
    sparse, dual = precision, np.clip(np.linalg.inv(precision) - covariance, -bound, bound)
    # The decomposition is nearly all the work. Single precision halves it, and is enough for a loose gap.
    dtype = np.float32 if gap > _FINEST_IN_SINGLE else np.float64
    for _ in range(_MOST_STEPS):
        spectrum, vectors = eigh((weight * sparse - dual - covariance).astype(dtype), driver="evd")
        spectrum = spectrum.astype(np.float64)
        spectrum = (spectrum + np.sqrt(spectrum**2 + 4 * weight)) / (2 * weight)
        root = vectors * np.sqrt(spectrum).astype(dtype)
        precision = (root @ root.T).astype(np.float64)
        reach = dual + weight * (1.6 * precision - 0.6 * sparse)
        dual = np.clip(reach, -bound, bound)
        sparse = (reach - dual) / weight
        primal = np.vdot(covariance, precision) + np.vdot(bound, np.abs(precision)) - np.log(spectrum).sum()
        factor, failed = dpotrf(covariance + dual, clean=False)
        if not failed and primal - 2 * np.log(factor.diagonal()).sum() <= (1 + gap) * len(covariance):
            return precision
    raise MisspaError(
        f"The graphical lasso did not converge in {_MOST_STEPS} steps at penalty {penalty:.3g}."
    )
