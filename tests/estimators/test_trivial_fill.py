"""A fit that does worse than the trivial fill says so, and one that breaks down raises an error of ours."""

import warnings

import numpy as np
import pandas as pd
import pytest

from misspa_dask import MissPA, MisspaError, MisspaWarning
from misspa_dask._em import gaussian
from misspa_dask._execution import plan
from tests.support.chains import correlated


def test_an_error_above_that_of_the_mean_gets_a_warning():
    random = np.random.default_rng(0)
    noise = np.where(random.random((40, 20)) < 0.1, np.nan, random.normal(size=(40, 20)))
    with pytest.warns(MisspaWarning, match="that of each feature's mean only") as caught:
        imputer = MissPA(0.01).fit(noise)
    assert imputer.held_out_error_ > 1.1 * imputer.mean_fill_error_
    assert f"the error is {imputer.held_out_error_:.3f}" in str(caught[-1].message)
    assert str(caught[-1].message) in imputer.summary_["warnings"]
    with warnings.catch_warnings(action="error"):
        MissPA(0.01).fit(correlated(200, 6)[1])


def test_more_wrong_levels_than_the_commonest_gives_get_a_warning():
    random = np.random.default_rng(0)
    table = pd.DataFrame(correlated(60, 20)[1]).add_prefix("x")
    table["arm"] = pd.Series(random.choice(["a", "b"], 60, p=[0.7, 0.3])).mask(random.random(60) < 0.3)
    with pytest.warns(MisspaWarning, match="that of the commonest level only"):
        summary = MissPA(0.01, categorical=True).fit(table).summary_
    assert summary["wrong_levels"] > summary["commonest_level_wrong"]


@pytest.mark.parametrize("streamed", [False, True])
def test_numbers_that_break_down_are_no_traceback(monkeypatch, streamed):
    factorise, values = gaussian.factorise, correlated(300, 4)[1]
    monkeypatch.setattr(plan, "_SMALL_WINDOW", 0 if streamed else 10**6)
    # Without the tuning, it is the fit to all the rows that goes wrong: in a task, or on the driver.
    monkeypatch.setattr("misspa_dask._execution.tuning.Tuner.tunings", lambda tuner: tuner._fit.tunings)
    monkeypatch.setattr(gaussian, "factorise", lambda matrix: factorise(matrix * np.nan))
    with pytest.raises(MisspaError, match=r"numbers broke down.*not finite.*--scale"):
        MissPA().fit(values)
