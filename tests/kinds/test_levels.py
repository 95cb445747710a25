"""Categorical features through the estimators."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from misspa_dask import (
    AutoImputer,
    MissPA,
    MisspaError,
    MissPALasso,
    MisspaWarning,
    evaluate,
    impute,
    load,
    write_report,
)
from tests.support.mixed_tables import SITES, cohort, site_probabilities, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")


@pytest.fixture(scope="module")
def truth():
    return cohort(2000)


@pytest.fixture(scope="module")
def table(truth):
    return with_gaps(truth)


@pytest.fixture(scope="module")
def fitted(table):
    return AutoImputer(categorical=True).fit(table)


@pytest.mark.parametrize("estimator", [None, MissPA, MissPALasso])
def test_probabilities_agree_with_bayes_rule(table, fitted, estimator):
    imputer = estimator(categorical=True).fit(table) if estimator else fitted
    chances, gaps = imputer.level_probabilities(table)["site"], table.site.isna()
    assert list(chances.columns) == imputer.levels_["site"] == list(SITES)
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert np.abs(chances - site_probabilities(table))[gaps].to_numpy().mean() < 0.035
    assert chances.idxmax(axis=1).equals(imputer.transform(table).site.astype(object))
    np.testing.assert_allclose(imputer.standard_error(table).site, 1 - chances.max(axis=1), atol=1e-12)


def test_levels_predict_numbers_and_types_come_back(truth, table, fitted):
    filled, gaps = fitted.transform(table), table.c.isna()
    assert filled.dtypes.equals(table.dtypes)
    pd.testing.assert_frame_equal(filled.mask(table.isna()), table)
    assert not filled.isna().to_numpy().any()
    assert (filled.c - truth.c)[gaps].std() < 0.75 * (impute(table, "misspa").c - truth.c)[gaps].std()


def test_the_summary_foretells_the_share_of_wrong_levels(truth, table, fitted):
    summary, filled = json.loads(json.dumps(fitted.summary_)), fitted.transform(table)
    for name in "site", "smoker":
        gaps, figures = table[name].isna(), summary["categories"][name]
        assert figures["wrong_levels"] == pytest.approx((filled[name] != truth[name])[gaps].mean(), abs=0.07)
        commonest = 1 - truth[name].value_counts(normalize=True).max()
        assert figures["commonest_level_wrong"] == pytest.approx(commonest, abs=0.05)
    assert summary["wrong_levels"] < 0.6 * summary["commonest_level_wrong"]


def test_draws_are_levels_and_whole_numbers_that_keep_their_relations(truth, table, fitted):
    draws = fitted.draw(table, 4)
    assert draws.dtypes.equals(table.dtypes)
    assert (draws.visits % 1 == 0).all()
    assert draws.visits.min() >= 0
    assert (draws.a % 1 != 0).all()
    both = draws[np.tile(table.smoker.isna() & table.c.isna(), 4)]
    assert np.diff(both.groupby("smoker").c.mean())[0] == pytest.approx(3, abs=0.5)
    drawn = draws.site[np.tile(table.site.isna(), 4)].value_counts(normalize=True)
    assert (drawn - truth.site.value_counts(normalize=True)).abs().max() < 0.06


def test_two_missing_categories_are_drawn_together():
    rng = np.random.default_rng(0)
    first = rng.random(280) < 0.5
    table = pd.DataFrame({"p": first, "q": first ^ (rng.random(280) < 0.05)}, dtype="boolean")
    table = table.assign(x=rng.normal(size=280))
    table.loc[:79, ["p", "q"]] = pd.NA
    draws = MissPA(categorical=True).fit(table).draw(table, 4).query("ilevel_1 < 80")
    assert (draws.p == draws.q).mean() > 0.85


def test_a_saved_model_fills_new_rows_in_any_order_of_columns(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    new = with_gaps(cohort(40, 5), seed=6)
    expected, loaded = fitted.transform(new), load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.transform(new.iloc[:, ::-1]), expected.iloc[:, ::-1])
    one = new[new.site.isna()].iloc[:1]
    assert loaded.transform(one.assign(site=np.nan)).site.item() == expected.site[one.index].item()


def test_a_new_level_stays_and_predicts_nothing(table, fitted):
    new = table.iloc[:3].astype({"site": object}).assign(a=np.nan, site="south")
    with pytest.warns(MisspaWarning, match="not seen: 'site' .'south'"):
        filled = fitted.transform(new)
    assert (filled.site == "south").all()
    np.testing.assert_allclose(filled.a, fitted.transform(new.assign(site=None)).a)
    assert fitted.level_probabilities(new)["site"].isna().to_numpy().all()


def test_one_level_and_rare_levels():
    table = cohort(280).astype({"site": object}).assign(only="yes")
    table.loc[:2, "site"] = ["x", "y", "y"]
    table.loc[10:39, ["site", "only"]] = None
    with pytest.warns(MisspaWarning) as caught:
        imputer = MissPA(categorical=True).fit(table)
    texts = " ".join(str(one.message) for one in caught)
    assert "Only one level was observed in 'only'" in texts
    assert "levels of 'site' are too rare" in texts
    assert (imputer.transform(table).only == "yes").all()
    chances = imputer.level_probabilities(table)["site"].loc[10:39]
    np.testing.assert_allclose(chances.y, 2 * chances.x)


def test_an_order_helps_where_levels_are_many_and_rows_are_few():
    losses = {True: 0.0, False: 0.0}
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(250, 2))
        stage = pd.qcut(x[:, 0] + 0.3 * rng.normal(size=250), 8, labels=False)
        for ordered in losses:
            table = pd.DataFrame(x).assign(stage=pd.Categorical(stage, ordered=ordered))
            table.loc[:79, "stage"] = np.nan
            chances = MissPA(categorical=True).fit(table).level_probabilities(table)["stage"].to_numpy()
            losses[ordered] -= np.log(chances[np.arange(80), stage[:80]]).mean()
    assert losses[True] < losses[False]


def test_a_scale_and_bounds_apply_to_numbers_alone(table):
    positive = table.assign(a=np.exp(table.a), b=np.exp(table.b)).drop(columns=["c", "visits"])[:280]
    filled = impute(positive, "misspa", categorical=True, scale="log", min_value=1e-9)
    expected = impute(table[positive.columns][:280], "misspa", categorical=True)
    np.testing.assert_allclose(np.log(filled.a), expected.a, atol=1e-8)
    assert filled.site.equals(expected.site)


def test_numeric_codes_in_arrays_do_not_depend_on_chunks(table):
    codes = table.site.cat.codes.map({0: 10, 1: 20, 2: 45})
    x = table.assign(site=codes, smoker=table.smoker.astype(float) + 1).to_numpy(float)[:280]
    imputer = AutoImputer(categorical=[1, 2]).fit(x)
    filled, chances = imputer.transform(x), imputer.level_probabilities(x)
    assert (set(filled[:, 1]), set(filled[:, 2])) == ({10, 20, 45}, {1, 2})
    lazy = xr.DataArray(da.from_array(x, (70, 4)), dims=("subject", "measure"))
    again = AutoImputer(categorical=[1, 2]).fit(lazy)
    np.testing.assert_allclose(again.transform(lazy), filled, atol=1e-8)
    assert again.level_probabilities(lazy)["1"].dims == ("subject", "level")
    np.testing.assert_allclose(again.level_probabilities(lazy)["1"], chances["1"], atol=1e-8)
    np.testing.assert_allclose(again.draw(lazy, 1), imputer.draw(x, 1), atol=1e-7)
    assert MissPA(categorical=True).fit(lazy).levels_ == {"2": ["1", "2"]}


def test_groups_and_panels(table):
    some = table[:280].assign(batch=np.arange(280) % 2)
    some.loc[(some.batch == 0) & (some.site == "west"), "site"] = np.nan
    imputer = MissPA(categorical=True).fit(some, groups="batch", panels=[0, 0, 1, 0, 1, 1])
    chances = imputer.level_probabilities(some)
    assert chances["site"].west[some.batch == 0].max() == 0
    filled = imputer.transform(some)
    assert chances["smoker"].idxmax(axis=1).equals(filled.smoker.astype(str))
    assert imputer.summary_["wrong_levels"] < imputer.summary_["commonest_level_wrong"]


def test_wide_data():
    rng = np.random.default_rng(0)
    kind = rng.integers(3, size=30)
    table = pd.DataFrame(2 * rng.normal(size=(3, 40))[kind] + rng.normal(size=(30, 40))).add_prefix("gene")
    table["kind"] = pd.Series(SITES[kind]).mask(np.arange(30) < 5)
    imputer = AutoImputer(categorical=True).fit(table)
    assert (imputer.transform(table).kind == SITES[kind]).all()
    assert (imputer.draw(table, 1).kind == SITES[kind]).mean() > 0.9


def test_evaluate_scores_levels_beside_the_commonest(truth):
    result = evaluate(truth, ["misspa", "mean"], categorical=True)
    commonest = [1 - truth[name].value_counts(normalize=True).max() for name in ("site", "smoker")]
    assert result.scores.wrong_levels["mean"] == pytest.approx(np.mean(commonest), abs=0.06)
    assert result.by_feature.misspa["smoker"] == pytest.approx(0.08, abs=0.05)  # Bayes's error is 0.065.
    assert result.scores.nrmse["misspa"] < 0.85
    assert "wrong levels" in repr(result)
    only_levels = evaluate(truth[["site", "smoker"]], ["misspa", "knn"], categorical=True, hide=0.05).scores
    assert only_levels.nrmse.isna().all()
    assert only_levels.wrong_levels.between(0.3, 0.7).all()


def test_the_report_gives_the_share_of_wrong_levels(table, fitted, tmp_path):
    write_report(fitted, table, tmp_path / "report.html")
    page, figures = (tmp_path / "report.html").read_text(), fitted.summary_["categories"]["site"]
    assert f"<td>{figures['wrong_levels']:.1%}</td><td>{figures['commonest_level_wrong']:.1%}</td>" in page


def test_what_cannot_be_given_is_refused(table):
    with pytest.raises(MisspaError, match="no categorical feature"):
        MissPA().fit(table[:50]).level_probabilities(table[:50])
    assert not hasattr(MissPA(categorical=True).fit(table[:50]), "covariance_")


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(2, 40), st.lists(st.integers(0, 6), min_size=1, max_size=5), st.integers(0, 99))
def test_any_small_table_gets_observed_levels_or_a_clear_error(n, sizes, seed):
    rng = np.random.default_rng(seed)
    columns = [pd.Categorical(rng.integers(k, size=n)) if k else rng.normal(size=n) for k in sizes]
    table = with_gaps(pd.DataFrame(dict(enumerate(columns))).add_prefix("c"), rng.uniform(0, 0.6), seed)
    names = [name for name, k in zip(table, sizes, strict=True) if k]
    try:
        imputer = [AutoImputer, MissPA, MissPALasso][seed % 3](categorical=names).fit(table)
    except MisspaError:
        assert seed % 3 == 1
        return
    for result in imputer.transform(table), imputer.draw(table, 1).loc[0]:
        pd.testing.assert_frame_equal(result.mask(table.isna()), table)
        for name in names:
            assert set(result[name].dropna()) == set(table[name].dropna())
            assert result[name].notna().all() or table[name].isna().all()
