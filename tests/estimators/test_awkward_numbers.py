"""Inputs on which imputers are known to fail, for every estimator, in memory and chunked."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from misspa_dask import AutoImputer, MissPA, MisspaError, MissPALasso, MisspaWarning
from misspa_dask._execution import plan
from tests.support.factors import assert_observed_kept, correlated, error

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::misspa_dask.MisspaWarning")


def stream_blocks(monkeypatch):
    """Left alone, the plan would gather so small a matrix into one task."""
    monkeypatch.setattr(plan, "_SMALL_WINDOW", 0)
    monkeypatch.setattr(plan, "_SMALLEST_BLOCK", 400)


@pytest.fixture(params=[MissPA, MissPALasso, AutoImputer])
def imputer(request):
    return request.param


@pytest.fixture(params=["memory", "chunked"])
def hold(request, monkeypatch):
    if request.param == "memory":
        return lambda values: values
    stream_blocks(monkeypatch)
    return lambda values: da.from_array(values, (50, 4))


@pytest.fixture
def fill(imputer, hold):
    """Fill an array, and check what must hold for any input."""

    def run(values, **options):
        before = values.copy()
        filled = np.asarray(imputer(**options).fit_transform(hold(values)))
        assert values.tobytes() == before.tobytes()
        assert_observed_kept(filled, np.where(np.isinf(values), np.nan, values))
        return filled

    return run


def labelled(values, hold):
    samples = [f"s{i}" for i in range(len(values))]
    features = list("abcdefghijkl"[: values.shape[1]])
    return xr.DataArray(hold(values), {"sample": samples, "gene": features}, ("sample", "gene"))


def test_feature_never_observed_stays_missing_with_one_warning(imputer, hold, gaps):
    gaps[:, 2] = np.nan
    with pytest.warns(MisspaWarning) as caught:
        filled = imputer().fit_transform(labelled(gaps, hold)).values
    assert sum("'c'" in str(warning.message) for warning in caught) == 1
    assert_array_equal(np.isnan(filled), np.broadcast_to(np.arange(6) == 2, gaps.shape))


def test_feature_never_observed_takes_a_constant_on_request(fill, gaps):
    gaps[:, 2] = np.nan
    assert (fill(gaps, fill_empty=-1.5)[:, 2] == -1.5).all()


def test_sample_never_observed_gets_the_means_and_is_reported(imputer, hold, gaps):
    gaps[7] = np.nan
    with pytest.warns(MisspaWarning, match="'s7'"):
        filled = imputer().fit_transform(labelled(gaps, hold)).values
    # The model's means are those of the completed features, which differ a little from the observed ones.
    assert_allclose(filled[7], np.nanmean(gaps, axis=0), atol=0.1)


def test_constant_feature(fill, gaps):
    gaps[:, 1] = 0.1
    gaps[[3, 60], 1] = np.nan
    filled = fill(gaps)
    assert (filled[:, 1] == 0.1).all()
    assert np.isfinite(filled).all()


@pytest.mark.parametrize("seen", [[5.0], [5.0, 8.0]])
def test_feature_observed_once_or_twice_gets_its_mean_and_is_reported(imputer, hold, gaps, seen):
    gaps[:, 4] = np.nan
    gaps[: len(seen), 4] = seen
    with pytest.warns(MisspaWarning, match="'e'"):
        filled = imputer().fit_transform(labelled(gaps, hold)).values
    assert_allclose(filled[len(seen) :, 4], np.mean(seen))


@pytest.mark.parametrize("noise", [0, 0.02])
def test_twin_features_fill_each_other(fill, noise):
    rng = np.random.default_rng(1)
    truth = rng.normal(size=(200, 5))
    truth[:, 1] = truth[:, 0] + noise * rng.normal(size=200)
    values = truth.copy()
    values[:15, 0] = values[15:30, 1] = np.nan
    assert error(fill(values), truth, values) < 0.06


def test_features_never_observed_together(fill):
    truth, values = correlated()
    values[:60, 0] = values[60:, 1] = np.nan
    assert error(fill(values), truth, values) < 0.5


def test_no_complete_row_or_column(fill):
    truth, values = correlated(missing=0.03)
    values[np.arange(120), np.arange(120) % 6] = np.nan
    assert error(fill(values), truth, values) < 0.35


def test_nothing_missing(fill):
    truth, _ = correlated()
    assert_array_equal(fill(truth), truth)


def test_one_feature_gets_its_mean(fill, gaps):
    values = gaps[:, :1].copy()
    assert_allclose(fill(values)[np.isnan(values)], np.nanmean(values))


def test_one_sample_is_reported(fill):
    values = np.array([[1.0, np.nan, 3.0]])
    with pytest.warns(MisspaWarning):
        assert_array_equal(fill(values), values)


def test_no_rows(fill):
    with pytest.raises(MisspaError, match="0 sample"):
        fill(np.empty((0, 4)))


def test_more_features_than_samples(fill, imputer):
    truth, values = correlated(n=20, p=40)
    if imputer is MissPA:
        with pytest.raises(MisspaError, match=r"(?si)(?=.*ridge)(?=.*lasso)"):
            fill(values)
    options = {"ridge": 0.1} if imputer is MissPA else {}
    assert error(fill(values, **options), truth, values) < 0.4


@pytest.mark.parametrize("infinity", [np.inf, -np.inf])
def test_infinity_is_refused_with_its_position(imputer, hold, gaps, infinity):
    gaps[73, 5] = infinity
    with pytest.raises(MisspaError, match=r"(?s)(?=.*s73)(?=.*'f')(?=.*log)"):
        imputer().fit(labelled(gaps, hold))


def test_infinity_is_refused_at_transform(imputer, hold, gaps):
    fitted = imputer().fit(gaps)
    gaps[73, 5] = np.inf
    with pytest.raises(MisspaError, match="73"):
        np.asarray(fitted.transform(hold(gaps)))


def test_infinity_is_a_gap_on_request(fill, gaps):
    assert_allclose(fill(np.where(np.isnan(gaps), -np.inf, gaps), infinite="missing"), fill(gaps))


@pytest.mark.parametrize(
    ("offset", "unit", "dtype"),
    [(1e9, 1, float), (0, np.array([1e-12, 1e12] * 3), float), (0, 1e20, np.float32)],
    ids=["large mean", "mixed units", "huge float32"],
)
def test_units_do_not_matter(fill, offset, unit, dtype):
    truth, values = correlated()
    filled = fill((values * unit + offset).astype(dtype))
    restored = (filled.astype(float) - offset) / unit
    assert error(restored, truth, values) == pytest.approx(error(fill(values), truth, values), abs=0.003)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_narrow_floats_keep_their_type(fill, dtype):
    truth, values = correlated()
    assert error(fill(values.astype(dtype)), truth, values) < 0.3


@pytest.mark.parametrize("form", ["marker", "masked"])
def test_integers_with_gaps(imputer, hold, fill, gaps, form):
    whole = np.round(100 * gaps)
    integers = np.nan_to_num(whole, nan=-9999).astype(np.int32)
    if form == "marker":
        filled = imputer(missing_values=-9999).fit_transform(hold(integers))
    else:
        filled = imputer().fit_transform(hold(np.ma.masked_equal(integers, -9999)))
    assert_array_equal(np.asarray(filled), fill(whole))


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "int32[pyarrow]", "double[pyarrow]"])
def test_nullable_columns(imputer, gaps, dtype):
    whole = np.round(100 * gaps)
    filled = imputer().fit_transform(pd.DataFrame(whole).astype(dtype))
    assert_allclose(filled.to_numpy(float), imputer().fit_transform(whole))


def test_read_only_fortran_array(fill, gaps):
    awkward = np.asfortranarray(gaps)
    awkward.setflags(write=False)
    assert_allclose(fill(awkward), fill(gaps), rtol=1e-9)


def test_gap_in_a_feature_that_was_complete_at_fit(imputer, hold):
    truth, values = correlated(n=240)
    values[:, 2] = truth[:, 2]
    new = truth[120:].copy()
    new[::2, 2] = np.nan
    assert error(imputer().fit(hold(values[:120])).transform(hold(new)), truth[120:], new) < 0.3


def test_features_are_matched_by_label(imputer, hold, gaps):
    data = labelled(gaps, hold)
    fitted = imputer().fit(data)
    order = list("dbfaec")
    xr.testing.assert_allclose(fitted.transform(data.sel(gene=order)), fitted.transform(data).sel(gene=order))
    with pytest.raises(MisspaError, match=r"absent: 'a'.*Not seen at fit: 'z'"):
        fitted.transform(data.assign_coords(gene=list("zbcdef")))
    with pytest.warns(MisspaWarning, match="by position"):
        fitted.transform(hold(gaps))


@pytest.mark.parametrize("shape", [(120, 6), (16, 40)], ids=["tall", "wide"])
def test_chunks_and_workers_do_not_change_the_result(imputer, shape, request, monkeypatch):
    _, values = correlated(*shape)
    estimator = imputer(ridge=0.1) if imputer is MissPA else imputer()
    in_memory = estimator.fit_transform(values)
    if shape[0] > shape[1]:
        stream_blocks(monkeypatch)
    assert_allclose(estimator.fit_transform(da.from_array(values, (7, 5))), in_memory, atol=1e-7)
    request.getfixturevalue("client")
    assert_allclose(estimator.fit_transform(da.from_array(values, (64, 3))), in_memory, atol=1e-7)


def test_rows_sorted_by_batch(fill):
    truth, values = correlated(n=600)
    shift = np.repeat(3 * np.random.default_rng(2).normal(size=(3, 6)), 200, axis=0)
    truth, values = truth + shift, values + shift
    order = np.random.default_rng(3).permutation(600)
    shuffled = error(fill(values[order]), truth[order], values[order])
    assert error(fill(values), truth, values) < 1.1 * shuffled


def test_observed_cells_are_kept_whatever_the_options(fill, gaps):
    values = np.exp(gaps / 4).astype(np.float32)
    filled = fill(values, scale="log", min_value=2, max_value=20)
    assert ((filled >= 2) & (filled <= 20))[np.isnan(values)].all()
    gaps[0, :2] = -0.0, 5e-324
    assert np.signbit(fill(gaps)[0, 0])
