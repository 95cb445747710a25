"""Kinds, limits, scales, blocks and groups together. What is true of one column must not harm another."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from misspa_dask import AutoImputer, MissPA, MisspaError, MissPALasso, impute, load
from tests.support.any_table import KINDS, Column, any_table, with_columns
from tests.support.chains import correlated

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning", "error::RuntimeWarning")


def check_any_table(seed, folder):
    """Whether the table was filled. A refusal is right too, if it is ours."""
    table, options, of_fit = any_table(seed)
    make = [
        AutoImputer,
        AutoImputer,
        lambda **given: MissPA(0.1, **given),
        lambda **given: MissPALasso(0.1, **given),
    ]
    try:
        imputer = make[seed % 4](**options).fit(table, **of_fit)
        filled, errors = imputer.transform(table, **of_fit), imputer.standard_error(table, **of_fit)
        drawn = imputer.draw(table, 1, **of_fit).droplevel(0)
    except MisspaError:
        return False
    imputer.save(folder / str(seed))
    pd.testing.assert_frame_equal(load(folder / str(seed)).transform(table, **of_fit), filled, rtol=1e-9)
    mask = imputer.filled_mask(table, **of_fit).reindex(columns=table.columns, fill_value=False)
    assert mask.equals(table.isna() & filled.notna())
    # One value says nothing of a feature's spread.
    seen = table.notna().groupby(of_fit.get("groups", np.zeros(len(table)))).transform("sum")
    assert np.isfinite(errors.where(mask & (seen > 1), 0)).all(axis=None)
    for result in filled, drawn:
        assert result.mask(mask).equals(table)
        assert np.isfinite(result.select_dtypes("number").where(mask, 0)).all(axis=None)
        for name, limit in options.get("lower_limit", {}).items():
            assert (result[name][mask[name]] < limit).all()
        for name, limit in options.get("upper_limit", {}).items():
            assert (result[name][mask[name]] > limit).all()
    return True


def test_any_table_is_filled_or_refused_and_a_saved_model_fills_it_the_same(tmp_path):
    assert sum(check_any_table(seed, tmp_path) for seed in range(12)) >= 11


@cache
def plain(shape):
    """A table with its truth, and the error of the default on it."""
    if shape == "nonlinear":
        random = np.random.default_rng(0)
        a, b, c, noise = random.normal(size=(4, 3000))
        truth = np.column_stack([a, b, c, a * b + np.sin(2 * c) + 0.2 * noise])
        values = np.where((random.random(3000) < 0.2)[:, None] & (np.arange(4) == 3), np.nan, truth)
    else:
        truth, values = correlated(*shape)
    table = pd.DataFrame(values).add_prefix("x")
    return table, truth, error_beside(table, truth, {})


def error_beside(table, truth, columns):
    wider, options = with_columns(table, columns)
    filled = impute(wider, categorical=True, **options)[table.columns].to_numpy()
    return np.sqrt(np.mean((filled - truth)[table.isna()] ** 2))


@pytest.mark.parametrize("shape", [(300, 8), (24, 120)], ids=["tall", "wide"])
@pytest.mark.parametrize("kind", KINDS)
def test_an_unrelated_column_of_any_kind_leaves_the_others_error_as_it_was(shape, kind):
    (table, truth, alone), random = plain(shape), np.random.default_rng(1)
    column = KINDS[kind](random.normal(size=len(table)), random)
    assert error_beside(table, truth, {"other": column}) < 1.03 * alone


@pytest.mark.parametrize(
    "beside", ["a limit", "a pair that is never seen together", "one never seen with it"]
)
def test_trees_run_beside(beside):
    (table, truth, alone), random = plain("nonlinear"), np.random.default_rng(1)
    (u, v), half = random.normal(size=(2, len(table))), random.random(len(table)) < 0.5
    columns = {
        "a limit": {"u": KINDS["below"](u, random)},
        "a pair that is never seen together": {
            "u": Column(np.where(half, u, np.nan), {}),
            "v": Column(np.where(half, np.nan, v), {}),
        },
        "one never seen with it": {"u": Column(np.where(table.x3.isna(), u, np.nan), {})},
    }[beside]
    assert alone < 0.35  # A line leaves 1.2.
    assert error_beside(table, truth, columns) < 1.1 * alone


def test_a_censored_gap_counts_once_for_a_feature_with_trees_and_is_not_misled_by_it():
    (table, truth, _), random = plain("nonlinear"), np.random.default_rng(1)
    u = random.normal(size=len(table))
    table, options = with_columns(table.assign(x3=table.x3 + 1.5 * u), {"u": KINDS["below"](u, random)})
    imputer = AutoImputer(**options).fit(table)
    filled, low = imputer.transform(table), table.u.isna()
    assert "trees" in imputer.choices_
    # Taken as random, or counted twice, the gap would put these 1.5 off.
    assert abs((filled.x3 - truth[:, 3] - 1.5 * u)[low & table.x3.isna()].mean()) < 0.25
    assert abs((filled.u - u)[low].mean()) < 0.2
    assert np.mean((abs(filled.u - u) < 1.645 * imputer.standard_error(table).u)[low]) > 0.8
