from itertools import product

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from misspa_dask import MissPA, MisspaWarning
from misspa_dask._data.containers import open_container
from misspa_dask._data.document import LabelledMatrix, ReadOptions
from misspa_dask._execution.source import Source
from misspa_dask._noticing.sample import sample_columns
from misspa_dask._noticing.table import notice
from tests.support import cohorts
from tests.support.cohorts import lines, noticed, people, with_gaps


@pytest.mark.parametrize("rows", [30, 200, 3000])
def test_plain_tables_with_random_gaps_raise_no_doubt(rows):
    for seed in range(15):
        table, rng = people(rows, seed)
        table["visits"], table["change"] = rng.poisson(2, rows), rng.normal(0, 2, rows).round()
        table["rating"], table["cylinders"] = rng.integers(1, 10, rows), rng.choice([4, 5, 6, 8], rows)
        table["leaning"], table["income"] = (
            rng.choice([-2, -1, 1, 2], rows),
            rng.lognormal(11, 1, rows).round(),
        )
        table[["a", "b", "c"]] = rng.random((rows, 3)) < 0.3
        assert not noticed(with_gaps(table, rng, *table.columns[:-3], share=rng.uniform(0, 0.5))).doubts


@pytest.mark.parametrize(("rows", "seed"), [*product([100, 1000], range(4)), (20_000, 0)])
def test_each_trouble_is_found_at_any_size_and_nothing_else(rows, seed):
    def found(make, topic):
        table = make(rows, seed)
        own = lines(table, topic)
        assert set(noticed(table).doubts) == set(own)
        return own

    female = "sex == 'female'"
    skips = {"cigarettes": "smoker == 'yes'", "pregnancies": female, "ever_pregnant": female}
    assert found(cohorts.skipping, "skips") == skips
    assert found(cohorts.negative_codes, "codes").keys() == {"sleep", "alcohol"}
    assert found(cohorts.refusal_codes, "codes").keys() == {"insured", "marital"}
    assert found(cohorts.worded_codes, "codes") == {"income": ["Prefer not to answer"]}
    assert found(cohorts.numbered, "kept").keys() == {"mrn", "zip", "born"}


def test_a_skip_below_an_age_survives_a_few_slips_but_a_fading_is_none():
    table, rng = people(4000)
    table["income"] = np.where(table.age >= 25, rng.normal(size=4000), np.nan)
    table.loc[table.age.idxmin(), "income"] = 0.5
    table["grip"] = np.where(rng.random(4000) < (table.age - 30) / 50, rng.normal(size=4000), np.nan)
    assert lines(table, "skips") == {"income": "age >= 25"}


def test_those_who_skip_the_leading_question_may_come_straight_to_the_next():
    table, rng = people(600)
    table["often"] = rng.integers(1, 3, 600)
    table["ever"] = np.where(table.often == 2, rng.integers(1, 3, 600), np.nan)
    table["drinks"] = np.where(table.ever != 2, rng.normal(size=600), np.nan)
    table["quit"] = np.where(table.ever == 1, rng.normal(size=600), np.nan)
    expected = {"ever": "often == 2", "drinks": "often == 1 or ever == 1", "quit": "ever == 1"}
    assert lines(table, "skips") == expected


def test_two_columns_are_never_each_other_s_condition():
    pairs = pd.DataFrame([(1, 1), (2, None), (None, 2)] * 50, columns=["a", "b"])
    assert len(lines(pairs, "skips")) <= 1


def test_a_code_enters_no_condition():
    table = cohorts.skipping(400)
    table.loc[:19, ["smoker", "cigarettes"]] = "Refused", np.nan
    assert lines(table, "skips")["cigarettes"] == "smoker == 'yes'"


def test_markers_that_fail_together_are_no_skipped_questions():
    rng = np.random.default_rng(0)
    markers = pd.DataFrame(rng.integers(0, 3, (200, 80)).astype(float)).add_prefix("m")
    markers["m1"] = markers.m1.mask(markers.m0 == 2)
    assert not noticed(markers).doubts and lines(markers.iloc[:, :5], "skips") == {"m1": "m0 != 2"}


@pytest.mark.parametrize(
    "text",
    [
        "10000 * weight / height ** 2",
        "sbp / 3 + 2 * age / 3",
        "age + height + weight",
        "500 - height - weight",
        "sbp - weight",
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_formula_is_found_through_rounding_and_not_through_noise(text, dtype):
    table, rng = people()
    exact = table.eval(text)
    table = with_gaps(table.assign(made=exact.round(1)), rng, "weight").drop(columns="sex").astype(dtype)
    table["made"] = table.made.mask(table.weight.isna())
    ((name, found),) = lines(table, "formulas").items()
    assert np.nanmax(np.abs(table.eval(found) - table[name])) < 0.2
    assert not lines(table.assign(made=table.made + rng.normal(0, 0.5, 200).round(1)), "formulas")


def test_many_columns_with_one_code_get_one_line_unless_it_is_a_value_elsewhere():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({f"q{j}": cohorts.coded(rng.integers(1, 6, 300), rng, [-1]) for j in range(160)})
    (text,) = noticed(table).warnings()
    assert text.splitlines()[1:] == ["column,missing", "*,-1"] and len(text) < 400
    (text,) = noticed(table.assign(change=rng.integers(-5, 6, 300))).warnings()
    assert text.splitlines()[2:] == [f"q{j},-1" for j in range(150)] and "first 150" in text


def test_a_code_that_is_a_true_value_elsewhere_is_not_offered_for_the_whole_table():
    table = cohorts.refusal_codes().drop(columns="sex")
    with pytest.warns(MisspaWarning) as caught:
        MissPA().fit(table)
    (text,) = (str(one.message) for one in caught if "99" in str(one.message))
    assert "marital,77|99" in text and "--missing-value" not in text


def test_groups_are_warned_of_once_and_the_summary_has_it():
    table = cohorts.negative_codes()
    with pytest.warns(MisspaWarning) as caught:
        fitted = MissPA().fit(table, groups="sex")
    (text,) = (str(one.message) for one in caught if "Likely codes" in str(one.message))
    assert text.startswith("Likely codes") and text in fitted.summary_["warnings"]


def test_the_sample_does_not_depend_on_the_chunks():
    table = cohorts.negative_codes(20_000).drop(columns="sex")
    expected = noticed(table, False)
    for rows in 700, 9000:
        array = xr.DataArray(da.from_array(table.to_numpy(), (rows, 3)), {"f": list(table)}, ("s", "f"))
        matrix = open_container(array, ReadOptions()).matrices[0]
        assert notice(sample_columns(matrix), lambda *_: None) == expected and expected.doubts


def test_a_wide_matrix_is_not_read():
    class Unreadable(Source):
        shape, dtype, chunks = (100, 10**6), np.dtype("f4"), (100, 1000)

        def read(self, rows, columns):
            raise AssertionError

    matrix = LabelledMatrix("values", Unreadable(), features=np.full(10**6, "gene", object))
    assert sample_columns(matrix) == []


def test_the_public_matrices_raise_only_true_doubts(shared):
    found = {}
    for name in "nhanes", "wheat_dosages", "cortex", "isoprenoid", "spectra":
        found |= noticed(pd.read_csv(shared / f"matrices/{name}.csv.gz", index_col=0), False).doubts
    assert found.keys() == {"DBD091", "LBXSTP", "BMXBMI"}


def test_neither_a_flag_of_gaps_nor_an_intensity_is_a_leading_question():
    table, rng = people(100)
    table["TSH measured"] = rng.choice(["t", "f"], 100)
    table["TSH"] = np.where(table["TSH measured"] == "t", rng.normal(size=100), np.nan)
    table["peak"] = rng.lognormal(10, 1, 100).round()
    table["isotope"] = (table.peak / 10).mask(table.peak < 15_000)
    assert not lines(table, "skips")
