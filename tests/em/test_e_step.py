"""The partial E-step against the conditional normal law, and the waves that it runs in."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from misspa_dask._em.e_step import partial_e_step
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.rows import Batch, wave_spans
from tests.support import oracles
from tests.support.kernels import both_ways, seeds


def check_e_step(n, p, missing, seed, independent=False, dtype=np.float64):
    random = np.random.default_rng(seed)
    root = random.normal(size=(p, 2 * p))
    mean, covariance = random.normal(size=p), root @ root.T / (2 * p) + 0.1 * np.eye(p)
    covariance = np.diag(covariance.diagonal()) if independent else covariance
    x = np.where(random.random((n, p)) < missing, np.nan, random.normal(size=(n, p)))
    if np.isscalar(missing):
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


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rows_with_few_values_are_solved_side_by_side_on_those(dtype, monkeypatch):
    turned, fill = [], Gaussian._fill_turned
    monkeypatch.setattr(Gaussian, "_fill_turned", lambda *given: turned.append(given[3]) or fill(*given))
    shares = np.linspace(1, 0, 100)[:, None]
    check_e_step(100, 120, shares, 0, dtype=dtype)
    assert 0 in turned[0] and 30 < turned[0].size < 50


@given(st.integers(1, 10**6), st.integers(1, 3000), st.integers(1, 9))
def test_waves_hold_each_row_once(n, p, waves):
    waves = min(waves, n)
    by_wave = [wave_spans(n, p, wave, waves) for wave in range(waves)]
    spans = sorted((span.start, span.stop) for wave in by_wave for span in wave)
    assert all(by_wave)
    assert [start for start, _ in spans] + [n] == [0] + [stop for _, stop in spans]
