import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from misspa_dask import AutoImputer, MissPA, MisspaError, MissPALasso, MisspaWarning, impute, load
from misspa_dask._data.arrays.array_files import SlicedSource
from misspa_dask._estimators import groups as grouping
from misspa_dask._execution.runtime import Runtime
from tests.support.factors import correlated, error

BATCH = np.random.default_rng(5).choice(["b", "a"], 240)


@pytest.fixture
def batches():
    """In batch b the first feature is mirrored, so one model for both batches cannot predict it."""
    truth, values = correlated(n=240)
    for matrix in (truth, values):
        matrix[BATCH == "b", 0] *= -1
    return truth, values


@pytest.mark.parametrize("imputer", [MissPA, MissPALasso, AutoImputer])
@pytest.mark.parametrize("form", ["numpy", "dask", "zarr"])
def test_each_group_is_filled_as_if_alone(batches, imputer, form):
    truth, values = batches
    data = {
        "numpy": values,
        "dask": da.from_array(values, (70, 4)),
        "zarr": zarr.create_array({}, data=values, chunks=(70, 4)),
    }[form]
    filled = imputer().fit_transform(data, groups=BATCH)
    assert isinstance(filled, np.ndarray if form == "numpy" else da.Array)
    filled = np.asarray(filled)
    assert_allclose(filled[BATCH == "a"], imputer().fit_transform(values[BATCH == "a"]), atol=1e-7)
    assert error(filled, truth, values) < 0.3 < error(impute(values, "misspa"), truth, values)


def test_a_named_column_gives_the_groups_and_is_no_feature(batches):
    values = batches[1]
    frame = pd.DataFrame(values, columns=list("uvwxyz")).assign(plate=(BATCH == "a") + 1)
    fitted = MissPA().fit(frame, groups="plate")
    assert len(fitted.estimators_[2].mean_) == 6
    assert_allclose(
        fitted.transform(frame[:9]).drop(columns="plate"), impute(values, "misspa", groups=BATCH)[:9]
    )
    with pytest.raises(MisspaError, match="group 3 was not seen"):
        fitted.transform(frame.assign(plate=3))
    with pytest.raises(AttributeError, match="estimators_"):
        _ = fitted.mean_


def test_a_series_of_groups_is_aligned_by_label(batches):
    frame = pd.DataFrame(batches[1])
    reversed_groups = pd.Series(BATCH)[::-1]
    assert_array_equal(impute(frame, "misspa", groups=reversed_groups), impute(frame, "misspa", groups=BATCH))


def test_summary_covers_all_groups(batches):
    fitted = MissPA().fit(batches[1], groups=BATCH)
    errors = [member.held_out_error_ for member in fitted.estimators_.values()]
    assert min(errors) <= fitted.held_out_error_ <= max(errors) < fitted.mean_fill_error_
    assert set(json.loads(json.dumps(fitted.summary_))["groups"]) == {"a", "b"}


def test_further_outputs_out_of_core_on_a_cluster(batches, client, tmp_path):
    values = batches[1]
    stored = zarr.create_array(tmp_path / "in.zarr", data=values, chunks=(70, 6))
    fitted = MissPA().fit(stored, groups=BATCH)
    assert_array_equal(fitted.filled_mask(stored, groups=BATCH), np.isnan(values))
    assert_allclose(fitted.standard_error(stored, groups=BATCH), fitted.standard_error(values, groups=BATCH))
    assert_allclose(fitted.draw(stored, 2, groups=BATCH), fitted.draw(values, 2, groups=BATCH))


def test_groups_do_not_share_their_noise(gaps):
    twice, halves = np.vstack([gaps, gaps]), np.repeat([0, 1], 120)
    draw = MissPA().fit(twice, groups=halves).draw(twice, 1, groups=halves)[0]
    assert_array_equal(draw[:120] != draw[120:], np.isnan(gaps))


def test_messages_name_the_group(batches):
    values = batches[1]
    values[BATCH == "a", 3] = np.nan
    with pytest.warns(MisspaWarning, match="In group 'a'"):
        filled = impute(values, "misspa", groups=BATCH)
    assert_array_equal(np.isnan(filled[:, 3]), BATCH == "a")
    values[np.flatnonzero(BATCH == "b")[-1], 0] = np.inf
    with pytest.raises(MisspaError, match=f"In group 'b'.*{np.flatnonzero(BATCH == 'b')[-1]}"):
        impute(values, "misspa", groups=BATCH, fill_empty=0)


def test_mistakes_with_groups(gaps):
    halves = np.arange(120) % 2
    with pytest.raises(MisspaError, match="each of 120 samples"):
        MissPA().fit(gaps, groups=[0, 1])
    with pytest.raises(MisspaError, match="no label for the samples '119'"):
        MissPA().fit(gaps, groups=[*halves[1:], None])
    with pytest.raises(MisspaError, match="fitted within groups"):
        MissPA().fit(gaps, groups=halves).transform(gaps)
    with pytest.raises(MisspaError, match="fitted without groups"):
        MissPA().fit(gaps).transform(gaps, groups=halves)


@given(st.sets(st.integers(0, 39), min_size=1), st.data())
def test_a_subset_of_a_source_reads_its_rows(chosen, data):
    array, rows = np.arange(120.0).reshape(40, 3), np.array(sorted(chosen))
    part = data.draw(st.slices(len(rows)).map(lambda s: slice(s.start, s.stop)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grouping, "_BYTES_A_READ", 100)
        subset = grouping.RowSubset(SlicedSource(array, 0, (), (3, 3), "file"), rows)
        assert_array_equal(subset.read(part, slice(1, 3)), array[rows][part, 1:])


@pytest.mark.parametrize("imputer", [MissPA, MissPALasso, AutoImputer])
def test_saved_model_keeps_variables_groups_and_labels(batches, imputer, tmp_path):
    values = batches[1]
    dataset = xr.Dataset(
        {"rna": (("gene", "sample"), values.T), "protein": (("sample", "gene"), values[:, ::-1])},
        {"gene": list("uvwxyz"), "batch": ("sample", BATCH)},
    )
    fitted = imputer(sample_dim="sample", min_value=np.full(6, -2.0)).fit(dataset, groups="batch")
    fitted.save(tmp_path / "model")
    loaded, new = load(tmp_path / "model"), dataset.isel(sample=slice(30), gene=slice(None, None, -1))
    assert type(loaded) is imputer
    assert loaded.summary_ == fitted.summary_
    xr.testing.assert_identical(loaded.transform(new), fitted.transform(new))
    xr.testing.assert_identical(loaded.draw(new, 2), fitted.draw(new, 2))


def test_an_interrupted_fit_resumes_only_with_the_same_groups(batches, tmp_path):
    lazy, steps = da.from_array(batches[1], (70, 6)), []

    def fit(progress, **options):
        estimator = MissPA()
        estimator._learn(lazy, BATCH, runtime=Runtime(progress=progress), **options)
        return estimator

    whole = fit(lambda *step: steps.append(step))
    everything = len(steps)

    def interrupt(*step):
        steps.pop()
        if len(steps) < everything // 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(interrupt, checkpoint=tmp_path / "work")
    with pytest.raises(MisspaError, match="checkpoint"):
        MissPA().fit(lazy, groups=BATCH[::-1], checkpoint=tmp_path / "work", resume=True)
    steps.clear()
    resumed = fit(lambda *step: steps.append(step), checkpoint=tmp_path / "work", resume=True)
    assert len(steps) < everything
    assert_array_equal(resumed.transform(lazy, groups=BATCH), whole.transform(lazy, groups=BATCH))


def test_many_groups_do_not_flood_the_user_with_warnings(gaps):
    with pytest.warns(MisspaWarning) as caught:
        fitted = MissPA().fit(gaps[:30], groups=np.arange(30))
    assert len(caught) == 21
    assert len(fitted.summary_["warnings"]) >= 30
