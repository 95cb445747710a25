"""One window's search on several workers, and the short cuts of large windows."""

import numpy as np
import pytest
import zarr
from distributed import get_task_stream
from hypothesis import given, settings
from hypothesis import strategies as st

from misspa_dask import AutoImputer, MissPA
from misspa_dask._data.formats.zarr.source import ZarrSource
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._evaluation.simulation import simulate
from misspa_dask._execution import plan, reader
from misspa_dask._models import weighted_ridge
from misspa_dask._models.weighted_ridge import Linear
from misspa_dask._statistics import screening
from misspa_dask._tuning import holdout, search
from tests.support.chains import correlated, error


@pytest.mark.parametrize("rows", [300, 6000], ids=["no probe", "probed"])
def test_the_models_of_one_window_are_tried_side_by_side_and_choose_the_same(
    rows, monkeypatch, request, tmp_path
):
    x = correlated(rows, 30)[1]
    monkeypatch.setattr(search, "_SECONDS_WORTH_TASKS", np.inf)
    stored = zarr.create_array(tmp_path / "x", data=x)
    expected = AutoImputer().fit(stored)
    monkeypatch.setattr(search, "_SECONDS_WORTH_TASKS", 0)
    with get_task_stream(request.getfixturevalue("client")) as stream:
        fitted = AutoImputer().fit(stored)
    tuned = {task["key"][2]: task["worker"] for task in stream.data if task["key"][0].startswith("tuning-")}
    assert tuned.keys() == {"", "sparse", "weighted_ridge", "neighbour_centred"}
    assert len(set(tuned.values())) == 2
    assert fitted.summary_["trials"] == expected.summary_["trials"]
    np.testing.assert_allclose(fitted.transform(x), expected.transform(x), atol=1e-9)


@pytest.mark.parametrize("tile", [64, 100])
def test_half_the_product_finds_the_most_correlated_features(tile, monkeypatch):
    z = np.ascontiguousarray(simulate(4, 130, 700, 0, 0)[0].T, np.float32)
    z[1::2] *= -1
    z[5], z[300:560] = 0, z[300]  # too many ties for the lists
    monkeypatch.setattr(screening, "_TILE", tile)
    monkeypatch.setattr(screening, "_FEATURES_TO_HALVE", range(1000))
    settled = screening._from_half_the_product(screening.unit_rows(z), np.zeros((700, 20), np.int32))
    assert 0.5 < settled.mean() < 0.7
    found = screening.screen_data(z, 20, np.arange(700))
    with np.errstate(invalid="ignore"):
        sizes = np.abs(np.nan_to_num(np.corrcoef(z)))
    np.fill_diagonal(sizes, -1)
    np.testing.assert_allclose(np.take_along_axis(sizes, found, 1), -np.sort(-sizes)[:, :20], atol=1e-6)
    assert all(len(set(row)) == 20 for row in found)


@pytest.mark.parametrize("cost", [0, 10**6], ids=["gap by gap", "by a product"])
def test_fixed_coefficients_give_their_closed_form(cost, monkeypatch):
    random, z = np.random.default_rng(0), simulate(4, 1000, 70, 0.1, 0)[1]
    gaps, mean, variances = np.isnan(z), random.normal(size=70), random.random(70)
    candidates = np.argsort(random.random((70, 70)))[:, :9].astype(np.int32)
    coefficients, guess = (
        random.normal(size=(70, 9)) * (np.arange(70) % 3 > 0)[:, None],
        z[~gaps][: gaps.sum()],
    )
    monkeypatch.setattr(weighted_ridge, "_PRODUCTS_A_GATHER", cost)
    found = Linear(mean, candidates, coefficients, variances).predict(z, guess)
    z[gaps] = guess
    fits = mean + ((z - mean)[:, candidates] * coefficients).sum(axis=2)
    doubts = variances + ((gaps * variances)[:, candidates] * coefficients**2).sum(axis=2)
    np.testing.assert_allclose(found.values, fits[gaps], atol=1e-12)
    np.testing.assert_allclose(found.variances, doubts[gaps], rtol=1e-5)


def test_trials_in_single_precision_choose_as_those_in_double(monkeypatch):
    truth, x = simulate(4, 700, 60, 0.1, 0)
    seen, fill = set(), Gaussian.fill
    monkeypatch.setattr(Gaussian, "fill", lambda self, x, *rest: seen.add(x.itemsize) or fill(self, x, *rest))
    monkeypatch.setattr(holdout, "FEWEST_CELLS_IN_SINGLE", 0)
    double = AutoImputer().fit(x)
    assert seen == {8}
    single = AutoImputer().fit(x.astype(np.float32))
    assert seen == {4, 8}
    assert single.held_out_error_ == pytest.approx(double.held_out_error_, rel=1e-4)
    assert error(single.transform(x), truth, x) == pytest.approx(
        error(double.transform(x), truth, x), rel=1e-4
    )


@pytest.mark.parametrize(("ridge", "least", "most"), [(0.01, 1e-9, 1e-4), (1e-6, 0, 1e-9)])
def test_a_rough_inverse_is_single_only_under_a_large_ridge(ridge, least, most):
    covariance = np.cov(simulate(4, 50, 80, 0, 0)[0].T)
    rough, exact = (Gaussian(np.zeros(80), covariance, ridge, flag).precision for flag in (True, False))
    assert least <= np.abs(rough - exact).max() / exact.max() <= most


def test_the_last_cycle_ends_at_the_first_wave_after_which_a_whole_cycle_has_moved_little(monkeypatch):
    x, rows, fill = correlated(4000, 6)[1], [], Gaussian.fill
    exact = MissPA(tol=1e-12).fit(x)
    monkeypatch.setattr("misspa_dask._em.waves._MANY_ROWS", 0)
    monkeypatch.setattr(
        Gaussian,
        "fill",
        lambda self, x, *rest: rows.append(len(x) * rest[-1].size // 36) or fill(self, x, *rest),
    )
    waves = []
    for tol in 1e-3, 1e-4, 1e-5, 1e-6:
        rows.clear()
        fitted = MissPA(tol=tol).fit(x)
        waves.append(rows[::-1].index(0))
        assert fitted.n_iter_ == -(-waves[-1] // 4)
        np.testing.assert_allclose(fitted.covariance_, exact.covariance_, atol=tol * exact.covariance_.max())
    assert any(count % 4 for count in waves)


@settings(max_examples=5)
@given(st.integers(20, 90), st.integers(1, 400))
def test_reading_a_few_chunks_at_a_time_changes_nothing(monkeypatch, chunk, cells):
    x, estimator, heights, read = correlated(200, 4)[1], MissPA(tol=1e-2), [], ZarrSource.read
    expected = estimator.fit(x).covariance_
    with monkeypatch.context() as patch:
        patch.setattr(plan, "_SMALL_WINDOW", 0)
        patch.setattr(reader, "_TURN_CELLS", cells)
        patch.setattr(
            ZarrSource, "read", lambda self, *box: heights.append(len(part := read(self, *box))) or part
        )
        found = estimator.fit(zarr.create_array({}, data=x, chunks=(chunk, 4))).covariance_
    assert max(heights) <= max(chunk, cells // 4)
    np.testing.assert_allclose(found, expected, atol=1e-10)
