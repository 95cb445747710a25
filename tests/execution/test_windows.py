"""Windows: what they read, that each is judged by its own cells, and that a fit keeps their models."""

import gc
import pickle

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from misspa_dask import AutoImputer, MisspaError, MissPALasso, impute
from misspa_dask._evaluation.simulation import simulate
from misspa_dask._execution import plan, windows
from misspa_dask._execution.reader import numbers
from misspa_dask._models.catalogue import model_named, models_of
from misspa_dask._models.method import Method
from tests.support.chains import correlated, error


@pytest.fixture
def narrow(monkeypatch):
    """Windows of 48 features on tall data, and of 240 on wide data."""
    for name, value in (
        ("WIDEST_EXPLICIT", 48),
        ("_TALL_MARGIN", 6),
        ("_WIDEST_IMPLICIT", 240),
        ("_WIDE_MARGIN", 6),
    ):
        monkeypatch.setattr(windows, name, value)


@given(st.integers(1, 5000), st.lists(st.integers(1, 7000), min_size=1, max_size=4), st.booleans())
def test_windows_fill_each_feature_once_and_read_only_their_panel(n, sizes, mixed):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    labels = np.random.default_rng(0).permutation(labels) if mixed else labels
    cut = windows.cut(n, labels.size, Method("auto"), labels)[0]
    filled = np.concatenate([numbers(columns) for columns in cut.filled])
    np.testing.assert_array_equal(np.sort(filled), np.arange(labels.size))
    for index, read in enumerate(map(numbers, cut.read)):
        assert np.unique(labels[read]).size == 1
        assert cut.own(index).sum() == len(cut.filled[index])
        assert (len(read) > len(cut.filled[index])) == (len(cut.filled[index]) < sizes[labels[read[0]]])


def test_the_borders_of_windows_are_filled_as_well_as_their_insides(narrow):
    truth, x = simulate(4, 1500, 144, 0.1, 0)
    fitted = AutoImputer().fit(x)
    assert fitted.summary_["windows"]["count"] == 3
    assert fitted.summary_["windows"]["chosen_inputs"] == 0
    borders, filled = [47, 48, 95, 96], fitted.transform(x)
    # With one neighbour instead of two, the error would be 0.46.
    assert error(filled[:, borders], truth[:, borders], x[:, borders]) < 1.1 * error(filled, truth, x) < 0.4


@pytest.mark.parametrize("shape", [(400, 96), (80, 480)], ids=["tall", "wide"])
def test_shuffled_features_find_their_predictors_in_any_chunks(narrow, shape):
    truth, x = simulate(4, *shape, 0.05, 0)
    order = np.random.default_rng(0).permutation(shape[1])
    truth, x = truth[:, order], x[:, order]
    fitted = AutoImputer().fit(x)
    filled = fitted.transform(x)
    assert fitted.summary_["windows"]["chosen_inputs"] > 2
    assert error(filled, truth, x) < 0.38
    np.testing.assert_array_equal(fitted.filled_mask(x), np.isnan(x))
    np.testing.assert_array_equal(fitted.standard_error(x) > 0, np.isnan(x))
    lazy = da.from_array(x, (37, 41))
    np.testing.assert_allclose(fitted.transform(lazy), filled, atol=1e-5)
    again = MissPALasso(0.3, max_predictors=5, tol=0.1).fit(lazy)._fit.windows
    for mine, theirs in zip(again.read, fitted._fit.windows.read, strict=True):
        np.testing.assert_array_equal(mine, theirs)


@pytest.mark.parametrize(("n", "width", "noise_first"), [(1500, 12, False), (50, 150, True)])
def test_unlike_panels_get_their_own_model_error_and_intervals(n, width, noise_first):
    """Of five panels only two search at first, and the others must notice when they differ."""
    truth, x = simulate(4, n, 5 * width, 0.1, 0)
    panels = np.arange(5 * width) // width
    noise = np.isin(panels, [0, 1, 3] if noise_first else [2, 4])
    truth[:, noise] = np.random.default_rng(1).normal(size=(n, noise.sum()))
    x = np.where(np.isnan(x), np.nan, truth)
    fitted = AutoImputer().fit(x, panels=panels)
    filled = fitted.transform(x)
    covered = np.abs(filled - truth) <= 1.645 * fitted.standard_error(x)
    for half, most in (noise, 1.04), (~noise, 0.42):
        assert error(filled[:, half], truth[:, half], x[:, half]) < most
        assert covered[:, half][np.isnan(x[:, half])].mean() == pytest.approx(0.9, abs=0.03)
    least, greatest = fitted.summary_["windows"]["held_out_error"]
    assert least < 0.45 < fitted.held_out_error_ < 0.95 < greatest
    assert fitted.held_out_error_ == pytest.approx(error(filled, truth, x), abs=0.04)
    assert all(one["weight_min"] <= one["weight"] <= one["weight_max"] for one in fitted.choices_.values())


def test_the_lasso_s_coefficients_cross_the_borders_of_windows(narrow):
    fitted = MissPALasso(0.02).fit(simulate(4, 600, 96, 0.05, 0)[1])
    coefficients = fitted.coef_.toarray()
    np.testing.assert_allclose(coefficients[[47, 48], [48, 47]], 0.9 / 1.81, atol=0.1)
    assert fitted.residual_covariance([47, 48]).diagonal() == pytest.approx(0.14, abs=0.04)


@pytest.mark.parametrize("in_scratch", [False, True])
def test_a_fit_of_lazy_wide_data_no_longer_needs_its_store(tmp_path, monkeypatch, in_scratch):
    x = correlated(20, 120)[1]
    stored, panels = zarr.create_array(tmp_path / "x", data=x, chunks=(20, 50)), np.arange(120) // 60
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(plan, "_MOST_KEPT", 0 if in_scratch else 2**29)
    fitted, expected = AutoImputer().fit(stored, panels=panels), AutoImputer().fit(x, panels=panels)
    stored[:] = np.random.default_rng(0).normal(size=x.shape)
    assert len(list(tmp_path.glob("misspa-models-*"))) == in_scratch
    np.testing.assert_allclose(fitted.standard_error(x), expected.standard_error(x), atol=1e-6)
    copy = pickle.loads(pickle.dumps(fitted))
    del fitted
    gc.collect()
    assert not list(tmp_path.glob("misspa-models-*"))
    np.testing.assert_allclose(copy.transform(x), expected.transform(x), atol=1e-6)


def test_the_workers_keep_large_models_in_scratch_storage(client, monkeypatch):
    monkeypatch.setattr(plan, "_MOST_KEPT", 0)
    x = correlated(20, 120)[1]
    lazy = da.from_array(x, (20, 50))
    filled = AutoImputer().fit(lazy).transform(lazy)
    gc.collect()
    np.testing.assert_allclose(filled, impute(x), atol=1e-6)


@pytest.mark.parametrize("estimator", [AutoImputer(), MissPALasso(0.1, max_predictors=10)], ids=repr)
def test_as_many_new_samples_as_old_ones_are_not_taken_for_them(estimator):
    x = correlated(40, 80)[1]
    with pytest.warns(UserWarning, match="leave out the uncertainty"):
        draws = estimator.fit(x[:20]).draw(x[20:], 2)
    assert np.isfinite(draws).all()
    assert np.isfinite(estimator.draw(x[19::-1], 1)).all()


def test_an_unknown_model_or_method_is_an_error():
    with pytest.raises(MisspaError, match="no model 'forest'"):
        model_named("forest", {})
    with pytest.raises(MisspaError, match="no method 'knn'"):
        models_of(Method("knn"), wide=False)
