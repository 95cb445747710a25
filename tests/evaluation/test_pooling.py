from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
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


def completed(m):
    i = np.arange(30)
    table = pd.DataFrame({"x": np.sin(i), "g": np.array(NAMES)[i % 3]})
    y = np.sin(i) + np.cos(7 * i) + 0.3 * (i % 3)
    return [table.assign(y=y + (i % 4 == 0) * np.sin(i * (k + 2) + k)) for k in range(m)]


def regressions(m, formula="y ~ x + g", **how):
    return [smf.ols(formula, table).fit(**how) for table in completed(m)]


def test_fitted_results_give_their_names_and_degrees_of_freedom():
    fits = regressions(4)
    expected = pool([f.params for f in fits], standard_errors=[f.bse for f in fits], degrees_of_freedom=26)
    fits[2] = regressions(4, "y ~ g + 1 + x")[2]
    fits[3] = SimpleNamespace(params=fits[3].params[::-1], bse=fits[3].bse)
    for given in fits, iter(fits), dict(enumerate(fits)), pd.Series(fits):
        pd.testing.assert_frame_equal(pool(given).to_frame(), expected.to_frame())
    lines = str(pool(fits)).splitlines()
    assert lines[0].split() == list(expected.to_frame())
    assert lines[-1].split()[:2] == ["x", f"{expected.estimate['x']:.4g}"]
    clustered = regressions(4, cov_type="cluster", cov_kwds={"groups": np.arange(30) // 5})
    assert (pool(clustered).degrees_of_freedom < 5).all()


@pytest.mark.parametrize(
    ("m", "freedom", "expected"),
    [  # from D1 of mice 3.15 and testModels of mitml 0.4.4, on the same tables
        (6, None, (0.9816382435, 22.64284863, 0.3900846494, 0.08664603165)),
        (6, np.inf, (0.9816382435, 632.2817513, 0.3752670529, 0.08664603165)),
        (2, np.inf, (0.9335055133, 28.42082391, 0.4048965391, 0.2982546153)),
    ],
)
def test_several_coefficients_are_tested_as_mice_tests_them(m, freedom, expected):
    pooled = pool(regressions(m), degrees_of_freedom=freedom)
    statistic, (k, denominator), *rest = pooled.test("g")
    assert (k, statistic, denominator, *rest) == pytest.approx((2, *expected), rel=1e-8)
    assert pooled.test("g[T.b]", "g[T.c]") == pooled.test(["g[T.b]", "g"]) == pooled.test("g")


@pytest.mark.filterwarnings("error")
def test_the_joint_test_in_limiting_cases():
    (fit,) = regressions(1)
    wald = fit.wald_test("g[T.b] = 0, g[T.c] = 0", use_f=False, scalar=True)
    assert pool([fit] * 4, degrees_of_freedom=np.inf).test("g").p_value == pytest.approx(wald.pvalue)
    # Two draws, or hardly any freedom, are beyond the formula for small samples.
    for m, freedom in (2, 26), (6, 3):
        assert 0 < pool(regressions(m), degrees_of_freedom=freedom).test("g").degrees_of_freedom[1] < freedom
    rescaled = pool(regressions(6, "y ~ I(x / 1e9) + g")).test("I(x / 1e9)", "g")
    assert rescaled.statistic == pytest.approx(pool(regressions(6)).test("x", "g").statistic, rel=1e-4)


def test_a_multinomial_model_is_tested_over_all_its_outcomes():
    fit = smf.mnlogit("k ~ x + y", completed(1)[0].assign(k=np.arange(30) % 3)).fit(disp=False)
    wald = fit.wald_test(np.eye(6)[[1, 4]], scalar=True)
    assert pool([fit] * 3, degrees_of_freedom=np.inf).test("x").p_value == pytest.approx(wald.pvalue)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_mistakes_with_fitted_results_are_named():
    fits, table = regressions(2), completed(1)[0]
    bare = [SimpleNamespace(params=fit.params, bse=fit.bse) for fit in fits]
    mistakes = {
        "each with `params` and `bse`": lambda: pool([smf.ols("y ~ x", table)] * 2),
        "and standard_errors=": lambda: pool(ESTIMATES),
        "a fitted result for each draw": lambda: pool(fits[0]),
        "at least 2 draws": lambda: pool(fits[:1]),
        r"differ in the coefficients 'g\[T.c\]'": lambda: pool(
            [fits[0], smf.ols("y ~ x + g", table[table.g != "c"]).fit()]
        ),
        "No coefficient is called 'z'": lambda: pool(fits).test("z"),
        "Name the coefficients": lambda: pool(fits).test(),
        "cov_params": lambda: pool(bare).test("g"),
        "singular": lambda: pool(regressions(2, "y ~ x + I(2 * x)")).test("x", "I(2 * x)"),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(MisspaError, match=message):
            mistake()


def test_results_of_every_shape_make_one_table():
    assert pool([1, 2, 3], standard_errors=[2, 2, 2]).to_frame().estimate.tolist() == [2]
    cube = np.arange(12.0).reshape(2, 3, 2)
    assert pool(cube, standard_errors=cube).to_frame().estimate[2, 1] == cube[:, 2, 1].mean()
    lazy = xr.DataArray(ESTIMATES, {"term": NAMES}, ("draw", "term")).chunk()
    pooled = pool(lazy, standard_errors=ERRORS)
    assert "lazy" in repr(pooled)
    assert pooled.to_frame().estimate["b"] == pytest.approx(ESTIMATES[:, 1].mean())
