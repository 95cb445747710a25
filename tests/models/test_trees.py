"""The boosted trees, and the test that spares their cost."""

import sys
import tomllib
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest

from misspa_dask import AutoImputer, impute, load
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._kinds.expansion import Expansion, Indicators
from misspa_dask._models import tree_training
from misspa_dask._models.discriminant import Discriminant
from tests.support.mixed_tables import curved

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")


def hide(x, share=0.1, seed=1):
    return np.where(np.random.default_rng(seed).random(x.shape) < share, np.nan, x)


@pytest.fixture(scope="module")
def fitted():
    return AutoImputer().fit(hide(curved(1500)))


def test_the_discriminant_is_that_of_the_textbook():
    rng = np.random.default_rng(0)
    kind = rng.choice(3, 500, p=[0.5, 0.3, 0.2])
    x = rng.normal(size=(3, 3))[kind] / 2 + rng.normal(size=(500, 3))
    expansion = Expansion(4, (3,), (Indicators.of(np.bincount(kind), False),))
    z = expansion.expand(np.column_stack([x, kind]))
    gaussian = Gaussian(z.mean(axis=0), np.cov(z.T, bias=True), 0.0)
    z[:, 2:] = np.nan
    completed = z.copy()
    completed[np.isnan(z)] = gaussian.predict(z).values
    found = Discriminant(z, completed, expansion, gaussian).log_chances(3, np.arange(500))
    discriminant = pytest.importorskip("sklearn.discriminant_analysis").LinearDiscriminantAnalysis("lsqr")
    np.testing.assert_allclose(
        np.exp(found), discriminant.fit(x[:, :2], kind).predict_proba(x[:, :2]), atol=0.003
    )


def test_trees_learn_a_square_and_a_product_and_know_their_error(fitted):
    truth = curved(2000, 7)
    new = hide(truth, seed=8)
    errors, gaps = fitted.transform(new) - truth, np.isnan(new)
    for column in 3, 4:
        assert errors[gaps[:, column], column].std() < 0.65 * truth[:, column].std()
    assert 5 not in [trees.feature for trees in fitted._fit.tunings[0].refinement.trees]
    assert fitted.choices_["trees"]["features"] >= 2
    assert 0.86 < (np.abs(errors) < 1.645 * fitted.standard_error(new))[gaps].mean() < 0.94
    assert fitted.held_out_error_ == pytest.approx((errors / truth.std(axis=0))[gaps].std(), abs=0.06)


def test_trees_do_not_depend_on_chunks_and_are_saved(fitted, tmp_path):
    x = hide(curved(1500))
    filled = fitted.transform(x)
    np.testing.assert_allclose(
        impute(da.from_array(x, (400, 4)), checkpoint=tmp_path / "steps"), filled, atol=1e-6
    )
    fitted.save(tmp_path / "model")
    np.testing.assert_array_equal(load(tmp_path / "model").transform(x), filled)


def test_only_a_row_that_is_itself_far_out_leads_out_of_the_observed_range():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 600))
    x = np.column_stack([a, a + 0.05 * b, b + 2 * a + 0.3 * a**2])
    contradictory, consistent = (
        AutoImputer().fit(x).transform(np.array([[0, 1, np.nan], [9, 9, np.nan]]))[:, 2]
    )
    assert contradictory == pytest.approx(x[:, 2].max())
    assert consistent > x[:, 2].max() + 3


def test_trees_learn_levels_that_no_line_separates():
    x = np.random.default_rng(0).normal(size=(1000, 2))
    ring = np.array(["in", "on", "out"])[np.digitize(np.hypot(*x.T), [0.8, 1.5])]
    table = pd.DataFrame(x).assign(ring=np.where(np.arange(1000) < 200, None, ring))
    assert (impute(table, categorical=True).ring == ring)[:200].mean() > 0.88


def test_trees_do_not_lean_on_a_feature_that_goes_missing_with_theirs():
    truth = curved(1500)
    truth[:, 5] = truth[:, 3] + 0.1 * truth[:, 5]
    x = truth.copy()
    x[:400, [3, 5]] = np.nan
    assert (impute(x) - truth)[:400, 3].std() < 0.4 * truth[:, 3].std()


def test_no_tree_is_grown_where_relations_are_linear(monkeypatch):
    monkeypatch.setattr(tree_training, "boost", lambda *_: pytest.fail("Trees were tried."))
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 4)) @ rng.normal(size=(4, 12)) + 0.3 * rng.normal(size=(1500, 12))
    assert "trees" not in AutoImputer().fit(hide(x, 0.2)).choices_


def test_trees_need_no_library_that_could_clash_with_the_users(monkeypatch):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert "xgboost" not in str(project)
    monkeypatch.setitem(sys.modules, "xgboost", None)
    assert AutoImputer().fit(hide(curved(500))).choices_["trees"]["features"] >= 1


def test_draws_keep_what_trees_have_learned_from_another_columns_gaps():
    rng = np.random.default_rng(1)
    smokes = rng.random(1600) < 0.5
    amount = np.where(smokes & (rng.random(1600) < 0.6), rng.normal(20, 3, 1600), np.nan)
    table = pd.DataFrame({"x": rng.normal(size=1600), "smoker": smokes * 1.0, "amount": amount})
    table.loc[rng.random(1600) < 0.3, "smoker"] = np.nan
    silent = table["smoker"].isna() & table["amount"].isna()
    draws = AutoImputer(categorical=["smoker"]).fit(table).draw(table, 3)
    # By Bayes' rule, 0.2 / (0.2 + 0.5) of those who give no amount smoke.
    assert [draws.loc[k, "smoker"][silent].mean() for k in range(3)] == pytest.approx([2 / 7] * 3, abs=0.1)
