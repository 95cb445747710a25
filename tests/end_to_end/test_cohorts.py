"""Cohort tables through the command, and then again with what its warnings print."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import misspa_dask
from misspa_dask._cli.main import main
from tests.support import cohorts

QUICK = ["--method", "misspa", "--ridge", "0.01", "--tol", "0.01"]


@pytest.fixture
def run(tmp_path, capsys):
    """Gives the filled table and the warnings. `mends` are warnings whose lines become the codebook."""

    def run(table, *flags, mends=(), method=QUICK):
        source, target, book = (str(tmp_path / name) for name in ("in.csv", "out.csv", "book.csv"))
        table.to_csv(source, index=False, float_format="%.12g")
        if mends:
            (tmp_path / "book.csv").write_text("\n".join(text.split("\n", 1)[1] for text in mends))
            flags = [*flags, "--codebook", book]
        assert (
            main(["impute", source, target, "--categorical", "--overwrite", "--quiet", *method, *flags]) == 0
        )
        said = [text.strip() for text in capsys.readouterr().err.split("misspa: warning: ")[1:]]
        return pd.read_csv(target), said

    return run


def one(warnings, start):
    (text,) = (text for text in warnings if text.startswith(start))
    return text


def test_skipped_questions_stay_empty(run):
    table = cohorts.skipping()
    filled, said = run(table)
    text = one(said, "Gaps that look like a skipped question")
    assert all(word in text for word in ("'ever_pregnant'", "sex", "'cigarettes'", "smoker", "only_if"))
    assert filled.notna().all(axis=None)
    filled, said = run(table, mends=[text])
    assert not said
    assert filled.cigarettes.notna().equals(table.smoker == "yes")
    assert filled.ever_pregnant.notna().equals(table.sex == "female")
    assert filled.pregnancies.notna().equals(table.sex == "female")


@pytest.mark.parametrize(
    ("make", "ranges", "untouched"),
    [
        (cohorts.negative_codes, {"sleep": (3, 11), "alcohol": (1, 6)}, ["deprivation"]),
        (cohorts.refusal_codes, {"insured": (1, 2), "marital": (1, 6)}, ["age", "sbp", "drinks"]),
    ],
)
def test_codes_are_gaps_in_their_own_columns_alone(run, make, ranges, untouched):
    table = make()
    filled, said = run(table, mends=[one(run(table)[1], "Likely codes")])
    assert not [text for text in said if "code" in text]
    for name, (least, most) in ranges.items():
        is_answer = table[name].between(least, most)
        assert filled[name].between(least, most).all() and (filled[name] == table[name])[is_answer].all()
    assert (filled[untouched] == table[untouched]).eq(table[untouched].notna()).all(axis=None)


def test_a_column_s_own_mark_is_used_and_one_that_matches_nothing_is_named(run):
    flags = ["--missing-value", "sleep=-1", "--missing-value", "sleep=-3", "--missing-value", "age=-1"]
    filled, said = run(cohorts.negative_codes(), *flags)
    assert filled.sleep.min() > 3 and filled.deprivation.min() < -3
    assert "-1 in 'age'" in one(said, "Marks for a gap that match nothing")


def test_no_gap_becomes_a_refusal(run):
    table = cohorts.worded_codes()
    text = one(run(table)[1], "Likely codes")
    assert "'income'" in text and "Prefer not to answer" in text
    assert set(run(table, mends=[text])[0].income) == {"low", "mid", "high"}


def test_identifiers_and_dates_are_kept_and_named(run):
    table, kept = cohorts.numbered(), ["mrn", "zip", "born"]
    filled, said = run(table)
    text = one(said, "Identifiers or dates")
    assert filled[kept].equals(table[kept]) and filled.income.notna().all()
    assert all(repr(name) in text for name in kept)
    assert run(table, mends=[text])[0].notna().all(axis=None)


def test_a_model_keeps_identifiers_in_all_its_results(tmp_path):
    table = cohorts.numbered()
    with pytest.warns(misspa_dask.MisspaWarning, match="Identifiers or dates"):
        misspa_dask.MissPA(categorical=True).fit(table).save(tmp_path / "model")
    model = misspa_dask.load(tmp_path / "model")
    assert model.transform(table).mrn.equals(table.mrn) and model.draw(table, 1).loc[0].born.equals(
        table.born
    )
    assert not model.filled_mask(table).zip.any() and model.filled_mask(table).income.any()


def test_exclusive_columns_get_exactly_one_1(run):
    table = cohorts.one_hot()[0]
    assert (run(table)[0][cohorts.RACES].sum(axis=1) == 1).all()


def test_exclusive_columns_that_are_read_as_numbers_are_told_how(tmp_path):
    table = cohorts.one_hot()[0].drop(columns="sex")
    with pytest.warns(misspa_dask.MisspaWarning, match="The levels of one category") as caught:
        misspa_dask.impute(table, "misspa", ridge=0.01)
    (tmp_path / "book.csv").write_text(str(caught[-1].message).split("\n", 1)[1])
    filled = misspa_dask.impute(table, "misspa", ridge=0.01, codebook=tmp_path / "book.csv")[cohorts.RACES]
    assert filled.isin([0, 1]).all(axis=None) and (filled.sum(axis=1) == 1).all()


def test_a_formula_is_followed_and_several_warnings_make_one_codebook(run):
    table = cohorts.skipping()
    table["body mass"] = (table.weight / (table.height / 100) ** 2).round(1)
    said = run(table)[1]
    filled, left = run(table, mends=[one(said, "Computed"), one(said, "Gaps that look")])
    assert (filled["body mass"] - filled.weight / (filled.height / 100) ** 2).abs().max() <= 0.051
    assert filled.cigarettes.notna().equals(table.smoker == "yes") and not left


def test_a_condition_may_read_a_column_that_is_no_category():
    table = cohorts.skipping().drop(columns="ever_pregnant")
    with pytest.warns(misspa_dask.MisspaWarning):
        why = misspa_dask.codebook(table).why
    assert "perhaps only_if is smoker == 'yes'" in why["cigarettes"] and "perhaps" not in why["weight"]
    with pytest.warns(misspa_dask.MisspaWarning) as caught:
        misspa_dask.impute(table, "misspa")
    lines = str(caught[-1].message).splitlines()[1:]
    book = pd.DataFrame([line.split(",") for line in lines[1:]], columns=lines[0].split(",")).set_index(
        "column"
    )
    assert misspa_dask.impute(table, "misspa", codebook=book).cigarettes.notna().equals(table.smoker == "yes")


def test_a_column_predicts_without_being_filled(run):
    table, rng = cohorts.people()
    gapped = cohorts.with_gaps(table, rng, "weight", "sbp", share=0.3)
    means, said = run(gapped, "--columns", "weight")
    filled, _ = run(gapped, mends=[one(said, "--columns leaves out")])
    assert filled.sbp.equals(gapped.sbp) and means.weight[gapped.weight.isna()].nunique() == 1
    assert np.allclose(filled.weight, run(gapped)[0].weight)


def with_its_flags(run, table, method=()):
    text = one(run(table)[1], "Several rows share")
    filled, said = run(table, *shlex.split(re.search(r"\((--subjects .*)\)", text)[1]), method=method)
    assert not [text for text in said if "--subjects" in text]
    return filled


def test_a_patient_s_rows_do_not_contradict_each_other(run):
    table, truth = cohorts.visits()
    filled = with_its_flags(run, table)
    assert (filled.groupby("patient_id")[["sex", "site", "height"]].nunique() == 1).all(axis=None)
    assert np.sqrt(((filled.sbp - truth.sbp)[table.sbp.isna()] ** 2).mean()) < 6


def test_the_columns_of_redcap_stay(run):
    table = cohorts.visits()[1].rename(columns={"patient_id": "record_id"})
    first = table.pop("visit") == 1
    table.insert(1, "redcap_repeat_instrument", np.where(first, None, "vitals"))
    table.insert(2, "redcap_repeat_instance", (table.groupby("record_id").cumcount()).mask(first))
    table.loc[~first, ["sex", "site", "age", "height", "weight"]] = table.loc[first, "sbp"] = np.nan
    filled, own = with_its_flags(run, table, QUICK), ["redcap_repeat_instrument", "redcap_repeat_instance"]
    assert (filled.groupby("record_id")[["sex", "site", "height"]].nunique() == 1).all(axis=None)
    assert filled[own].isna().equals(table[own].isna())
    with pytest.warns(misspa_dask.MisspaWarning, match="REDCap's own"):
        assert misspa_dask.impute(table, "misspa", ridge=0.1, categorical=True)[own].equals(table[own])


def test_a_dimension_of_dates_is_named_once_and_the_fills_stay():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((60, 3)) < 0.1, np.nan, rng.normal(size=(60, 3)).cumsum(axis=0))
    array = xr.DataArray(values, {"day": pd.date_range("2020-01-01", periods=60)}, ("day", "station"))
    with pytest.warns(misspa_dask.MisspaWarning, match=r"time='day' \(--time day\)") as caught:
        filled = misspa_dask.impute(xr.Dataset({"rain": array, "wind": array}), "misspa", sample_dim="day")
    assert len(caught) == 1 and np.array_equal(filled.rain, misspa_dask.impute(values, "misspa"))
    assert not misspa_dask.MissPA(sample_dim="day").fit(array, time="day").summary_["warnings"]
    assert not misspa_dask.MissPA(sample_dim="day").fit(array.fillna(0)).summary_["warnings"]


@pytest.mark.parametrize("skipped", [np.nan, 0])
def test_a_question_left_out_with_its_follow_up_gets_its_usual_answers(run, skipped):
    table, rng = cohorts.people(500)
    table["smoker"] = (rng.random(500) < 0.7).astype(float)
    table["years"] = np.where(table.smoker == 1, rng.gamma(3, 4, 500).round(1) + 1, skipped)
    table.loc[:99, ["smoker", "years"]] = np.nan
    assert "years,smoker == 1" in one(run(table)[1], "Gaps that look like a skipped question")
    model = misspa_dask.MissPA(ridge=0.01, categorical=True, codebook={"years": {"only_if": "smoker == 1"}})
    assert model.fit(table).level_probabilities(table)["smoker"]["1"][:100].mean() == pytest.approx(
        0.7, abs=0.06
    )
