import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import skew

from misspa_dask._em.e_step import partial_e_step
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.implicit import FeatureGaps
from misspa_dask._em.rows import Batch, wave_spans
from misspa_dask._evaluation import simulation
from misspa_dask._kernels import compiling
from misspa_dask._kernels.columns import count_values, pair_products, standardise, summarise
from misspa_dask._kernels.gaps import list_gaps, row_keys
from misspa_dask._kernels.ridge_systems import solve_by_candidates, solve_by_samples, solve_from_covariance
from misspa_dask._kernels.selection import largest, strongest
from misspa_dask._statistics.patterns import Patterns
from misspa_dask._statistics.survey import FeatureSummary, RowList, Survey
from tests.core import oracles

seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module", params=[-1, 2**40], ids=["compiled", "NumPy"])
def either_way(request):
    """Small arrays go to NumPy and large ones to kernels. This sends all to one or the other."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "_SMALL_CELLS", request.param)
        yield


both_ways = pytest.mark.usefixtures("either_way")


def check_e_step(n, p, missing, seed, independent=False, dtype=np.float64):
    random = np.random.default_rng(seed)
    root = random.normal(size=(p, 2 * p))
    mean, covariance = random.normal(size=p), root @ root.T / (2 * p) + 0.1 * np.eye(p)
    covariance = np.diag(covariance.diagonal()) if independent else covariance
    x = np.where(random.random((n, p)) < missing, np.nan, random.normal(size=(n, p)))
    x[n // 2 :] = np.where(np.isnan(x[0]), np.nan, random.normal(size=(n - n // 2, p)))
    rows, residuals = map(
        np.array, zip(*(oracles.conditional(row, mean, covariance) for row in x), strict=True)
    )

    gaussian, x, loose = Gaussian(mean, covariance, 0), x.astype(dtype), 1 if dtype == np.float64 else 30
    share = partial_e_step(gaussian, None, False, [Batch(x, np.arange(n))])
    values, variances = gaussian.predict(x)
    np.testing.assert_allclose(values, rows[np.isnan(x)], atol=1e-6 * loose)
    np.testing.assert_allclose(variances, np.einsum("ijj->ij", residuals)[np.isnan(x)], atol=1e-6 * loose)
    np.testing.assert_allclose(
        share.moments(mean).gram, rows.T @ rows + residuals.sum(axis=0), atol=1e-5 * loose
    )
    assert gaussian.log_likelihood(share) == pytest.approx(
        oracles.log_likelihood(x.astype(float), mean, covariance), rel=1e-6, abs=1e-6 * loose**2
    )


@both_ways
@pytest.mark.parametrize("independent", [False, True])
@given(st.integers(1, 40), st.integers(1, 25), st.floats(0, 1), seeds)
def test_the_e_step_is_the_conditional_distribution(independent, n, p, missing, seed):
    check_e_step(n, p, missing, seed, independent)


@both_ways
@given(st.integers(1, 40), st.integers(1, 70), st.floats(0, 1), seeds)
def test_so_is_the_e_step_in_single_precision(n, p, missing, seed):
    check_e_step(n, p, missing, seed, dtype=np.float32)


@both_ways
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("n", "p", "missing"),
    [(4, 620, 0.45), (6, 420, 0.9), (6, 300, 0.4), (70, 150, 0.45), (120, 80, 0.7), (40, 130, 1)],
    ids=["missing side", "observed side", "lanes", "shared", "shared, observed side", "no values"],
)
def test_large_and_common_patterns_are_solved_on_either_side(n, p, missing, dtype):
    check_e_step(n, p, missing, 0, dtype=dtype)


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
@given(st.integers(1, 60), st.integers(1, 5), seeds)
def test_rows_are_grouped_by_pattern(n, p, seed):
    x = np.where(np.random.default_rng(seed).random((n, p)) < 0.4, np.nan, 0.0)
    found = Patterns.of(x)
    groups = [(rows.tolist(), missing.tolist()) for rows, missing in found.members(np.sort(found.first))]
    assert groups == [(rows.tolist(), m.tolist()) for rows, m, _ in oracles.patterns(x)]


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


@both_ways
@given(st.integers(1, 39), seeds)
def test_merged_moments_keep_their_precision_far_from_zero(cut, seed):
    random = np.random.default_rng(seed)
    small = np.where(random.random((40, 3)) < 0.2, np.nan, random.exponential(size=(40, 3)))
    tally = FeatureSummary.of(small[:cut] + 1e9)[0] + FeatureSummary.of(small[cut:] + 1e9)[0]
    survey = Survey.of(40, tally, RowList(0, []), RowList(0, []))
    np.testing.assert_allclose(survey.sd, np.nanstd(small, axis=0), rtol=1e-5)
    np.testing.assert_allclose(survey.skewness, skew(small, nan_policy="omit"), atol=1e-4)


@given(st.integers(1, 10**6), st.integers(1, 3000), st.integers(1, 9))
def test_waves_hold_each_row_once(n, p, waves):
    waves = min(waves, n)
    by_wave = [wave_spans(n, p, wave, waves) for wave in range(waves)]
    spans = sorted((span.start, span.stop) for wave in by_wave for span in wave)
    assert all(by_wave)
    assert [start for start, _ in spans] + [n] == [0] + [stop for _, stop in spans]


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


@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_simulated_data_have_the_paper_s_covariance(model):
    expected = {
        1: np.kron(np.eye(3), np.full((2, 2), 0.9)),
        2: np.kron(np.diag([0, 1]), 0.9 ** np.abs(np.subtract.outer(range(3), range(3)))),
        3: 0.9 * np.equal.outer([0, 1, 1, 2, 2, 2], [0, 1, 1, 2, 2, 2]),
        4: 0.9 ** np.abs(np.subtract.outer(range(6), range(6))),
    }[model]
    np.fill_diagonal(expected, 1)
    truth, values = simulation.simulate(model, 40_000, 6, 0.1, 0)
    np.testing.assert_allclose(simulation.covariance(model, 6), expected)
    np.testing.assert_allclose(np.cov(truth.T), expected, atol=0.03)
    assert np.isnan(values).mean() == pytest.approx(0.1, abs=0.003)


@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_a_simulated_region_is_part_of_the_whole(model):
    whole = simulation.simulate(model, 9, 1200, 0, 3)[0]
    for columns in range(7, 20), range(590, 700), range(1101, 1200):
        region = simulation.truth(model, 1200, 3, np.arange(4, 8), columns)
        np.testing.assert_allclose(region, whole[4:8, columns], atol=1e-12)


def test_small_blocks_share_their_patterns_only_where_rows_and_gaps_agree():
    x = np.zeros((2, 128))
    x[0, 70] = np.nan
    assert Patterns.of(x) is Patterns.centred(x + 1, np.ones(128))[1]
    narrow = Patterns.of(x.reshape(4, 64))  # the same words, in other rows
    assert (narrow.sizes.tolist(), narrow.columns.tolist()) == ([0, 1, 0, 0], [6])
    x[0, 70], x[1, 3] = 0, np.nan
    assert Patterns.of(x).columns.tolist() == [3]
