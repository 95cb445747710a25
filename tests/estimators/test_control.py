"""Standard errors, draws, bounds, scales and thresholds."""

import dask.array as da
import numpy as np
import pytest
from scipy.special import expit

from misspa_dask import AutoImputer, MissPA, MisspaError, MissPALasso, MisspaWarning, impute
from tests.support import oracles
from tests.support.chains import correlated

CASES = pytest.mark.parametrize(
    ("estimator", "shape"),
    [
        (MissPA(), (1500, 10)),
        (MissPALasso(0.03), (1500, 10)),
        (AutoImputer(), (1500, 10)),
        (MissPALasso(0.1, max_predictors=30), (40, 400)),
        (AutoImputer(), (40, 400)),
    ],
    ids=repr,
)


@CASES
def test_intervals_cover_and_draws_spread_alike_in_any_chunks(estimator, shape):
    truth, x = correlated(*shape)
    truth[:, ::5] = np.random.default_rng(1).normal(size=truth[:, ::5].shape)
    gaps = np.isnan(x)
    x = np.where(gaps, np.nan, truth)
    estimator.fit(x)
    errors, spread = estimator.transform(x) - truth, estimator.standard_error(x)
    assert np.mean(np.abs(errors[gaps]) < 1.645 * spread[gaps]) == pytest.approx(0.9, abs=0.035)
    assert (spread[~gaps] == 0).all()
    relative = np.where(gaps, spread / truth.std(axis=0), np.nan)
    assert np.nanmean(relative[:, 2::5]) < 0.75 * np.nanmean(relative[:, ::5])

    draws = estimator.draw(x, 2)
    assert (draws[:, ~gaps] == truth[~gaps]).all()
    between = np.mean(((draws[0] - draws[1]) / truth.std(axis=0))[gaps] ** 2) / 2
    assert between == pytest.approx(np.mean((errors / truth.std(axis=0))[gaps] ** 2), rel=0.35)
    np.testing.assert_allclose(estimator.draw(da.from_array(x, chunks=(23, 7)), 2), draws, atol=1e-5)


def test_draws_have_the_residual_covariance_of_their_pattern():
    x = correlated(6000, 4)[0]
    x[3000:, 1:3] = np.nan
    fitted = MissPA().fit(x)
    noise = (fitted.draw(x, 1)[0] - fitted.transform(x))[3000:]
    np.testing.assert_allclose(
        np.cov(noise.T), oracles.conditional(x[-1], fitted.mean_, fitted.covariance_)[1], atol=0.03
    )


def test_draws_carry_the_uncertainty_of_the_parameters():
    """With 20 values seen and 400 drawn, the drawn mean varies as the estimated one does."""
    x = np.random.default_rng(0).normal(size=(420, 1))
    x[20:] = np.nan
    with pytest.warns(MisspaWarning, match="Never observed"):
        means = MissPA(max_iter=2000).fit(x).draw(x, 40)[:, 20:, 0].mean(axis=1)
    assert means.var() == pytest.approx(np.nanvar(x) * (1 / 20 + 1 / 400), rel=0.6)


def test_bounds_hold_for_fills_and_draws_but_not_for_observed_values():
    x = correlated(200, 4)[1].astype(np.float32)
    fitted = MissPA(min_value=-0.1, max_value={2: 0.3}).fit(x)
    for filled in fitted.transform(x), fitted.draw(x, 1)[0]:
        fills = np.where(np.isnan(x), filled, np.nan).astype(float)
        assert -0.1 <= np.nanmin(fills) < -0.0999
        assert np.nanmax(fills[:, 2]) <= 0.3 < np.nanmax(fills)
        np.testing.assert_array_equal(filled[~np.isnan(x)], x[~np.isnan(x)])


@pytest.mark.parametrize(
    ("scale", "back", "slope"), [("log", np.exp, np.exp), ("logit", expit, lambda v: expit(v) * expit(-v))]
)
def test_a_scale_is_undone_on_output(scale, back, slope):
    x = correlated(200, 4)[1]
    plain, scaled = MissPA().fit(x), MissPA(scale=scale).fit(back(x))
    np.testing.assert_allclose(scaled.transform(back(x)), back(plain.transform(x)), rtol=1e-8)
    expected = plain.standard_error(x) * slope(plain.transform(x))
    np.testing.assert_allclose(scaled.standard_error(back(x)), expected, rtol=1e-6)
    bad = back(x)
    bad[7, 2] = 0
    with pytest.raises(MisspaError, match=f"row 7, column 2.*{scale} scale needs"):
        impute(bad, "misspa", scale=scale)


@pytest.mark.parametrize("chunks", [None, (30, 2)])
def test_too_empty_features_and_samples_are_left_alone(chunks):
    x = correlated(100, 8, 0.05)[1]
    x[10:, 1] = x[20, 2:7] = np.nan
    data = x if chunks is None else da.from_array(x, chunks=chunks)
    with pytest.warns(MisspaWarning) as caught:
        fitted = MissPA(max_feature_missing=0.5, max_sample_missing=0.6).fit(data, panels=np.arange(8) // 4)
    assert "1 feature (1)" in str(caught[0].message)
    assert "1 sample (20)" in str(caught[1].message)
    left = np.isnan(x) & ((np.arange(8) == 1) | (np.arange(100) == 20)[:, None])
    np.testing.assert_array_equal(np.isnan(fitted.transform(data)), left)
    np.testing.assert_array_equal(np.isnan(fitted.standard_error(data)), left)
    np.testing.assert_array_equal(fitted.filled_mask(data), np.isnan(x) & ~left)


def test_draws_for_new_samples_come_from_the_fitted_model():
    x = correlated(500, 4)[1]
    fitted, new = MissPA().fit(x), x[np.isnan(x).any(axis=1)][:1]
    with pytest.warns(MisspaWarning, match="leave out the uncertainty of its parameters"):
        draws = fitted.draw(new, 150)
    np.testing.assert_allclose(draws.mean(axis=0), fitted.transform(new), atol=0.25)
    np.testing.assert_allclose(draws.std(axis=0), fitted.standard_error(new), rtol=0.25, atol=1e-9)


def test_the_default_keeps_proportions_between_0_and_1_unless_bounds_are_given():
    x = correlated(150, 6)[1]
    x = expit(4 * (x - np.nanmean(x, axis=0)))
    free = AutoImputer(min_value=-9, max_value=9).fit_transform(x)
    assert free.min() < 0 or free.max() > 1
    filled = impute(x)
    assert filled.min() > 0
    assert filled.max() < 1
