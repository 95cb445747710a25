"""float32 data are worked on in single precision, unless that would show."""

import dask.array as da
import numpy as np
import pytest

from misspa_dask import MissPA
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._evaluation.simulation import simulate
from misspa_dask._execution import dense_fill

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")


@pytest.fixture
def precisions(monkeypatch):
    """The types in which rows were solved."""
    seen, fill = [], Gaussian.fill
    monkeypatch.setattr(
        Gaussian, "fill", lambda self, x, *rest: seen.append(x.dtype.name) or fill(self, x, *rest)
    )
    return seen


@pytest.fixture(scope="module")
def x():
    return (simulate(4, 14_000, 40, 0.1, 0)[1] * np.geomspace(1e-12, 1e18, 40)).astype(np.float32)


def distance(a, b):
    return np.max(np.abs(a - b.astype(float)) / b.std(axis=0, dtype=float))


@pytest.mark.parametrize("chunks", [None, (3000, 40)])
def test_single_precision_gives_the_fills_of_double(x, chunks, precisions):
    exact = MissPA().fit_transform(x.astype(float))
    assert set(precisions) == {"float64"}
    data = x if chunks is None else da.from_array(x, chunks)
    model = MissPA().fit(data)
    assert precisions[-1] == "float32"
    precisions.clear()
    filled = np.asarray(model.transform(data))
    assert "float32" in precisions
    assert distance(filled, exact) < 2e-5
    np.testing.assert_array_equal(filled[~np.isnan(x)], x[~np.isnan(x)], strict=True)


def test_a_strict_tolerance_is_met_in_double_precision(x, precisions):
    assert MissPA(tol=1e-9).fit(x).n_iter_ < 30
    assert set(precisions) == {"float64"}


def test_ill_conditioned_data_keep_double_precision(precisions):
    truth, x = (part.astype(np.float32) for part in simulate(4, 14_000, 40, 0.01, 0))
    truth[:, 0] = truth[:, 1] - truth[:, 30] + 1e-3 * np.random.default_rng(0).normal(size=len(x))
    x[:, 0] = np.where(np.isnan(x[:, 0]), np.nan, truth[:, 0])
    model = MissPA().fit(x)
    assert precisions[-1] == "float64"
    alone = np.isnan(x[:, 0]) & ~np.isnan(x[:, [1, 30]]).any(axis=1)
    filled = model.transform(x)
    assert precisions[-1] == "float64"
    assert distance(filled, MissPA().fit_transform(x.astype(float))) < 1e-4
    assert np.std((filled - truth)[alone, 0]) < 0.01


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"min_value": 0.7, "max_value": 2.1, "infinite": "missing", "fill_empty": 1.5},
        {"scale": "log", "max_sample_missing": 0.3, "max_feature_missing": 0.5},
    ],
)
def test_a_large_tile_is_filled_as_small_ones_are(dtype, options, monkeypatch):
    x = np.exp(simulate(4, 4000, 20, 0.1, 0)[1] / 2).astype(dtype)
    x[:, 3] = np.where(np.isnan(x[:, 3]), np.nan, 2)
    x[:, 5], x[::3, 7], x[1::3, 7], x[10], x[11, :12], x[12, 4:], x[12, :3] = [np.nan] * 7
    x[20, 2] = np.inf if "infinite" in options else 1
    model = MissPA(**options).fit(x)
    filled = model.transform(x)
    monkeypatch.setattr(dense_fill, "is_small", lambda cells: True)
    expected = model.transform(x)
    np.testing.assert_allclose(filled, expected, atol=100 * np.finfo(dtype).eps, strict=True)


def test_a_value_that_overflows_single_precision_is_filled_from_in_double(x):
    model, rows = MissPA().fit(x), x.copy()
    rows[7, :2] = 1e30, np.nan
    np.testing.assert_allclose(model.transform(rows)[7], model.transform(rows[7:8])[0], rtol=1e-6)
