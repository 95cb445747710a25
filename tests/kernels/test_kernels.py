import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from misspa_dask._em.implicit import FeatureGaps
from misspa_dask._kernels.columns import count_values, pair_products, standardise, summarise
from misspa_dask._kernels.gaps import list_gaps, row_keys
from misspa_dask._kernels.ridge_systems import solve_by_candidates, solve_by_samples, solve_from_covariance
from misspa_dask._kernels.selection import largest, strongest
from tests.support.kernels import both_ways, seeds


@both_ways
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@given(st.integers(1, 30), st.integers(1, 140), st.floats(0, 1), seeds)
def test_columns_are_summarised_and_their_gaps_listed(dtype, n, p, missing, seed):
    random = np.random.default_rng(seed)
    x = np.where(random.random((n, p)) < missing, np.nan, random.integers(-3, 4, (n, p)) / 3).astype(dtype)
    gaps, cells = np.isnan(x), np.ma.masked_invalid(x.astype(float))
    (count, mean, square, cube, low, high), by_row = summarise(x)
    deviations = (cells - cells.mean(axis=0)).filled(0)
    np.testing.assert_array_equal(
        [count, low, high], [n - gaps.sum(0), cells.min(0).filled(np.inf), cells.max(0).filled(-np.inf)]
    )
    expected = cells.mean(axis=0).filled(0), (deviations**2).sum(axis=0), (deviations**3).sum(axis=0)
    np.testing.assert_allclose([mean, square, cube], expected, atol=1e-12)
    at_ends, hashes = count_values(x, low, high)
    np.testing.assert_array_equal(at_ends, [(x == low).sum(axis=0), (x == high).sum(axis=0)])
    assert hashes[0] == sum(
        {int(count_values(np.array([[v]]), low[:1], high[:1])[1][0]) for v in cells[:, 0].compressed()}
    )
    starts, columns = list_gaps(x)
    np.testing.assert_array_equal([np.diff(starts), by_row], [gaps.sum(axis=1)] * 2)
    np.testing.assert_array_equal(columns, np.nonzero(gaps)[1])
    np.testing.assert_array_equal(standardise(x, mean, count), (x - mean) * count)


@both_ways
@given(st.integers(1, 70), seeds)
def test_products_of_pairs(n, seed):
    random = np.random.default_rng(seed)
    unit, near = random.normal(size=(9, n)).astype(np.float32), random.integers(0, 9, (4, 3), np.int32)
    expected = np.einsum("fi,fki->fk", unit[5:], unit[near])
    np.testing.assert_allclose(pair_products(unit, np.arange(5, 9), near), expected, atol=1e-4)


def test_rows_keep_the_keys_under_which_saved_models_know_them():
    keys = row_keys(np.array([[0.1, np.nan, -2.0], [1e300, 0.0, 5.0]]))
    assert keys.tolist() == [7125372953577676371, 12214623643087291563]


@both_ways
@pytest.mark.parametrize("levels", [1, 12, 10**6])
@given(st.integers(1, 80) | st.integers(2000, 5000), st.integers(0, 250), seeds)
def test_selection_is_a_stable_sort(levels, width, count, seed):
    random = np.random.default_rng(seed)
    scores = (random.integers(0, levels, (3, width)) * random.choice([-0.1, 0.1], width)).astype(np.float32)
    scores[0, -1] = -np.inf
    count, own = min(count, width), random.integers(0, width, 3)
    np.testing.assert_array_equal(largest(scores, count), np.argsort(-scores, kind="stable")[:, :count])
    sizes, count = np.where(np.arange(width) == own[:, None], -1, abs(scores)), min(count, width - 1)
    np.testing.assert_array_equal(strongest(scores, count, own), np.argsort(-sizes, kind="stable")[:, :count])


@pytest.mark.parametrize("by_candidates", [False, True])
def test_the_weighted_ridge_is_its_gaussian_process(by_candidates):
    random = np.random.default_rng(0)
    z = random.normal(size=(9, 30)).astype(np.float32)
    observed = random.random(z.shape) > 0.2
    gaps = FeatureGaps.of(np.where(observed, z, np.nan).T.astype(float))
    candidates = np.array([np.delete(np.arange(9), j)[:5] for j in range(9)], np.int32)
    priors = random.uniform(0.01, 1, candidates.shape)
    cross = 1 + 0.3 * z.T.astype(float) @ z / 9
    base = cross + 0.2 * np.eye(30)
    values, misfit = np.zeros((2, gaps.samples.size))
    problem = observed, np.arange(9), candidates, priors, z, gaps.starts, gaps.samples, values, misfit
    if by_candidates:
        scales, axes = np.linalg.eigh(base)
        whitener = (axes / np.sqrt(scales)) @ axes.T
        solve_by_candidates(
            (z @ whitener).astype(np.float32), whitener.astype(np.float32), cross @ whitener, *problem
        )
    else:
        solve_by_samples(z, base, cross, *problem)

    for j, o in enumerate(observed):
        kernel = base + (z[candidates[j]].T * priors[j]) @ z[candidates[j]]
        dual = np.linalg.solve(kernel[np.ix_(o, o)], z[j, o])
        cells = slice(*gaps.starts[j : j + 2])
        np.testing.assert_allclose(values[cells], kernel[np.ix_(~o, o)] @ dual, atol=1e-3)
        np.testing.assert_allclose(misfit[cells], dual @ z[j, o] / o.sum(), rtol=1e-3)


def test_ridge_systems_are_cut_from_the_covariance():
    random = np.random.default_rng(0)
    covariance, features = np.cov(random.normal(size=(9, 30))), np.array([7, 2])
    candidates, shrinkage = np.array([[5, 0, 8], [3, 7, 1]], np.int32), random.random((2, 3))
    betas = solve_from_covariance(covariance, features, candidates, shrinkage)
    for j, near, ridges, beta in zip(features, candidates, shrinkage, betas, strict=True):
        np.testing.assert_allclose(
            (covariance[np.ix_(near, near)] + np.diag(ridges)) @ beta, covariance[j, near]
        )
    with pytest.raises(FloatingPointError, match="positive definite"):
        solve_from_covariance(-covariance, features, candidates, 0 * shrinkage)
