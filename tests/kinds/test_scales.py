import numpy as np
import pytest

from misspa_dask import AutoImputer
from misspa_dask._kinds.description import Description
from tests.support.chains import correlated, error


@pytest.mark.parametrize(("scale", "root"), [("log", 0), ("square root", 2), ("cube root", 3)])
def test_the_mean_is_carried_back(scale, root):
    chosen, columns = np.array([True, False]), np.arange(2)
    powers = Description.of_numbers(2).where(chosen, "a test", scale=scale, floor=0.0, carries_mean=True)
    drawn = np.random.default_rng(0).normal(2, 0.3, 400_000)
    expected = np.mean(np.exp(drawn) if root == 0 else drawn**root)
    assert powers.back(np.full(2, 2.0), columns, np.full(2, 0.09))[0] == pytest.approx(
        [expected, 2], rel=2e-3
    )
    values = np.array([[5.0, -3.0], [np.nan, 1.0]])
    back = [powers.back(row, columns)[0] for row in powers.forward(values)]
    assert np.allclose(back, values, equal_nan=True)


def test_skewed_features_get_a_scale_where_it_helps():
    truth, values = correlated(600, 10)
    for part in truth, values:
        part[:, ::2] = np.exp(part[:, ::2] / 2)
    chosen, linear = AutoImputer(), AutoImputer(scale="linear")
    errors = [error(imputer.fit_transform(values), truth, values) for imputer in (chosen, linear)]
    assert chosen.summary_["scale"]["chosen"] and chosen.summary_["scale"]["features"] == 5
    assert linear.summary_["scale"] == {"name": "linear", "chosen": False, "features": 0}
    assert errors[0] < errors[1]
    new = values[:20].copy()
    new[:, 0] = -1.0
    assert np.isfinite(chosen.transform(new)).all()


def test_symmetric_features_stay_as_they_are():
    assert not AutoImputer().fit(correlated(200, 6)[1] + 10).summary_["scale"]["chosen"]
