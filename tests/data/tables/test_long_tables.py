"""Long tables: refused with the flags that read them, and with those pivoted, filled and written long."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from misspa_dask import MisspaError, impute
from misspa_dask._cli.main import main
from misspa_dask._data.tables import long
from tests.support.remedies import counts, offered, refusal

KEYS = ("SampleID", "Assay", "NPX")
READERS = {"csv": pd.read_csv, "parquet": pd.read_parquet, "xlsx": pd.read_excel}


@pytest.fixture
def table():
    """Twelve samples and three assays in no order, with two gaps and one row absent."""
    random = np.random.default_rng(0)
    values = (random.normal(size=(12, 1)) + random.normal([3, 8, 13], 0.01, (12, 3))).round(3)
    values[[2, 5], [0, 1]] = np.nan
    samples, assays = np.divmod(np.arange(36), 3)
    columns = {
        "SampleID": [f"S{at}" for at in samples],
        "Site": samples % 2,
        "Assay": [f"P{at}" for at in assays],
    }
    frame = pd.DataFrame({**columns, "LOD": assays / 2, "NPX": values.ravel(), "Well": np.arange(36)})
    return frame.drop(index=23).sample(frac=1, random_state=0).reset_index(drop=True)


def wide(table):
    return table.pivot(index="SampleID", columns="Assay", values="NPX")


def save(files, table, ending="csv"):
    path = files.folder / f"in.{ending}"
    getattr(table, {"xlsx": "to_excel"}.get(ending, f"to_{ending}"))(path, index=False)
    return path


@pytest.mark.parametrize(
    "names",
    [
        {},
        {"SampleID": "R.FileName", "Assay": "PG.ProteinGroups", "NPX": "PG.Quantity", "Well": "PG.Qvalue"},
        {"SampleID": "id", "Assay": "variable", "NPX": "value"},
        {"SampleID": "Sample name", "Assay": "Compound", "NPX": "Area", "Well": "RT", "Site": "Dilution"},
        {"SampleID": "who", "Assay": "what", "NPX": "y", "Well": "Index", "Site": "plate_id"},
    ],
)
def test_a_long_table_is_refused_with_flags_that_read_it(files, capsys, table, names):
    path = save(files, table.rename(columns=names))
    (flags,) = offered(refusal(capsys, path))
    assert flags[1:] == [names.get(key, key) for key in KEYS]
    assert counts(capsys, path, *flags) == (12, 3, 3)


@pytest.mark.parametrize("ending", ["parquet", "xlsx"])
def test_other_formats_are_refused_alike(files, capsys, table, ending):
    path = save(files, table, ending)
    assert counts(capsys, path, *offered(refusal(capsys, path))[0]) == (12, 3, 3)


def test_a_last_row_of_totals_does_not_hide_that_a_table_is_long(files, capsys, table):
    path = files.put(f"{table.to_csv(index=False)}Total,,,,{table.NPX.sum()},\n")
    assert counts(capsys, path, *offered(refusal(capsys, path))[0]) == (12, 3, 3)


def test_a_sample_that_was_run_twice_is_told_apart_by_another_column(files, capsys, table):
    twice = pd.concat([table.assign(Plate="a"), table.assign(Plate="b", NPX=table.NPX + 1)])
    path = save(files, twice)
    assert counts(capsys, path, *offered(refusal(capsys, path))[0]) == (24, 3, 6)
    assert "for the sample 'S" in refusal(capsys, path, "--long", *KEYS)
    assert "rows with different values" in refusal(capsys, save(files, twice.drop(columns="Plate")))


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_charge_states_are_features_of_their_own(files, capsys, table, ending):
    names = {"SampleID": "Run", "Assay": "PeptideSequence", "NPX": "Intensity", "Site": "BioReplicate"}
    once = table.drop(columns=["LOD", "Well"]).rename(columns=names).assign(FragmentIon="NA")
    twice = [once.assign(PrecursorCharge=charge, Intensity=once.Intensity + charge) for charge in (2, 3)]
    path = save(files, pd.concat(twice), ending)
    (flags,) = offered(refusal(capsys, path))
    assert flags == ["--long", "Run", "PeptideSequence,PrecursorCharge", "Intensity"]
    assert counts(capsys, path, *flags) == (12, 6, 6)
    assert "eep one row" not in refusal(capsys, path, "--long", "Run", "PeptideSequence", "Intensity")


def test_a_report_of_transitions_is_long_whatever_else_it_says_of_each_peak(files, capsys, table):
    report = table.rename(columns={"SampleID": "Replicate", "Assay": "Peptide", "NPX": "Area"})
    report = report.assign(**{"Precursor Mz": 700.5, "Background": report.Well * 7, "Peak Rank": 1})
    path = save(files, report)
    (flags,) = offered(refusal(capsys, path))
    assert flags == ["--long", "Replicate", "Peptide", "Area"]
    assert counts(capsys, path, *flags) == (12, 3, 3)


@pytest.mark.parametrize("others", [{"sbp": np.arange(30) % 11}, {"age": np.arange(30) // 3}])
def test_visits_of_a_cohort_are_not_taken_for_features(files, others):
    visits = {"subject": np.arange(30) // 3, "visit": ["a", "b", "c"] * 10, "bmi": np.arange(30) % 7}
    assert files.open(save(files, pd.DataFrame({**visits, **others}))).matrices[0].values.shape == (30, 2)


@pytest.mark.parametrize("add_rows", [False, True])
@pytest.mark.parametrize(("ending", "target"), [*zip(READERS, READERS, strict=True), ("csv", "xlsx")])
@pytest.mark.filterwarnings("ignore:To add rows")
def test_it_is_written_back_long(files, table, ending, target, add_rows):
    path = save(files, table, ending)
    matrix = files.open(path, long=KEYS).matrices[0]
    assert_array_equal(matrix.values, wide(table).loc[matrix.samples, matrix.features])
    written = READERS[target](files.fill(path, f"out.{target}", long=KEYS, add_rows=add_rows))
    expected = table.fillna(7.25)
    if add_rows:
        expected.loc[35] = ["S7", 1, "P2", 1.0, 7.25, np.nan]
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)


def test_added_rows_follow_the_dialect(files):
    text = 's;f;v\r\n"a;1";x;1,5\r\n"a;1";y;NA\r\nb;x;2'
    output = files.fill(files.put(text), "out.csv", long=("s", "f", "v"), add_rows=True)
    assert output.read_bytes() == (text.replace("NA", "7,25") + "\r\nb;y;7,25\r\n").encode()


def test_a_store_gets_the_matrix_and_what_describes_its_samples(files, table):
    dataset = xr.open_zarr(files.convert(save(files, table), "out.zarr", long=KEYS))
    assert_array_equal(dataset["values"], wide(table).loc[dataset["sample"], dataset["feature"]])
    assert list(dataset["Site"].values) == [str(int(name[1:]) % 2) for name in dataset["sample"].values]


def test_limits_come_along(files, table):
    path = files.put(table.to_csv(index=False, na_rep="<LOD"))
    matrix = files.open(path, long=KEYS, read_limits=True).matrices[0]
    cells = matrix.limits.cells
    assert dict(zip(matrix.features, matrix.limits.lower, strict=True)) == {"P0": 0, "P1": 0.5, "P2": 1}
    assert {*zip(matrix.samples[cells.rows], matrix.features[cells.columns], strict=True)} == {
        ("S2", "P0"),
        ("S5", "P1"),
    }


def test_the_command_and_python_fill_by_sample_and_feature(files, table):
    path, output = save(files, table), files.folder / "out.csv"
    assert (
        main(
            ["impute", str(path), str(output), "--method", "misspa", "--mask", "--add-rows", "--long", *KEYS]
        )
        == 0
    )
    filled = impute(table, "misspa", long=KEYS, add_rows=True)
    assert_allclose(pd.read_csv(output).NPX, filled.NPX, rtol=1e-9)
    assert pd.read_csv(files.folder / "out.mask.csv").NPX.sum() == 3
    steps = wide(filled).diff(axis=1).iloc[:, 1:]
    assert_allclose(steps, 5, atol=0.3)
    assert filled.iloc[-1].drop("NPX").fillna(-1).tolist() == ["S7", 1, "P2", 1.0, -1]


def test_a_data_frame_keeps_its_index_and_types(table):
    table = table.astype({"NPX": "float32", "Assay": "category"}).fillna({"NPX": -999}).set_index("SampleID")
    filled = impute(table, "misspa", long=KEYS, missing_values=-999)
    pd.testing.assert_frame_equal(filled[table.NPX > 0], table[table.NPX > 0])
    assert filled.NPX.min() > 0 and table.NPX.min() == -999


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"long": ("SampleID", "Test", "NPX")}, "no column 'Test'"),
        ({"long": ("Assay", "Assay", "NPX")}, "cannot name both"),
        ({"long": ("SampleID", "Assay")}, "three columns"),
        ({"long": ("SampleID", "Assay", "Ct")}, "column 'Ct'"),
        ({"long": ("SampleID", "Well", "NPX")}, "12 x 35, past the limit"),
        ({"add_rows": True}, "applies to a long table"),
    ],
)
def test_keys_that_do_not_fit_are_refused(files, table, monkeypatch, options, message):
    monkeypatch.setattr(long, "MOST_CELLS", 100)
    with pytest.raises(MisspaError, match=message):
        files.open(save(files, table), **options)
    with pytest.raises(MisspaError, match=message):
        impute(table, **options)
