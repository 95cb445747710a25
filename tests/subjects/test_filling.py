"""`subjects=` and `time=`, through the public methods."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from misspa_dask import AutoImputer, MissPA, MisspaError, impute, impute_file, load
from misspa_dask._execution.runtime import Runtime
from misspa_dask._statistics.visits import PIECE
from tests.support.visits import cohort, rmse, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")
KEYS = {"subjects": "id", "time": "t"}
NUMBERS = ["x0", "x1", "x2", "x3"]


def mixed(seed=0, subjects=60):
    """With two constants, of which the first five subjects have none, and a level that changes slowly."""
    truth, rng = cohort(subjects, seed=seed), np.random.default_rng(seed)
    truth["arm"] = np.repeat(rng.choice(["a", "b", "c"], subjects), 8)
    truth["height"] = (170 + 8 * truth.groupby("id")["x0"].transform("mean")).round(1)
    truth["state"] = np.where(cohort(subjects, noise=0, seed=seed + 50)["x0"] > 0, "ill", "well")
    gappy = with_gaps(truth)
    gappy.loc[:39, ["arm", "height"]] = np.nan
    return truth, gappy


@pytest.fixture(scope="module")
def fitted():
    truth, gappy = mixed()
    return truth, gappy, AutoImputer(categorical=True).fit(gappy, **KEYS)


@pytest.fixture(scope="module")
def draws(fitted):
    return fitted[2].draw(fitted[1], 3)


def test_other_rows_beat_the_own_row_and_the_subjects_mean(fitted):
    truth, gappy, imputer = fitted
    filled, alone = imputer.transform(gappy), impute(gappy.drop(columns="id"), "misspa", categorical=True)
    means = gappy.fillna(gappy.groupby("id")[NUMBERS].transform("mean"))
    assert rmse(filled, truth, gappy) < min(0.6 * rmse(alone, truth, gappy), 0.85 * rmse(means, truth, gappy))
    lost = gappy["state"].isna()
    assert (filled["state"] != truth["state"])[lost].mean() < 0.6 * (alone["state"] != truth["state"])[
        lost
    ].mean()
    pd.testing.assert_frame_equal(filled.where(gappy.notna()), gappy)
    assert filled.notna().all().all()


def test_intervals_cover_for_new_subjects(fitted):
    truth, gappy = mixed(1, 300)
    gappy["id"] += "-new"
    errors, gaps = (
        (fitted[2].transform(gappy)[NUMBERS] - truth[NUMBERS]).abs(),
        gappy[NUMBERS].isna().to_numpy(),
    )
    assert 0.85 < (errors < 1.645 * fitted[2].standard_error(gappy)[NUMBERS]).to_numpy()[gaps].mean() < 0.95


def test_errors_grow_with_the_distance_from_the_last_value(fitted):
    truth, _, imputer = fitted
    subject = truth[-8:].copy()
    subject.loc[subject.index[3:], NUMBERS] = np.nan
    errors = imputer.standard_error(subject)[NUMBERS].to_numpy()[3:]
    assert (np.diff(errors.mean(axis=1)) > 0).all() and errors[-1].mean() > 1.15 * errors[0].mean()


def test_constants_are_their_subjects_own_in_every_output(fitted, draws):
    truth, gappy, imputer = fitted
    constants, known = ["arm", "height"], slice(40, None)
    for table in imputer.transform(gappy), *(draws.loc[number] for number in range(3)):
        pd.testing.assert_frame_equal(table[constants][known], truth[constants][known])
        assert (table.groupby("id")[constants].nunique() == 1).all().all()
    assert (draws["height"].unstack(0)[:40].nunique(axis=1) == 3).all()
    errors = imputer.standard_error(gappy)[constants]
    assert (errors[known] == 0).all().all() and (errors[:40] > 0).all().all()
    # The height follows the subject's mean of x0, which no single row shows.
    assert (imputer.transform(gappy)["height"] - truth["height"])[:40].abs().mean() < 0.3 * truth[
        "height"
    ].std()
    pd.testing.assert_frame_equal(imputer.filled_mask(gappy), gappy.drop(columns=["id", "t"]).isna())
    chances = imputer.level_probabilities(gappy)["arm"]
    assert (chances[known].max(axis=1) == 1).all() and (chances[:8].std() < 1e-12).all()
    assert imputer.summary_["subjects"] == {"count": 60, "time": True, "constant": constants}


def test_a_subject_that_contradicts_itself_keeps_its_values(fitted):
    truth, _, imputer = fitted
    subject = truth[-8:].assign(height=[170, 170, np.nan, 170, 170, 170, 171, 170])
    assert imputer.standard_error(subject)["height"].iloc[2] > 0
    assert imputer.transform(subject)["height"].tolist() == pytest.approx([170] * 6 + [171, 170], abs=1.5)


def test_draws_share_what_a_subjects_values_leave_open(fitted):
    truth, _, imputer = fitted
    blank = truth.assign(x1=np.nan)
    with pytest.warns(UserWarning, match="not the"):
        drawn = imputer.draw(blank, 4)
    noise = (drawn["x1"].unstack(0).to_numpy() - imputer.transform(blank)[["x1"]].to_numpy()).reshape(
        60, 8, 4
    )
    near, far = (np.corrcoef(noise[:, 0].ravel(), noise[:, k].ravel())[0, 1] for k in (1, 7))
    assert near > 0.7 and 0.3 < far < near
    assert abs(np.corrcoef(noise[1:, 0].ravel(), noise[:-1, 7].ravel())[0, 1]) < 0.2


def test_rows_may_come_in_any_order_and_with_any_others(fitted):
    _, gappy, imputer = fitted
    filled = imputer.transform(gappy)
    for rows in gappy.sample(frac=1, random_state=0), gappy[::-1], gappy[80:96]:
        pd.testing.assert_frame_equal(imputer.transform(rows), filled.loc[rows.index], atol=1e-9)


def test_a_saved_model_holds_no_identifier(fitted, tmp_path):
    _, gappy, imputer = fitted
    gappy = gappy.set_index("id")
    imputer.save(tmp_path / "model.zarr")
    assert not any(b"patient-" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    pd.testing.assert_frame_equal(load(tmp_path / "model.zarr").transform(gappy), imputer.transform(gappy))


def test_dates_are_days_however_they_are_written():
    gappy = with_gaps(cohort(20)).assign(
        t=lambda table: (table["t"] * 30).round().mask(table.index % 17 == 0)
    )
    dates = pd.Timestamp("1970-01-01") + pd.to_timedelta(gappy["t"], unit="D")
    imputer = MissPA().fit(gappy.assign(t=dates), **KEYS)
    wanted = impute(gappy, "misspa", **KEYS)[NUMBERS]
    for form in (
        dates,
        dates.dt.date,
        dates.dt.strftime("%Y-%m-%d"),
        dates.dt.tz_localize("UTC"),
        dates.dt.to_period("D"),
    ):
        filled = imputer.transform(gappy.assign(t=form))
        pd.testing.assert_frame_equal(filled[NUMBERS], wanted)
        pd.testing.assert_series_equal(filled["t"], form)
    with pytest.raises(MisspaError, match="dates at the fit, and these are numbers"):
        imputer.transform(gappy)
    with pytest.raises(MisspaError, match="'01/02/2020', which is neither"):
        imputer.transform(gappy.assign(t="01/02/2020"))


def test_a_row_without_a_subject_stands_alone(fitted):
    _, gappy, imputer = fitted
    apart = imputer.transform(gappy[40:60].assign(id=[f"alone-{i}" for i in range(20)]))
    for nothing in None, "":
        pd.testing.assert_frame_equal(
            imputer.transform(gappy[40:60].assign(id=nothing))[NUMBERS], apart[NUMBERS]
        )


@pytest.mark.parametrize("keys", [["subjects"], ["time"], ["subjects", "time"]])
def test_keys_that_mean_nothing_cost_nothing(keys):
    truth = cohort(200, 1, 5)
    gappy, rng = with_gaps(truth).drop(columns=["id", "t"]), np.random.default_rng(0)
    given = {key: rng.integers(40, size=200) for key in keys}
    assert rmse(impute(gappy, "misspa", **given), truth, gappy) < 1.01 * rmse(
        impute(gappy, "misspa"), truth, gappy
    )


def test_a_few_subjects_with_several_rows_among_many_with_one():
    truth = cohort(12_040, np.where(np.arange(12_040) % 301, 1, 8), 3)
    gappy, several = with_gaps(truth), truth["id"].duplicated(keep=False)
    related, alone = impute(gappy, "misspa", **KEYS), impute(gappy.drop(columns="t"), "misspa")
    assert rmse(related, truth[several], gappy) < 0.6 * rmse(alone, truth[several], gappy)
    assert rmse(related, truth[~several], gappy) < 1.01 * rmse(alone, truth[~several], gappy)


def test_censored_values_stay_below_their_limit_and_gain_from_the_other_rows():
    truth = cohort()
    gappy = truth.assign(x0=truth["x0"].mask(truth["x0"] < -0.5))
    imputer = MissPA(lower_limit={"x0": -0.5}).fit(gappy, **KEYS)
    filled, alone = (
        imputer.transform(gappy),
        impute(gappy.drop(columns="t"), "misspa", lower_limit={"x0": -0.5}),
    )
    lost = gappy["x0"].isna()
    assert rmse(filled, truth, gappy) < 0.9 * rmse(alone, truth, gappy)
    assert ((filled["x0"] - truth["x0"]).abs() < 1.645 * imputer.standard_error(gappy)["x0"])[
        lost
    ].mean() > 0.8
    assert filled["x0"][lost].max() <= -0.5 and imputer.draw(gappy, 1).loc[0]["x0"][lost].max() <= -0.5


def test_wide_data_fill_a_whole_visit_and_carry_a_constant():
    truth = cohort(8, 5, 150).assign(age=np.repeat(np.arange(8.0) + 40.5, 5))
    gappy = with_gaps(truth, 0.05, 0.1).sample(frac=1, random_state=0)
    imputer = AutoImputer().fit(gappy, **KEYS)
    filled, alone, empty = (
        imputer.transform(gappy),
        impute(gappy.drop(columns="t")),
        gappy["x0"].isna() & gappy["age"].isna(),
    )
    empty = empty.sort_index()
    assert rmse(filled, truth[empty], gappy) < 0.6 * rmse(alone, truth[empty], gappy)
    assert rmse(filled, truth[~empty], gappy) < 1.01 * rmse(alone, truth[~empty], gappy)
    pd.testing.assert_series_equal(filled["age"].sort_index(), truth["age"])
    covered = (filled.iloc[:, 2:-1] - truth.iloc[:, 2:-1]).abs() < 1.645 * imputer.standard_error(
        gappy
    ).sort_index().iloc[:, :-1]
    assert 0.84 < covered.to_numpy()[gappy.sort_index().iloc[:, 2:-1].isna()].mean() < 0.96


def test_each_group_has_its_own_subjects():
    gappy = with_gaps(cohort(30)).sample(frac=1, random_state=0)
    gappy["site"] = gappy["id"].str[-1] < "5"
    filled, north = impute(gappy, "misspa", groups="site", **KEYS), gappy[gappy["site"]]
    pd.testing.assert_frame_equal(filled[gappy["site"]], impute(north, "misspa", **KEYS))


@pytest.fixture(scope="module")
def long_subjects():
    """Two are cut into pieces. The first has its constant in one row, and the second in none."""
    truth = cohort(12, [2 * PIECE + 100] * 2 + [30] * 10, 2)
    truth["size"] = pd.factorize(truth["id"])[0] * 1.5
    gappy = with_gaps(truth)
    gappy.loc[: 4 * PIECE + 199, "size"] = np.nan
    gappy.loc[5, "size"] = 0.0
    keys = {"subjects": gappy["id"].to_numpy(), "time": gappy["t"].to_numpy()}
    values = gappy.iloc[:, 2:].to_numpy()
    return truth, values, keys, MissPA().fit(values, **keys)


def test_the_pieces_of_a_long_subject_agree(long_subjects):
    truth, values, keys, imputer = long_subjects
    filled = imputer.transform(values, **keys)
    for sizes in filled[:, 2], imputer.draw(values, 1, **keys)[0, :, 2]:
        assert (sizes[: 2 * PIECE + 100] == 0).all() and np.ptp(sizes[2 * PIECE + 100 : 4 * PIECE + 200]) == 0
    assert np.std((filled - truth.iloc[:, 2:].to_numpy())[:, :2][np.isnan(values[:, :2])]) < 0.6


@pytest.mark.parametrize("shuffled", [False, True])
def test_chunks_and_blocks_change_nothing(long_subjects, shuffled, monkeypatch):
    _, values, keys, imputer = long_subjects
    order = np.random.default_rng(0).permutation(len(values)) if shuffled else slice(None)
    values, keys = values[order], {name: key[order] for name, key in keys.items()}
    methods = imputer.transform, imputer.standard_error, lambda x, **keys: imputer.draw(x, 1, **keys)
    wanted = [method(values, **keys) for method in methods]
    monkeypatch.setattr("misspa_dask._execution.plan._SMALLEST_BLOCK", 2**11)
    for method, whole in zip(methods, wanted, strict=True):
        lazy = method(da.from_array(values, chunks=(1111, 2)), **keys)
        assert lazy.numblocks[-2] > 1
        np.testing.assert_allclose(lazy.compute(), whole, atol=1e-7)


def test_a_store_on_a_cluster_gives_what_memory_does(request, tmp_path):
    gappy = with_gaps(cohort(30)).sample(frac=1, random_state=0)
    coords = {name: ("sample", gappy[name].to_numpy()) for name in ("id", "t")}
    data = xr.DataArray(gappy[NUMBERS].to_numpy(), coords, ("sample", "feature"), "x")
    data.chunk(sample=50).to_zarr(tmp_path / "in.zarr", consolidated=False)
    wanted = data.misspa.impute("misspa", **KEYS)
    request.getfixturevalue("client")
    impute_file(tmp_path / "in.zarr", tmp_path / "out.zarr", "misspa", **KEYS)
    stored = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)["x"].to_numpy()
    np.testing.assert_allclose(stored, wanted, atol=1e-7)


def test_a_stopped_fit_resumes_with_its_subjects_and_with_no_others(tmp_path, monkeypatch):
    gappy = with_gaps(cohort(20))
    wanted = impute(gappy, "misspa", **KEYS)

    def stop(phase, done, total):
        if phase == "windows":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        MissPA()._learn(gappy, checkpoint=tmp_path / "steps", runtime=Runtime(progress=stop), **KEYS)
    with pytest.raises(MisspaError, match="checkpoint"):
        MissPA().fit(gappy, subjects="id", time=-gappy["t"], checkpoint=tmp_path / "steps", resume=True)
    monkeypatch.delattr("misspa_dask._execution.relating.with_subjects")
    resumed = MissPA().fit_transform(gappy, checkpoint=tmp_path / "steps", resume=True, **KEYS)
    pd.testing.assert_frame_equal(resumed, wanted)


def test_keys_must_be_those_of_the_fit(long_subjects, fitted):
    _, values, keys, imputer = long_subjects
    with pytest.raises(MisspaError, match="fitted with time"):
        imputer.transform(values, subjects=keys["subjects"])
    with pytest.raises(MisspaError, match="fitted without subjects"):
        MissPA().fit(values[-99:]).transform(values, subjects=keys["subjects"])
    with pytest.raises(MisspaError, match="subjects='id' is no annotation"):
        fitted[2].transform(fitted[1].drop(columns="id"))
    with pytest.raises(MisspaError, match="time is infinite in row 0"):
        fitted[2].transform(fitted[1].assign(t=np.inf))


@pytest.mark.parametrize("rows", [1, 2, 5, 12])
def test_tiny_tables_are_filled(rows):
    gappy = cohort(3, 4)[:rows]
    gappy.loc[1::3, "x0"] = np.nan
    assert impute(gappy, **KEYS).notna().all().all()
