"""SPSS, Stata and SAS files. pandas' own readers are the oracle for the last two."""

import datetime
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import misspa_dask
from misspa_dask import MisspaError, MisspaWarning
from misspa_dask._cli.main import main
from misspa_dask._data.declared import Declared
from misspa_dask._data.formats.statistical import output, reading
from misspa_dask._data.formats.statistical.programs import SAS, SPSS, STATA

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")

READ = {"sav": pyreadstat.read_sav, "dta": pyreadstat.read_dta, "xpt": pyreadstat.read_xport}
READ["zsav"] = READ["sav"]
MARITAL = {1: "single", 2: "married", 5: "widowed"}
ROWS = 90


def read(path, **how):
    return READ[path.suffix[1:]](path, **how)


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(ROWS, 1)) + 0.3 * rng.normal(size=(ROWS, 4))
    frame = pd.DataFrame(
        {
            "SEQN": np.arange(1001.0, 1001 + ROWS),
            "sleep": 7 + latent[:, 0],
            "marital": np.array([1.0, 2, 5])[np.digitize(latent[:, 1], [-0.5, 0.5])],
            "age": np.rint(50 + 9 * latent[:, 2]),
            "sex": np.where(latent[:, 3] > 0, "M", "Fé"),
            "born": [datetime.date(1950 + row % 50, 3, 1) if row % 9 else None for row in range(ROWS)],
        }
    )
    frame.loc[[3, 40], "sleep"] = frame.loc[[7, 80], "marital"] = np.nan
    frame.loc[5, "sex"] = ""
    return frame


@pytest.fixture
def spss(survey, tmp_path):
    frame = survey.copy()
    frame.loc[[10, 50, 89], "sleep"], frame.loc[11, "marital"], frame.loc[12, "sex"] = [97, 99, -1], 9, "?"
    pyreadstat.write_sav(
        frame.assign(sex=frame.sex.str.ljust(12)),
        path := tmp_path / "in.sav",
        file_label="Wave 1",
        note="Collected in spring",
        column_labels={"sleep": "Hours of sleep", "born": "Date of birth"},
        variable_value_labels={"marital": {**MARITAL, 9: "refused"}, "age": {50: "fifty"}},
        missing_ranges={"sleep": [{"lo": 97, "hi": np.inf}, -1], "marital": [9], "sex": ["?"]},
        variable_format={"sleep": "F5.1", "born": "EDATE10"},
        variable_measure={"marital": "nominal"},
        row_compress=True,
    )
    return path


@pytest.fixture
def stata(survey, tmp_path):
    frame = survey.astype({"sleep": object, "SEQN": int}).assign(
        age=list(survey.age.astype(int)), month=721.0
    )
    frame = frame.astype({"age": object, "month": object})
    frame.loc[10, "sleep"], frame.loc[60, "age"], frame.loc[70, "month"] = "a", "z", "b"
    pyreadstat.write_dta(
        frame,
        path := tmp_path / "in.dta",
        column_labels={"sleep": "Hours of sleep"},
        variable_value_labels={"marital": MARITAL, "sleep": {"a": "refused"}},
        missing_user_values={"sleep": ["a"], "age": ["z"], "month": ["b"]},
        variable_format={"month": "%tm"},
    )
    return path


@pytest.fixture
def transport(survey, tmp_path):
    frame = survey.copy()
    frame.loc[[10, 60], "sleep"] = [1234.5, 6789.5]
    how = {"column_labels": {"sleep": "Hours of sleep"}, "table_name": "DM", "file_format_version": 5}
    pyreadstat.write_xport(frame, path := tmp_path / "in.xpt", **how)
    content = path.read_bytes()
    for number, special in ((b"\x43\x4d\x28", b"R"), (b"\x44\x1a\x85\x80", b"_")):  # in IBM's doubles
        assert content.count(number.ljust(8, b"\0")) == 1
        content = content.replace(number.ljust(8, b"\0"), special.ljust(8, b"\0"))
    path.write_bytes(content)
    return path


@pytest.fixture
def chunks(monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_CELLS", 400)


@pytest.mark.parametrize("ending", ["sav", "dta", "xpt"])
def test_the_reported_cohort_is_filled_in_its_own_format(shared, tmp_path, ending):
    source, target = shared / "reported" / f"cohort.{ending}", tmp_path / f"out.{ending}"
    assert main(["impute", str(source), str(target), "--categorical", "--method", "misspa"]) == 0
    before, after = (read(path)[0].replace("", np.nan) for path in (source, target))
    assert before.isna().any().any() and after.notna().all().all()
    pd.testing.assert_frame_equal(after.mask(before.isna()), before, check_exact=True)
    assert after.sbp[before.sbp.isna()].between(before.sbp.min(), before.sbp.max()).all()


@pytest.mark.parametrize(("name", "call"), [("cohort.rds", "readRDS"), ("cohort.RData", "load")])
def test_the_objects_of_r_are_told_how_to_export(files, name, call):
    with pytest.raises(MisspaError, match=rf"write\.csv\(.*{call}\('.*{name}'\).*cohort\.csv"):
        files.read(b"\x1f\x8b", name)


def test_spss_codes_are_gaps_and_labelled_columns_are_levels(files, spss, chunks):
    matrix = files.open(spss).matrices[0]
    assert list(matrix.features) == ["sleep", "marital", "age"] and matrix.samples[0] == 1001
    assert np.argwhere(np.isnan(matrix.values.T)).tolist() == [
        *([0, row] for row in (3, 10, 40, 50, 89)),
        *([1, row] for row in (7, 11, 80)),
    ]
    assert {at: (own.labels, own.ordered) for at, own in matrix.levels.items()} == {
        1: (("1", "2", "5"), False)
    }
    assert matrix.declared["sleep"] == Declared("Hours of sleep", ("97..inf", "-1"))
    assert matrix.declared["marital"].value_labels == {
        "1": "single",
        "2": "married",
        "5": "widowed",
        "9": "refused",
    }
    assert not files.open(spss, exclude=("marital",)).matrices[0].levels


@pytest.mark.parametrize("ending", ["sav", "zsav"])
def test_an_spss_file_keeps_all_that_it_declares(spss, tmp_path, ending, chunks):
    target = tmp_path / f"out.{ending}"
    misspa_dask.impute_file(spss, target, "misspa", categorical=True, standard_error=True, draws=1)
    assert target.read_bytes()[:4] == {"sav": b"$FL2", "zsav": b"$FL3"}[ending]
    before, said = read(spss)[0].replace("", np.nan), vars(read(spss, user_missing=True)[1])
    for path in (target, tmp_path / f"out.draw-1.{ending}"):
        after, meta = read(path, user_missing=True)
        assert {key for key, value in vars(meta).items() if value != said[key]} <= {
            "creation_time",
            "modification_time",
        }
        pd.testing.assert_frame_equal(after.mask(before.isna()), before, check_exact=True)
        assert (
            after.sleep.between(3, 11).all()
            and set(after.marital) == {1, 2, 5}
            and set(after.sex) == {"M", "Fé"}
        )
    errors, meta = read(tmp_path / f"out.standard_error.{ending}", user_missing=True)
    assert (errors[["sleep", "sex"]] > 0).equals(before[["sleep", "sex"]].isna())
    assert errors.born.equals(before.born) and not meta.variable_value_labels and not meta.missing_ranges


def test_a_code_that_is_not_filled_stays_and_a_fill_among_the_codes_is_named(files, spss):
    kept = read(files.convert(spss, "out.sav"), user_missing=True)[0]
    assert kept.equals(read(spss, user_missing=True)[0]) and kept.sleep[50] == 99
    with pytest.warns(MisspaWarning, match="fills of 'sleep' lie among the missing codes"):
        files.fill(spss, "out.sav", 98, exclude=("marital",))


def test_stata_keeps_tags_labels_whole_numbers_and_months(files, stata, chunks):
    matrix = files.open(stata).matrices[0]
    assert matrix.declared["sleep"] == Declared("Hours of sleep", (".a",), {".a": "refused"})
    assert matrix.sample_notes["month"][0] == np.datetime64("2020-02-01")

    def by_pandas(path):
        how = {"convert_missing": True, "convert_dates": False, "convert_categoricals": False}
        return pd.read_stata(path, **how).astype(str)

    assert by_pandas(files.convert(stata, "same.dta")).equals(by_pandas(stata))
    filled = files.fill(stata, "out.dta", exclude=("marital", "age"))
    after, expected = by_pandas(filled), by_pandas(stata)
    expected.loc[[3, 10, 40], "sleep"] = "7.25"
    assert after.equals(expected) and (after.age[60], after.month[70]) == (".z", ".b")
    assert set(pd.read_stata(filled).marital.dropna()) == set(MARITAL.values())
    assert read(filled)[1].original_variable_types == read(stata)[1].original_variable_types
    assert pd.read_stata(files.fill(stata, "out.dta", exclude=("marital",))).age[60] == 7.25


def test_a_transport_file_keeps_its_version_and_special_missing_values(files, transport, chunks):
    matrix = files.open(transport).matrices[0]
    assert matrix.declared["sleep"] == Declared("Hours of sleep", (".R", "._"))
    assert "SEQN" not in matrix.features

    def records(path):
        return path.read_bytes().partition(b"*******OBS     HEADER")[2]

    assert records(files.convert(transport, "same.xpt")) == records(transport) != b""
    before, after = pd.read_sas(transport), pd.read_sas(files.fill(transport, "out.xpt"))
    pd.testing.assert_frame_equal(after, before.fillna({"sleep": 7.25, "marital": 7.25}), check_exact=True)


def test_a_sas7bdat_file_is_read_and_goes_to_a_transport_file(files, survey):
    pyreadstat.write_sas7bdat(
        survey, path := files.folder / "in.sas7bdat", variable_format={"born": "YEAR4."}
    )
    after, meta = read(files.fill(path, "out.xpt"))
    assert after.sleep.equals(survey.sleep.fillna(7.25)) and meta.original_variable_types["born"] == "YEAR4."
    with pytest.raises(MisspaError, match=r"Only SAS can write.*\.xpt"):
        files.fill(path, "out.sas7bdat")


def test_a_value_whose_label_means_no_answer_is_named_as_a_likely_code(survey, tmp_path):
    frame = survey.assign(marital=survey.marital.mask(survey.index % 11 == 0, 3))
    pyreadstat.write_dta(
        frame, tmp_path / "in.dta", variable_value_labels={"marital": {**MARITAL, 3: "Don't know"}}
    )
    with pytest.warns(MisspaWarning, match="column,missing\nmarital,3"):
        misspa_dask.impute_file(tmp_path / "in.dta", tmp_path / "out.dta", "misspa")


@pytest.mark.parametrize("source", ["spss", "stata", "transport"])
def test_the_codebook_shows_what_is_declared_and_unedited_changes_nothing(request, tmp_path, source):
    path = request.getfixturevalue(source)
    book = misspa_dask.codebook(path, "misspa", destination=tmp_path / "book.csv", categorical=True)
    assert book.missing["sleep"] == {"spss": "97..inf|-1", "stata": ".a", "transport": ".R|._"}[source]
    assert "Hours of sleep" in book.why["sleep"]
    assert source == "transport" or (book.kind["marital"] == "level" and "2 = married" in book.why["marital"])
    plain, booked = (tmp_path / f"{name}{path.suffix}" for name in ("plain", "booked"))
    first = misspa_dask.impute_file(path, plain, "misspa", categorical=True)
    second = misspa_dask.impute_file(path, booked, "misspa", codebook=tmp_path / "book.csv")
    assert read(plain)[0].equals(read(booked)[0]) and first["warnings"] == second["warnings"]


def test_a_codebook_overrules_what_is_declared_and_its_conditions_use_the_labels(spss, tmp_path):
    def filled(**codebook):
        model, target = tmp_path / "model.zarr", tmp_path / "out.sav"
        misspa_dask.impute_file(spss, target, "misspa", codebook=codebook, save_model=model, overwrite=True)
        misspa_dask.apply_file(model, spss, tmp_path / "applied.sav", overwrite=True)
        after = read(target, user_missing=True)[0]
        pd.testing.assert_frame_equal(read(tmp_path / "applied.sav", user_missing=True)[0], after)
        return after

    after = filled(sleep={"missing": "(none)|99"}, marital={"kind": "number", "missing": 5})
    assert after.sleep[[10, 89]].tolist() == [97, -1] and after.sleep[50] != 99
    assert after.marital[11] % 1 and not after.marital.isin([5, 9]).any()
    before = read(spss, user_missing=True)[0]
    status = MARITAL[before.marital[50]]
    after = filled(sleep={"only_if": f"marital != '{status}'"})
    applies = before.marital.isin({1, 2, 5} - {before.marital[50]})
    assert (
        after.sleep[50] == 99 and applies[[3, 10, 40, 89]].any() and after.sleep[applies].between(3, 11).all()
    )


def test_a_saved_model_reads_the_levels_of_its_fit(spss, stata, tmp_path):
    model = tmp_path / "model.zarr"
    misspa_dask.impute_file(spss, tmp_path / "out.csv", "misspa", save_model=model)
    misspa_dask.apply_file(model, spss, tmp_path / "applied.sav")
    first, second = pd.read_csv(tmp_path / "out.csv"), read(tmp_path / "applied.sav")[0]
    assert set(second.marital) == {1, 2, 5}
    np.testing.assert_allclose(second[["sleep", "marital"]], first[["sleep", "marital"]])


@pytest.mark.parametrize("ending", ["dta", "xpt"])
def test_another_program_gets_the_values_dates_and_labels(files, spss, ending):
    lost = "'missing codes'" + ", 'value labels'" * (ending == "xpt")
    with pytest.warns(MisspaWarning, match=rf"leaves out {lost}\."):
        after, meta = read(files.convert(spss, f"out.{ending}"))
    pd.testing.assert_frame_equal(after, read(spss)[0].fillna({"sex": ""}), check_exact=True)
    assert meta.column_names_to_labels["born"] == "Date of birth"
    assert meta.variable_value_labels.get("marital") == (
        {**MARITAL, 9: "refused"} if ending == "dta" else None
    )


@pytest.mark.parametrize("ending", ["sav", "dta", "xpt"])
def test_a_table_goes_there_and_back(files, ending):
    frame = pd.DataFrame(
        {
            "name": ["ä", "", "c"],
            "x": [0.1, np.nan, -1e-30],
            "at": pd.to_datetime(["1900-01-02 03:04:05.125", None, "2024-02-29 00:00:00.000"]),
            "took": np.array([90_000_500, "NaT", 34_200_000], "m8[ms]"),
            "barcode_id": [2**60 + 1, 2, 3],
        }
    )
    frame.to_parquet(path := files.folder / "in.parquet")
    there = files.convert(path, f"out.{ending}")
    took = (
        ["1960-01-02T01:00:00.500", "1960-01-01T09:30"] if ending == "dta" else ["25:00:00.500", "09:30:00"]
    )
    assert files.convert(there, "back.csv").read_text().splitlines() == [
        "name,x,at,took,barcode_id",
        f"ä,0.1,1900-01-02T03:04:05.125,{took[0]},{2**60 + 1}",
        ",,,,2",
        f"c,-1e-30,2024-02-29,{took[1]},3",
    ]


def test_names_are_made_legal_and_stay_as_labels(files):
    path = files.put("weight (kg),weight__kg_,2nd,if\n1,2,3,4\n5,6,7,\n")
    with pytest.warns(MisspaWarning, match="cannot be written for Stata, and are changed"):
        meta = read(files.convert(path, "out.dta"))[1]
    labels = {"weight__kg__2": "weight (kg)", "weight__kg_": None, "v2nd": "2nd", "vif": "if"}
    assert meta.column_names_to_labels == labels


@given(
    st.lists(
        st.text(st.sampled_from("aA_ .9é€$") | st.characters(codec="utf-8"), max_size=70),
        min_size=1,
        max_size=4,
    )
)
def test_the_library_takes_every_name_that_is_made(tmp_path, names):
    for program, write in (
        (SPSS, pyreadstat.write_sav),
        (STATA, pyreadstat.write_dta),
        (SAS, pyreadstat.write_xport),
    ):
        legal = program.legal_names([*names, names[0].upper(), "with", "_N_"])
        write(pd.DataFrame(1.0, [0], legal), tmp_path / "names")
        assert len({name.lower() for name in legal}) == len(names) + 3


def test_a_name_and_a_label_that_the_library_cannot_write_are_changed_with_a_warning(files):
    how = {"column_labels": {"Q1st": "é" * 100}, "missing_ranges": {"Q1st": [9]}}
    pyreadstat.write_sav(pd.DataFrame({"Q1st": [1.5, 9], "b": 2.0}), path := files.folder / "in.sav", **how)
    path.write_bytes(path.read_bytes().replace(b"Q1st", b"@1st"))
    with pytest.warns(MisspaWarning, match="@1st as v@1st"):
        after, meta = read(files.convert(path, "out.sav"))
    assert after["v@1st"].isna().tolist() == [False, True] and meta.column_labels[0] == "é" * 100
    with pytest.warns(MisspaWarning, match="too long for Stata"):
        assert read(files.convert(path, "out.dta"))[1].column_labels[0] == "é" * 80


def test_the_periods_of_stata_are_the_dates_that_pandas_reads(files):
    units = ("td", "tw", "tm", "tq", "th")
    frame = pd.DataFrame({"x": 0.5, **dict.fromkeys(units, (-53.0, -1, 0, 51, 52, 200))})
    pyreadstat.write_dta(frame, path := files.folder / "in.dta", variable_format={u: f"%{u}" for u in units})
    notes, expected = files.open(path).matrices[0].sample_notes, pd.read_stata(path)
    for unit in units:
        np.testing.assert_array_equal(notes[unit], expected[unit])


@pytest.mark.parametrize("name", ["out.sav", "out.dta"])
def test_what_cannot_be_written_whole_is_refused_before_the_fit(spss, tmp_path, monkeypatch, name):
    monkeypatch.setattr(output, "memory_limit", lambda: 20_000)
    with pytest.raises(MisspaError, match=r"only be written whole.*90 x 6.*\.parquet"):
        misspa_dask.impute_file(spss, tmp_path / name, dry_run=True)
    assert misspa_dask.impute_file(spss, tmp_path / "out.parquet", dry_run=True)["plan"]


def test_a_number_or_a_text_that_sas_would_change_is_refused(files):
    with pytest.raises(MisspaError, match="cannot hold the 1e-90 in 'b'"):
        files.convert(files.put("a,b\n1,1e-90\n2,0\n"), "out.xpt")
    with pytest.raises(MisspaError, match="text of 'site' at its NUL"):
        files.convert(files.put("a,site\n1,no\0rth\n2,south\n"), "out.xpt")
    assert not (files.folder / "out.xpt").exists()


def test_damaged_and_misnamed_files_are_refused(files, spss, stata, transport):
    for path in (spss, stata, transport):
        content = path.read_bytes()
        with pytest.raises(MisspaError, match="cut off"):
            files.read(content[: len(content) - 1000], f"cut{path.suffix}")
        with pytest.raises(MisspaError, match=f"Name it \\{path.suffix}"):
            files.read(content, "in.dat")
    with pytest.raises(MisspaError, match="several data sets"):
        files.read(content + content[240:], "two.xpt")
    with pytest.raises(MisspaError, match="CPORT"):
        files.read(b"**COMPRESSED** " * 80, "cport.xpt")


def test_text_in_a_code_page_needs_its_name(files, transport):
    content = transport.read_bytes().replace("é".encode(), b"\xe9 ")
    with pytest.raises(MisspaError, match="--encoding windows-1252"):
        files.read(content, "old.xpt")
    assert "Fé" in files.read(content, "old.xpt", encoding="windows-1252").sample_notes["sex"]


def test_without_the_extra_both_directions_name_it(files, spss, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    for source, name in ((spss, "out.csv"), (files.put("a,b\n1,2\n3,\n"), "out.dta")):
        with pytest.raises(MisspaError, match=r"misspa-dask\[readstat\]"):
            misspa_dask.impute_file(source, files.folder / name, dry_run=True)
