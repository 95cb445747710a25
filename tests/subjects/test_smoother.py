"""The Kalman smoother against the dense closed form of the same Gaussian process."""

import numpy as np
import pytest

from misspa_dask._statistics.visits import HALO, PIECE, Visits, batches
from misspa_dask._subjects.smoother import Smoother


def covariance(law, visits):
    """A row whose time is unknown has the level of the last one that is known, and nothing else of it."""
    level, wander, noise, rate, bend, fading = law
    times, same = visits.times, visits.subjects == visits.subjects[:, None]
    x = rate * np.abs(times - times[:, None])
    wandering = np.nan_to_num((1 + bend * x) * np.exp(-x))
    np.fill_diagonal(wandering, 1)
    last = np.nan_to_num(visits.spread(np.fmax.reduceat(times, visits.starts)))
    held = np.where(np.isnan(times), last, times)
    return same * (
        level * np.exp(-fading * np.abs(held - held[:, None])) + wander * wandering
    ) + noise * np.eye(len(x))


def irregular(rng, rows=24):
    """Subjects of one row and of many, with tied and unknown times."""
    times = np.where(rng.random(rows) < 0.15, np.nan, rng.integers(12, size=rows) * rng.uniform(0.1, 3))
    return Visits.of(np.append(rng.integers(3, size=rows - 1), 3), times)


@pytest.mark.parametrize("seed", range(4))
def test_each_cell_is_predicted_from_all_the_others(seed):
    rng, columns = np.random.default_rng(seed), 35
    visits, laws = irregular(rng), rng.uniform(0.01, 1, (columns, 6))
    laws[:2, 4] = 0, 1
    y = np.where(rng.random((len(visits), columns)) < 0.3, np.nan, rng.normal(size=(len(visits), columns)))
    means, variances = Smoother(laws).predict(y, visits)
    for j in 0, 1, 31, 34:
        k = covariance(laws[j], visits)
        for i in range(len(y)):
            others = ~np.isnan(y[:, j]) & (np.arange(len(y)) != i)
            weights = np.linalg.solve(k[np.ix_(others, others)], k[i, others])
            assert means[i, j] == pytest.approx(weights @ y[others, j], abs=1e-7)
            assert variances[i, j] == pytest.approx(k[i, i] - weights @ k[i, others], abs=1e-7)


def test_noise_has_the_correlations_of_the_posterior():
    rng = np.random.default_rng(5)
    visits, law = irregular(rng), np.array([0.8, 0.5, 0.1, 0.3, 0.6, 0.05])
    n, gaps, k = len(visits), rng.random(len(visits)) < 0.6, covariance(law, visits)
    # The noise is linear in what drives it, so unit vectors give its covariance exactly.
    found = (
        Smoother(np.tile(law, (n, 1))).correlated(np.eye(n), np.tile(gaps[:, None], n), visits).reshape(-1, n)
    )
    posterior = k[gaps][:, gaps] - k[gaps][:, ~gaps] @ np.linalg.solve(k[~gaps][:, ~gaps], k[~gaps][:, gaps])
    spreads = np.sqrt(posterior.diagonal())
    np.testing.assert_allclose(found @ found.T, posterior / spreads / spreads[:, None], atol=1e-7)


def test_the_fit_predicts_as_well_as_the_true_law():
    rng, laws = (
        np.random.default_rng(0),
        np.array([[0.5, 0.45, 0.05, 0.3, 0, 0], [0.2, 0.8, 1e-3, 0.5, 1, 0]]),
    )
    one = Visits.of(np.zeros(10, int), np.cumsum(rng.uniform(0.3, 2, 10)))
    y = np.column_stack(
        [rng.multivariate_normal(np.zeros(10), covariance(law, one), 150).ravel() for law in laws]
    )
    visits = Visits.of(np.repeat(np.arange(150), 10), np.tile(one.times, 150))
    fitted, true = (
        smoother.predict(y, visits) for smoother in (Smoother.fit(y, visits, np.ones(1500)), Smoother(laws))
    )
    assert (np.std(fitted[0] - y, axis=0) < 1.02 * np.std(true[0] - y, axis=0)).all()
    np.testing.assert_allclose(np.mean((fitted[0] - y) ** 2 / fitted[1], axis=0), 1, atol=0.15)


@pytest.mark.parametrize("size", [1, 700, 10**6])
def test_batches_fill_each_row_once_and_cut_only_long_subjects(size):
    sizes = [1, 5, PIECE, PIECE + 1, 3, 3 * PIECE + 7, 1]
    visits = Visits.of(np.repeat(np.arange(len(sizes)), sizes), np.zeros(sum(sizes)))
    found = list(batches(visits.pieces, size))
    assert [row for _, own in found for row in range(own.start, own.stop)] == list(range(len(visits)))
    for read, own in found:
        assert read.start == own.start in visits.starts or read.start == own.start - HALO
        assert read == own or visits.subjects[read.start] == visits.subjects[read.stop - 1]
