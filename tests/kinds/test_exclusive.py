import numpy as np
import pytest
from numpy.testing import assert_allclose

from misspa_dask import MissPA, MissPALasso, load
from tests.support.cohorts import RACES, noticed, one_hot, people

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")


def test_fills_errors_probabilities_and_draws_agree_with_the_true_chances():
    table, chances = one_hot(600)
    imputer, lost = (
        MissPA(ridge=0.01, categorical=True).fit(table),
        table[RACES].isna().all(axis=1).to_numpy(),
    )
    filled, errors = (
        method(table)[RACES].to_numpy() for method in (imputer.transform, imputer.standard_error)
    )
    stated = np.column_stack([imputer.level_probabilities(table)[name]["1"] for name in RACES])
    assert (filled.sum(axis=1) == 1).all() and (filled.argmax(axis=1) == stated.argmax(axis=1)).all()
    assert_allclose(stated.sum(axis=1), 1)
    assert_allclose(errors, np.abs(filled - stated), atol=1e-9)
    assert np.abs(stated - chances)[lost].mean() < 0.06
    draws = imputer.draw(table, 8)[RACES].to_numpy().reshape(8, -1, 4)
    assert (draws.sum(axis=2) == 1).all()
    assert (draws == table[RACES].to_numpy())[:, table[RACES].notna()].all()
    assert_allclose(draws[:, lost].mean(axis=(0, 1)), chances[lost].mean(axis=0), atol=0.06)


def test_a_row_s_numbers_are_drawn_given_its_level():
    table, _ = one_hot(400)
    table["marker"] = 10 * table[RACES[2]] + np.random.default_rng(1).normal(size=400)
    drawn = MissPA(ridge=1e-4, categorical=True).fit(table).draw(table, 1)
    assert (drawn.marker - 10 * drawn[RACES[2]]).abs().max() < 6


def test_it_holds_in_groups_for_booleans_and_in_a_saved_model(tmp_path):
    table, _ = one_hot()
    table[RACES] = table[RACES].astype("boolean")
    MissPA(ridge=0.01, categorical=True).fit(table, groups="sex").save(tmp_path / "model")
    new = table.iloc[:40, ::-1].assign(**dict.fromkeys(RACES[1:])).astype(table.dtypes)
    assert (load(tmp_path / "model").transform(new)[RACES].sum(axis=1) == 1).all()


def test_it_holds_in_a_wide_table_and_an_array():
    table, _ = one_hot(40)
    rng = np.random.default_rng(0)
    values = np.hstack([table[RACES], rng.normal(size=(40, 50))])
    imputer = MissPALasso(penalty=0.2, categorical=True).fit(values)
    assert (imputer.transform(values)[:, :4].sum(axis=1) == 1).all()
    assert (imputer.draw(values, 1)[0, :, :4].sum(axis=1) == 1).all()


def test_boxes_that_may_be_ticked_together_or_not_at_all_are_no_set():
    table, rng = people()
    table[RACES] = rng.multinomial(1, [0.25] * 4, 200)
    assert noticed(table).exclusive == [tuple(RACES)]
    for ticks in [1, 1, 0, 0], [0, 0, 0, 0]:
        table.loc[0, RACES] = ticks
        assert not noticed(table).exclusive
