"""Subjects and times from files, and the public tables that have them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from misspa_dask import apply_file, impute, impute_file
from misspa_dask._cli.main import main
from tests.support.visits import cohort, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")
KEYS = {"subjects": "id", "time": "t"}


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_file_and_its_saved_model_give_what_a_frame_does(form, tmp_path):
    gappy = with_gaps(cohort(15)).sample(frac=1, random_state=0).reset_index(drop=True)
    gappy["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((30 * gappy["t"]).round(), unit="D")
    gappy.loc[3, "t"], gappy.loc[4, "id"] = pd.NaT, None
    source, filled, applied = (tmp_path / f"{name}.{form}" for name in ("in", "filled", "applied"))
    getattr(gappy, f"to_{form}")(source, index=False)
    impute_file(source, filled, "misspa", save_model=tmp_path / "model.zarr", **KEYS)
    apply_file(tmp_path / "model.zarr", source, applied)
    for path in filled, applied:
        table = getattr(pd, f"read_{form}")(path)
        pd.testing.assert_frame_equal(table.iloc[:, 2:], impute(gappy, "misspa", **KEYS).iloc[:, 2:])
        assert table.isna().sum().tolist() == [1, 1, 0, 0, 0, 0]


def test_a_long_table_names_its_samples_by_subject_and_time():
    gappy = with_gaps(cohort(15))
    long = gappy.melt(["id", "t"])
    filled = impute(long, "misspa", long=(["id", "t"], "variable", "value"), **KEYS)
    np.testing.assert_allclose(filled["value"], impute(gappy, "misspa", **KEYS).melt(["id", "t"])["value"])


def test_a_constant_stays_out_of_the_rows_where_it_does_not_apply():
    gappy = with_gaps(cohort(15)).assign(
        treated=np.tile([0.0, 1], 60), dose=np.repeat(np.arange(15) + 0.5, 8)
    )
    wanted = gappy["dose"].where(gappy["treated"] == 1)
    gappy["dose"] = wanted.mask(gappy.index % 8 == 3)
    filled = impute(gappy, "misspa", codebook={"dose": {"only_if": "treated == 1"}}, **KEYS)
    pd.testing.assert_series_equal(filled["dose"], wanted)


def test_patients_keep_their_sex_site_and_height(shared, tmp_path, capsys):
    source, output = shared / "reported" / "repeated_visits.csv", tmp_path / "filled.csv"
    assert (
        main(["impute", str(source), str(output), "--categorical", "--subjects=patient_id", "--time=visit"])
        == 0
    )
    assert "60 subjects, with times. Constant within subjects: 'sex', 'site', 'height'." in "".join(
        capsys.readouterr()
    )
    given, filled, truth = map(pd.read_csv, (source, output, source.with_stem("repeated_visits_truth")))
    for name in "sex", "site", "height":
        known = given.groupby("patient_id")[name].transform("first").notna()
        assert (filled[name] == truth[name])[known].all() and (
            filled.groupby("patient_id")[name].nunique() == 1
        ).all()
    lost, means = given["sbp"].isna(), given.groupby("patient_id")["sbp"].transform("mean")
    assert np.std((filled["sbp"] - truth["sbp"])[lost]) < 1.05 * np.std((means - truth["sbp"])[lost])


def test_a_grid_takes_its_time_coordinate(shared):
    with xr.open_dataset(shared / "files" / "bcsd_obs_1999.nc") as data:
        truth = data["tas"][:, 10:22, 10:22].load()
    gappy = truth.where(truth["time.month"] != 5)
    errors = [
        float(abs(gappy.misspa.impute(sample_dim="time", **keys) - truth)[4].mean())
        for keys in ({"time": "time"}, {})
    ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("mark", ["NA", "", "."])
def test_rows_without_an_identifier_are_strangers(tmp_path, mark):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"patient": np.repeat(np.arange(30), 4).astype(str), "x": rng.normal(size=120)})
    table["height"] = np.repeat(rng.normal(170, 8, 30).round(), 4)
    table.loc[[0, 119], ["patient", "height"]] = [[mark, 199.0], [mark, np.nan]]
    table.to_csv(tmp_path / "in.csv", index=False)
    summary = impute_file(tmp_path / "in.csv", tmp_path / "out.csv", "misspa", subjects="patient")
    assert summary["subjects"]["count"] == 32
    assert pd.read_csv(tmp_path / "out.csv")["height"].iloc[-1] < 190
