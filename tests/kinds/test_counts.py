import numpy as np
import pandas as pd
import pytest

from misspa_dask import AutoImputer, MissPA


def visits(n=150):
    random = np.random.default_rng(0)
    z = random.normal(size=n)
    table = pd.DataFrame(
        {"z": z, "visits": random.poisson(np.exp(z / 2)), "change": np.round(2 * z + random.normal(size=n))}
    )
    return table.mask(random.random(table.shape) < 0.25)


@pytest.mark.parametrize("imputer", [AutoImputer(), MissPA(categorical=True)], ids=repr)
def test_the_draws_of_a_count_are_whole_and_never_negative(imputer):
    table = visits(600)
    drawn, gaps = imputer.fit(table).draw(table, 4), pd.concat([table.isna()] * 4).to_numpy()
    whole = (drawn % 1 == 0).where(gaps)
    assert whole.mean().tolist() == [0, 1, 1]
    assert drawn.visits.min() == 0 and (drawn.change[gaps[:, 2]] < 0).any()
    assert drawn.visits[gaps[:, 1]].mean() == pytest.approx(table.visits.mean(), abs=0.3)
    assert (imputer.transform(table).visits % 1 > 0).any()


def test_misspa_keeps_the_gaussian_draws_of_its_model():
    table = visits()
    drawn = MissPA().fit(table).draw(table, 1).droplevel(0).visits[table.visits.isna()]
    assert (drawn % 1 > 0).all() and drawn.min() < 0


def test_a_count_under_a_limit_is_drawn_whole_and_below_it():
    table = visits().assign(visits=lambda table: (table.visits + 3).where(table.visits > 0))
    drawn = (
        AutoImputer(lower_limit={"visits": 4})
        .fit(table)
        .draw(table, 1)
        .droplevel(0)
        .visits[table.visits.isna()]
    )
    assert set(drawn) <= {0, 1, 2, 3} and drawn.max() == 3


def test_a_column_with_a_limit_is_not_guessed_to_be_a_category():
    table = visits().assign(dose=np.resize([20.0, 30.0, np.nan], 150))
    assert (MissPA(categorical=True, lower_limit={"dose": 15}).fit_transform(table).dose[2::3] < 15).all()
