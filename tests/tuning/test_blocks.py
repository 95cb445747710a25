"""Gaps that come in blocks are judged as blocks, and no evidence makes no wild fill."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import RidgeCV

from misspa_dask import AutoImputer, MissPA, MisspaError, MissPALasso, MisspaWarning, evaluate, impute
from misspa_dask._statistics.blocks import in_blocks
from misspa_dask._tuning.lending import Lending
from tests.support.chains import correlated, error


def merged_studies(n, p, seed=0):
    """Half the samples lack half the features, which follow each other closely and the rest loosely."""
    random = np.random.default_rng(seed)
    factors = random.normal(size=(n, 4))
    truth = factors[:, :2] @ random.normal(size=(2, p)) + 0.3 * random.normal(size=(n, p))
    truth[:, p // 2 :] += factors[:, 2:] @ random.normal(size=(2, p - p // 2))
    x = truth.copy()
    x[::2, p // 2 :] = np.nan
    return truth, x


@pytest.mark.parametrize("shape", [(800, 20), (160, 170)], ids=["tall", "wide"])
def test_a_missing_block_gets_its_true_error_and_a_ridge_s_fills(shape):
    truth, x = merged_studies(*shape)
    fitted, half = AutoImputer().fit(x), shape[1] // 2
    filled, by_ridge = fitted.transform(x), x.copy()
    ridge = RidgeCV(np.geomspace(0.1, 1e4, 12)).fit(x[1::2, :half], x[1::2, half:])
    by_ridge[::2, half:] = ridge.predict(x[::2, :half])
    assert error(filled, truth, x) < 1.04 * error(by_ridge, truth, x)
    assert fitted.held_out_error_ == pytest.approx(error(filled, truth, x), rel=0.15)
    covered = np.abs(filled - truth) <= 1.645 * fitted.standard_error(x)
    assert covered[np.isnan(x)].mean() == pytest.approx(0.9, abs=0.05)


def test_blocks_are_told_from_lone_gaps_in_any_order():
    random = np.random.default_rng(0)
    block = np.outer(random.random(300) < 0.4, random.random(600) < 0.3)
    block[7, 100:160] = True
    z = np.where(block | (random.random(block.shape) < 0.1), np.nan, 0.0)
    found, expected = in_blocks(z), block[np.isnan(z)]
    assert found[expected].mean() > 0.99
    assert found[~expected].mean() < 0.03
    for share in 0.02, 0.3, 0.6:
        assert in_blocks(np.where(random.random((100, 400)) < share, np.nan, 0.0)).mean() < 0.02


def test_few_patterns_stay_few():
    x = merged_studies(200, 30)[1]
    for lone, lent in Lending(x, np.arange(30), 0, 6000, False, False).folds():
        assert lent.any()
        assert len(np.unique(np.isnan(x) | lone | lent, axis=0)) == 2


def test_features_count_as_often_as_they_are_missing():
    truth = correlated(1500, 10)[0]
    truth[:, 0] = np.random.default_rng(1).normal(size=1500)
    gaps = np.random.default_rng(2).random(truth.shape) < np.array([0.4] + [0.005] * 9)
    x = np.where(gaps, np.nan, truth)
    fitted = AutoImputer().fit(x)
    assert fitted.held_out_error_ == pytest.approx(error(fitted.transform(x), truth, x), abs=0.05)


def test_evaluate_lends_patterns_in_any_chunks():
    truth, x = merged_studies(600, 20)
    by_cell, by_pattern = (evaluate(x, "misspa", hide=0.3, hide_by=by) for by in ("cell", "pattern"))
    true = error(impute(x, "misspa"), truth, x)
    assert by_pattern.scores.nrmse.iloc[0] == pytest.approx(true, rel=0.15)
    assert by_cell.scores.nrmse.iloc[0] < 0.6 * true
    assert by_pattern.by_feature.iloc[:10].isna().all(axis=None)
    chunked = evaluate(da.from_array(x, (77, 7)), "misspa", hide=0.3, hide_by="pattern")
    assert chunked.scores.nrmse.iloc[0] == pytest.approx(by_pattern.scores.nrmse.iloc[0])
    with pytest.raises(MisspaError, match="no pattern to lend"):
        evaluate(truth, "mean", hide_by="pattern")


@pytest.mark.parametrize("estimator", [AutoImputer, MissPA, MissPALasso])
@pytest.mark.parametrize("overlap", [0, 1, 2])
def test_features_hardly_seen_together_get_their_means_and_a_warning(estimator, overlap):
    table = pd.DataFrame(np.random.default_rng(overlap).normal([170, 70], 7, (60, 2)), columns=["cm", "kg"])
    table.loc[30 + overlap :, "cm"] = table.loc[:29, "kg"] = np.nan
    with pytest.warns(MisspaWarning, match="never seen together: the features '(cm|kg)' and"):
        fitted = estimator().fit(table)
    np.testing.assert_allclose(fitted.transform(table), table.fillna(table.mean()))
    assert fitted.standard_error(table)["cm"].iloc[-1] == pytest.approx(table["cm"].std(), rel=0.3)


def test_a_pair_seen_twice_does_not_mislead_beside_a_good_predictor():
    random = np.random.default_rng(0)
    truth = random.normal(size=(400, 1)) + 0.5 * random.normal(size=(400, 3))
    x = truth.copy()
    x[202:, 0] = x[:200, 1] = np.nan
    with pytest.warns(MisspaWarning, match="never seen together"):
        fitted = MissPA(max_iter=5000, tol=1e-6).fit(x)
    slope, intercept = np.polyfit(x[:202, 2], x[:202, 0], 1)
    np.testing.assert_allclose(fitted.transform(x)[202:, 0], intercept + slope * x[202:, 2], atol=0.05)


def test_wide_studies_with_no_feature_in_common_get_their_means():
    x = correlated(24, 60, missing=0)[1]
    x[:12, 30:] = x[12:, :30] = np.nan
    with pytest.warns(MisspaWarning, match="never seen together"):
        filled = impute(x)
    np.testing.assert_allclose(filled, np.where(np.isnan(x), np.nanmean(x, axis=0), x), atol=1e-6)


def test_each_feature_has_its_own_natural_range():
    random = np.random.default_rng(0)
    common = random.normal(size=(200, 1)) + 0.3 * random.normal(size=(200, 4))
    truth = np.column_stack(
        [np.exp(common[:, 0]), 1 / (1 + np.exp(-4 * common[:, 1])), common[:, 2] > 0, common[:, 3]]
    )
    x = np.where(random.random(truth.shape) < 0.2, np.nan, truth)
    with pytest.warns(MisspaWarning, match=r"few distinct values: 1 feature \(2\).*categorical"):
        fitted = AutoImputer().fit(x)
    for filled in fitted.transform(x), *fitted.draw(x, 2):
        assert filled[:, 0].min() > 0
        assert 0 < filled[:, 1].min() < filled[:, 1].max() < 1
        assert (filled[:, 2].min(), filled[:, 2].max()) == (0, 1)
        assert filled[:, 3][np.isnan(x[:, 3])].min() < -0.5


@st.composite
def unrelated(draw):
    n, p = draw(st.integers(2, 30)), draw(st.sampled_from([2, 3, 6, 40]))
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    x = draw(st.sampled_from([np.positive, np.exp, lambda values: values + 50]))(random.normal(size=(n, p)))
    x *= 1e4 ** (random.random(draw(st.sampled_from([(n, 1), (1, p), (1, 1)]))) < 0.4)
    x[random.random(x.shape) < draw(st.sampled_from([0, 0.1, 0.4]))] = np.nan
    if draw(st.booleans()):
        rows, columns = draw(st.integers(1, n - 1)), draw(st.integers(1, p - 1))
        x[:rows, :columns] = x[rows + draw(st.integers(0, 3)) :, columns:] = np.nan
    return x


@pytest.mark.parametrize("estimator", [AutoImputer, MissPA, MissPALasso])
@settings(max_examples=25)
@given(x=unrelated())
def test_unrelated_features_give_no_traceback_and_no_wild_default_fill(estimator, x):
    with warnings.catch_warnings(action="ignore"):
        try:
            fitted = estimator().fit(x)
        except MisspaError:
            assert estimator is MissPA
            return
        filled, seen = fitted.transform(x), ~np.isnan(x).all(axis=0)
        assert np.isfinite(filled[:, seen]).all()
        assert np.isfinite(fitted.draw(x, 1)[0][:, seen]).all()
    if estimator is AutoImputer:
        least, most = np.nanmin(x[:, seen], axis=0), np.nanmax(x[:, seen], axis=0)
        width = (most - least) * (1 + 1e-9)
        assert ((filled[:, seen] >= least - width) & (filled[:, seen] <= most + width)).all()


@pytest.mark.parametrize("shape", [(18, 30), (36, 60)])
def test_samples_that_differ_by_orders_of_magnitude_are_filled(shape):
    random = np.random.default_rng(0)
    loading = 1e4 ** (np.arange(shape[0]) % 6 == 0)
    truth = np.outer(loading, np.exp(2 * random.normal(size=shape[1]))) * random.lognormal(0, 0.1, shape)
    x = np.where(random.random(shape) < 0.1, np.nan, truth)
    assert error(impute(x), truth, x) < 0.5
