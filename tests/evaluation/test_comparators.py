import numpy as np
import pytest
from sklearn.covariance import graphical_lasso
from sklearn.metrics.pairwise import nan_euclidean_distances

from misspa_dask._errors import MisspaWarning
from misspa_dask._evaluation.comparators import knn, miss_glasso, soft_impute


def gappy(n, p, missing=0.2, seed=0):
    rng = np.random.default_rng(seed)
    covariance = 0.8 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    values = rng.multivariate_normal(np.zeros(p), covariance, n, method="cholesky")
    return np.where(rng.random((n, p)) < missing, np.nan, values)


@pytest.mark.parametrize("distances_at_once", [50, 10**6])
def test_knn_averages_the_observed_among_the_nearest_features(monkeypatch, distances_at_once):
    monkeypatch.setattr(knn, "_DISTANCES_AT_ONCE", distances_at_once)
    values = gappy(30, 17, missing=0.3)
    distance = nan_euclidean_distances(values.T)
    sizes = [1, 3, 16, 40]
    for k, filled in zip(sizes, knn.knn_path(values, sizes), strict=True):
        expected = values.copy()
        for row, column in np.argwhere(np.isnan(values)):
            nearest = [other for other in np.argsort(distance[column]) if other != column][:k]
            given = [value for value in values[row, nearest] if not np.isnan(value)]
            expected[row, column] = np.mean(given) if given else 0
        np.testing.assert_allclose(filled, expected, atol=1e-12)


def test_knn_takes_no_neighbour_that_shares_no_sample():
    (filled,) = knn.knn_path(np.array([[1.0, np.nan], [np.nan, 5.0]]), [1])
    np.testing.assert_array_equal(filled, [[1, 0], [0, 5]])


@pytest.mark.parametrize("shape", [(40, 12), (12, 40)])
@pytest.mark.parametrize("fraction", [0.5, 0.05])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-7}])
def test_soft_impute_leaves_a_residual_that_is_a_subgradient(shape, fraction, options):
    values = gappy(*shape)
    penalty = fraction * soft_impute.largest_penalty(values)
    low_rank = soft_impute.soft_impute(values, penalty, np.zeros(shape), **options)
    subgradient = np.nan_to_num(values - low_rank) / penalty
    u, singular, vt = np.linalg.svd(low_rank, full_matrices=False)
    u, v = u[:, singular > 1e-8], vt[singular > 1e-8].T
    slack = options.get("tol", 1e-2)
    assert np.linalg.norm(subgradient, 2) <= 1 + slack
    np.testing.assert_allclose(subgradient @ v, u, atol=slack)
    np.testing.assert_allclose(subgradient.T @ u, v, atol=slack)


def test_soft_impute_path_leaves_zero_at_the_largest_penalty_and_keeps_observed_cells():
    values = gappy(20, 9)
    above, below = soft_impute.soft_impute_path(values, [1.001, 0.99])
    missing = np.isnan(values)
    assert not above[missing].any() and below[missing].any()
    np.testing.assert_array_equal(below[~missing], values[~missing])


@pytest.mark.parametrize("assume_centered", [True, False])
@pytest.mark.parametrize(("n", "p", "penalty"), [(60, 6, 0.05), (10, 14, 0.2), (60, 8, 0.6)])
def test_miss_glasso_is_stationary_for_the_penalised_observed_likelihood(n, p, penalty, assume_centered):
    values = gappy(n, p)
    start = miss_glasso.start(values, assume_centered)
    fit = miss_glasso.miss_glasso(
        values, penalty, start, assume_centered=assume_centered, tol=1e-14, gap=1e-10
    )
    precision = fit.precision
    # The gradient of -2/n log-likelihood, from each sample's marginal density and not from an E-step.
    covariance = np.linalg.inv(precision)
    by_covariance, by_mean = np.zeros((p, p)), np.zeros(p)
    for row, filled in zip(values, fit.filled, strict=True):
        o = ~np.isnan(row)
        inverse = np.linalg.inv(covariance[np.ix_(o, o)])
        score = inverse @ (row - fit.mean)[o]
        by_covariance[np.ix_(o, o)] += (inverse - np.outer(score, score)) / n
        by_mean[o] += score / n
        np.testing.assert_allclose(filled, fit.mean + covariance[:, o] @ score, atol=1e-5)
    gradient = -covariance @ by_covariance @ covariance
    active = np.abs(precision) > 1e-5
    assert 0 < active.sum() < p * p
    np.testing.assert_allclose(gradient[active], -penalty * np.sign(precision[active]), atol=1e-4)
    assert np.abs(gradient[~active]).max() <= penalty + 1e-4
    np.testing.assert_allclose(fit.mean if assume_centered else by_mean, 0, atol=1e-5)


def test_on_complete_data_miss_glasso_is_scikit_learns_graphical_lasso():
    values = gappy(80, 8, missing=0)
    fit = miss_glasso.miss_glasso(values, 0.1, miss_glasso.start(values, False), gap=1e-8)
    loaded = np.cov(values.T, bias=True) + 0.1 * np.eye(8)
    expected = graphical_lasso(loaded, 0.1, tol=1e-9, enet_tol=1e-12)[1]
    np.testing.assert_allclose(fit.precision, expected, atol=1e-4)


def test_the_m_step_is_optimal_where_features_are_strongly_correlated():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(20, 1)) + 0.1 * rng.normal(size=(20, 30))
    covariance, penalty = np.corrcoef(values.T) + 0.02 * np.eye(30), 0.02
    precision = miss_glasso.graphical_lasso_from(np.eye(30), covariance, penalty, 1e-8)
    gradient = np.linalg.inv(precision) - covariance
    active = (np.abs(precision) > 1e-3) & ~np.eye(30, dtype=bool)
    np.testing.assert_allclose(gradient[active], penalty * np.sign(precision[active]), atol=1e-4)
    np.testing.assert_allclose(np.diag(gradient), 0, atol=1e-4)
    assert active.any() and np.abs(gradient).max() <= penalty + 1e-4
    hidden = rng.random(values.shape) < 0.05
    *_, filled = miss_glasso.miss_glasso_path(np.where(hidden, np.nan, values), [0.1, 0.02])
    assert np.std((filled - values)[hidden]) < 0.15


def test_running_out_of_iterations_is_told():
    values = gappy(20, 6)
    with pytest.warns(MisspaWarning, match="SoftImpute had not converged after 2"):
        soft_impute.soft_impute(values, 0.1, np.zeros(values.shape), max_iter=2)
    with pytest.warns(MisspaWarning, match="MissGLasso had not converged after 1"):
        miss_glasso.miss_glasso(values, 0.1, miss_glasso.start(values, False), max_iter=1)
