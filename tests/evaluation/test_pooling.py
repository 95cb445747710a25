import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from misspa_dask import MisspaError, pool

ESTIMATES = np.random.default_rng(0).normal(size=(5, 3))
ERRORS = np.random.default_rng(1).uniform(0.5, 2, size=(5, 3))
NAMES = ["a", "b", "c"]


def test_a_case_worked_in_fractions():
    # Within 4 and between 1, so the total is 4 + 4/3, of which a quarter is due to the gaps.
    pooled = pool([1, 2, 3], standard_errors=[2, 2, 2])
    reference = stats.t(32, loc=2, scale=np.sqrt(16 / 3))
    assert (pooled.estimate, pooled.degrees_of_freedom) == pytest.approx((2, 32))
    assert (pooled.lower, pooled.upper) == pytest.approx(reference.interval(0.95))
    assert pooled.p_value == pytest.approx(2 * reference.cdf(0))
    assert pooled.missing_information == pytest.approx((1 / 3 + 2 / 35) / (4 / 3))
    small = pool([1, 2, 3], standard_errors=[2, 2, 2], degrees_of_freedom=9)
    assert small.degrees_of_freedom == pytest.approx(1 / (1 / 32 + 1 / (10 / 12 * 9 * 3 / 4)))


def test_intervals_from_exact_posterior_draws_cover_as_stated():
    rng = np.random.default_rng(0)
    draws, studies, seen, unseen = 5, 4000, 12, 8
    observed = rng.normal(size=(studies, seen))
    variance = observed.var(axis=1) * seen / rng.chisquare(seen - 1, (draws, studies))
    mean = rng.normal(observed.mean(axis=1), np.sqrt(variance / seen))
    filled = rng.normal(mean[..., None], np.sqrt(variance)[..., None], (draws, studies, unseen))
    data = np.concatenate([np.broadcast_to(observed, (draws, studies, seen)), filled], axis=2)
    pooled = pool(data.mean(axis=2), standard_errors=stats.sem(data, axis=2), degrees_of_freedom=19)
    assert 0.94 < np.mean((pooled.lower < 0) & (pooled.upper > 0)) < 0.965


@pytest.mark.filterwarnings("error")
def test_limiting_cases():
    agreeing = pool([1, 1], standard_errors=[2, 2], confidence=0.9)
    assert (agreeing.lower, agreeing.upper) == pytest.approx(stats.norm(1, 2).interval(0.9))
    assert agreeing.missing_information == 0
    certain = pool([1, 1], standard_errors=[0, 0])
    assert certain.lower == certain.upper == 1
    assert pool([1, 2], standard_errors=[0, 0], degrees_of_freedom=5).upper == np.inf
    assert np.isnan(pool([1, np.nan], standard_errors=[1, 1]).upper)


def test_pandas_labels_are_matched_and_kept():
    estimates = [pd.Series(row, NAMES) for row in ESTIMATES]
    errors = [pd.Series(row, NAMES)[::-1] for row in ERRORS]
    expected = pd.Series(pool(ESTIMATES, standard_errors=ERRORS).upper, NAMES)
    pd.testing.assert_series_equal(pool(estimates, standard_errors=errors).upper, expected)


def test_xarray_labels_are_matched_and_lazy_stays_lazy():
    estimates = xr.DataArray(ESTIMATES, {"term": NAMES}, ("draw", "term")).chunk(draw=1).T
    errors = xr.DataArray(ERRORS, {"term": NAMES}, ("draw", "term"))[:, ::-1]
    expected = xr.DataArray(pool(ESTIMATES, standard_errors=ERRORS).upper, {"term": NAMES})
    upper = pool(estimates, standard_errors=errors).upper
    assert upper.chunks is not None
    xr.testing.assert_allclose(upper, expected)
    xr.testing.assert_allclose(pool(list(estimates.T), standard_errors=list(errors)).upper, expected)
    bare = pool(da.from_array(ESTIMATES, 2), standard_errors=ERRORS).upper
    np.testing.assert_allclose(bare.compute(), expected)


@pytest.mark.parametrize(
    ("estimates", "errors", "options", "message"),
    [
        ([1], [1], {}, "at least 2 draws"),
        (1, 1, {}, "one for each draw"),
        ([1, 2], [1, 1, 1], {}, "shape"),
        ([[1, 2], [1]], [1, 1], {}, "same shape"),
        ([1, 2], [1, -1], {}, "negative"),
        ([1, 2], [1, 1], {"confidence": 95}, "between 0 and 1"),
        ([1, 2], [1, 1], {"degrees_of_freedom": 0}, "above zero"),
        (xr.DataArray([1, 2], dims="run"), [1, 1], {}, "name one of them 'draw'"),
        (pd.DataFrame({"a": [1, 2]}), pd.DataFrame({"b": [1, 2]}), {}, "not labelled as"),
    ],
)
def test_mistakes_are_named(estimates, errors, options, message):
    with pytest.raises(MisspaError, match=message):
        pool(estimates, standard_errors=errors, **options)
