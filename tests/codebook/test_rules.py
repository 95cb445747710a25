"""Conditions and formulas hold in every output, however the table is held."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import misspa_dask
from misspa_dask import AutoImputer, MissPA, MisspaError, MisspaWarning
from misspa_dask._data.tables import scratch
from misspa_dask._estimators import ruling
from misspa_dask._workflow import run
from tests.support.cohort import BOOK, assert_obeys, cohort

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")


def quick(book, **options):
    return MissPA(0.01, codebook=book, tol=0.02, **options)


@pytest.fixture(scope="module")
def fitted():
    table, truth = cohort(1500)
    return table, truth, AutoImputer(codebook=BOOK).fit(table)


def test_fills_and_draws_obey_chains_of_rules(fitted):
    table, _, imputer = fitted
    draws = imputer.draw(table, 2)
    for filled in imputer.transform(table), draws.loc[0], draws.loc[1]:
        assert_obeys(filled, table)
    assert (draws.cigs.dropna() % 1 == 0).all()
    assert (draws.loc[0].tried.fillna("") != draws.loc[1].tried.fillna("")).any()


def test_errors_masks_and_probabilities_agree_with_the_fills(fitted):
    table, truth, imputer = fitted
    filled, errors, mask = imputer.transform(table), imputer.standard_error(table), imputer.filled_mask(table)
    pd.testing.assert_frame_equal(mask, filled.notna() & (filled != table))
    pd.testing.assert_frame_equal(errors.isna(), filled.isna())
    assert (errors[~mask].fillna(0) == 0).all(axis=None)
    body = table[["weight", "height", "bmi"]]
    assert errors[body.columns][body.isna().sum(axis=1) == 1].max(axis=None) < 1e-6
    for name in "cigs", "sleep", "weight", "bmi":
        own = mask[name] & (errors[name] > 1e-6) & truth[name].notna()
        assert 0.82 < ((filled[name] - truth[name]).abs() < 1.645 * errors[name])[own].mean() < 0.99
    for name, chances in imputer.level_probabilities(table).items():
        assert (chances.isna().all(axis=1) == filled[name].isna()).all()
        right = chances.yes.where(filled[name] == "yes", chances.no)
        np.testing.assert_allclose(1 - right, errors[name], atol=1e-9)


def test_intervals_follow_the_rules(fitted):
    table, truth, imputer = fitted
    filled, (lower, upper) = imputer.transform(table), imputer.interval(table, 0.9)
    for name in "cigs", "weight", "bmi":
        assert (lower[name].isna() == filled[name].isna()).all()
        own = table[name].isna() & truth[name].notna() & (upper[name] > lower[name] + 1e-6)
        assert 0.82 < truth[name].between(lower[name], upper[name])[own].mean() < 0.99
    # The tallest that someone may be gives the least body mass index.
    own = table.height.isna() & table.bmi.isna() & table.weight.notna()
    np.testing.assert_allclose(lower.bmi[own], (table.weight / upper.height**2)[own])
    own = table.bmi.isna() & table.height.notna() & table.weight.notna()
    assert (lower.bmi == upper.bmi)[own].all()


@pytest.mark.parametrize("placeholder", [np.nan, 0.0])
def test_a_follow_up_speaks_for_its_missing_condition_as_bayes_rule_says(placeholder):
    rng = np.random.default_rng(1)
    smokes, n = rng.random(1600) < 0.5, 1600
    cigs = np.where(rng.random(n) < 0.4, np.nan, np.where(smokes, rng.normal(20, 3, n), placeholder))
    table = pd.DataFrame({"x": rng.normal(size=n), "smoker": smokes * 1.0, "cigs": cigs})
    table.loc[rng.random(n) < 0.3, "smoker"] = np.nan
    imputer = AutoImputer(codebook={"smoker": {"kind": "level"}, "cigs": {"only_if": "smoker == 1"}}).fit(
        table
    )
    chances, draw = imputer.level_probabilities(table)["smoker"]["1"], imputer.draw(table, 1).loc[0]
    unknown, expected = table.smoker.isna(), 0.4 / 1.4 if np.isnan(placeholder) else 0.5
    for found in chances, draw.smoker:
        assert (found[unknown & (cigs > 0)] == 1).all()
        assert (found[unknown & (cigs == 0)] < 0.01).all()
        assert found[unknown & np.isnan(cigs)].mean() == pytest.approx(expected, abs=0.08)
    for rows in np.isnan(cigs) & unknown, np.isnan(cigs) & ~unknown:
        assert draw.cigs[rows].agg(["mean", "std"]).tolist() == pytest.approx([20, 3], abs=1)


def test_a_number_in_a_condition_is_filled_on_the_side_that_its_follow_up_shows():
    rng = np.random.default_rng(2)
    age, group = rng.uniform(5, 40, 300), rng.integers(1, 4, 300).astype(float)
    table = pd.DataFrame({"age": age, "group": group, "x": rng.normal(size=300)})
    table["wage"], table["dose"] = (table.x + 9).where(age >= 30), (table.x + 5).where(group == 3)
    table.loc[::5, ["age", "group"]] = np.nan
    imputer = quick({"wage": {"only_if": "age >= 30"}, "dose": {"only_if": "group == 3"}}).fit(table)
    for filled in imputer.transform(table), imputer.draw(table, 1).loc[0]:
        assert ((filled.age >= 30) == filled.wage.notna()).all()
        assert ((filled.group == 3) == filled.dose.notna()).all()


def test_an_observed_total_is_shared_out_in_whole_draws():
    rng = np.random.default_rng(3)
    items = pd.DataFrame(rng.poisson(rng.uniform(2, 9, (200, 1)), (200, 4)), columns=list("abcd"))
    table = items.mask(rng.random(items.shape) < 0.25).assign(
        total=items.sum(axis=1).where(items.index % 3 > 0)
    )
    imputer = quick({"total": {"formula": "sum(a, b, c, d)"}, "?": {"kind": "count"}}).fit(table)
    for filled in imputer.transform(table), (draw := imputer.draw(table, 1)):
        np.testing.assert_allclose(filled[items.columns].sum(axis=1), filled.total)
    assert (draw % 1 == 0).all(axis=None)
    assert (draw >= 0).all(axis=None)


def test_a_formula_that_the_data_contradict_is_named_and_moves_no_part():
    table = cohort()[0][["age", "height", "weight", "bmi"]].eval("height = 100 * height")
    with pytest.warns(MisspaWarning, match="'bmi' do not follow the codebook's formula"):
        filled = quick({"bmi": BOOK["bmi"]}).fit_transform(table)
    assert filled.weight.max() == table.weight.max()


def test_cells_that_do_not_apply_are_no_gaps():
    rng = np.random.default_rng(4)
    truth = pd.DataFrame({"ill": (np.arange(900) % 3 == 0) * 1.0, "x": rng.normal(size=900)})
    truth["marker"] = pd.Series(10 + rng.normal(size=900)).where(truth.ill == 1)
    table = truth.assign(marker=truth.marker.where(truth.marker > 9.2))
    book = {"marker": {"only_if": "ill == 1", "lower_limit": 9.2}}
    imputer = quick(book, max_feature_missing=0.5, add_indicator=True).fit(table)
    filled, gaps = imputer.transform(table), table.marker.isna() & (table.ill == 1)
    assert imputer.summary_["missing"] == gaps.sum()
    assert (filled.missingindicator_marker == gaps).all()
    assert filled.marker[gaps].mean() == pytest.approx(truth.marker[gaps].mean(), abs=0.15)


def test_roles_and_conditions_leave_cells_as_they_were():
    table = cohort()[0][["age", "smoker", "cigs", "sleep", "weight"]].fillna({"cigs": -1})
    book = {"cigs": {"missing": -1, **BOOK["cigs"]}, "sleep": {"role": "use", "missing": "-3..-1"}}
    filled = quick(book | {"weight": {"role": "keep"}}).fit_transform(table)
    pd.testing.assert_frame_equal(filled.drop(columns="cigs"), table.drop(columns="cigs"))
    assert (filled.cigs[table.smoker == "yes"] > 5).all()
    assert (filled.cigs == table.cigs)[table.smoker != "yes"].all()


def test_dask_input_stays_lazy_and_gives_the_same():
    table = cohort(200)[0].map(lambda cell: {"yes": 1, "no": 0}.get(cell, cell)).astype(float)
    book = json.loads(json.dumps(BOOK).replace("'yes'", "1").replace("'no'", "0"))
    book |= {name: {**book[name], "kind": "level"} for name in ("tried", "obese")}
    imputer, reads = quick(book).fit(table), []
    cells = da.from_array(table.to_numpy(), (70, 4)).map_blocks(
        lambda x: reads.append(1) or x, meta=np.empty((0, 0))
    )
    lazy = xr.DataArray(cells, {"column": table.columns}, ("row", "column"))
    results = {name: getattr(imputer, name)(lazy) for name in ("transform", "standard_error", "filled_mask")}
    chances = imputer.level_probabilities(lazy)["tried"]
    assert not reads
    for name, result in results.items():
        np.testing.assert_allclose(result, getattr(imputer, name)(table), atol=1e-8)
    np.testing.assert_allclose(chances, imputer.level_probabilities(table)["tried"], atol=1e-8)
    np.testing.assert_allclose(quick(book).fit(lazy).draw(lazy, 1)[0], imputer.draw(table, 1), atol=1e-6)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_files_in_groups_obey_and_so_does_their_saved_model(tmp_path, monkeypatch, ending):
    if ending == "parquet":  # read in parts from a working copy, as a large table is
        monkeypatch.setattr(scratch, "IN_MEMORY_BYTES", 1000)
        monkeypatch.setattr(run, "_LOADED_SHARE", 0)
    table = cohort(200)[0].assign(site=["north", "south"] * 100)
    table["sleep"] = table.sleep.astype(int)
    paths = [tmp_path / f"{name}.{ending}" for name in ("in", "out", "out.draw-1", "again")]
    getattr(table, f"to_{ending}")(paths[0], index=False)
    misspa_dask.impute_file(*paths[:2], quick(BOOK), groups="site", draws=1, save_model=tmp_path / "model")
    misspa_dask.apply_file(tmp_path / "model", paths[0], paths[3])
    filled, draw, again = map(getattr(pd, f"read_{ending}"), paths[1:])
    assert_obeys(filled, table)
    assert_obeys(draw, table)
    pd.testing.assert_frame_equal(again, filled)
    with pytest.raises(MisspaError, match="names 'slep'"):
        misspa_dask.apply_file(
            tmp_path / "model", paths[0], paths[3], missing_values="slep=9", overwrite=True
        )
    in_memory = misspa_dask.impute(table, quick(BOOK), groups="site")
    pd.testing.assert_frame_equal(filled.fillna(0), in_memory.fillna(0), atol=1e-6)


def test_a_pattern_puts_features_of_other_windows_under_an_annotation():
    rng = np.random.default_rng(5)
    values = np.where(rng.random((30, 12)) < 0.2, -9, rng.integers(1, 99, (30, 12)))
    names, sex = [f"{'xy'[j % 2]}{j}" for j in range(12)], np.array(["f", "m"] * 15)
    data = xr.DataArray(values, {"gene": names, "sex": ("row", sex)}, ("row", "gene"))
    book = {"*": {"missing": -9}, "y*": {"only_if": "sex == 'm'"}, "y11": {"only_if": "x0 > 50"}}
    filled = misspa_dask.impute(data, quick(book), panels=np.arange(12) // 4).to_numpy()
    applies = np.ones(values.shape, bool)
    applies[:, 1::2], applies[:, 11] = (sex == "m")[:, None], filled[:, 0] > 50
    np.testing.assert_array_equal(filled != values, (values == -9) & applies)
    assert (filled % 1).any()


def test_evaluate_hides_only_cells_that_would_be_filled():
    table = cohort()[0]
    book = BOOK | {"age": {"role": "use"}}
    scores = misspa_dask.evaluate(table, {"ours": MissPA(0.01), "mean": "mean"}, codebook=book).by_feature
    assert scores.loc["age"].isna().all()
    assert scores.ours.bmi < 0.7 * scores["mean"].bmi
    clean = misspa_dask.evaluate(table.replace([-1, -3], np.nan), "mean", codebook=book).by_feature
    pd.testing.assert_series_equal(clean["mean"], scores["mean"])


def test_subjects_and_rules_go_together():
    table = cohort(200)[0].assign(person=np.arange(200) // 4)
    imputer = quick(BOOK).fit(table, subjects="person")
    assert_obeys(imputer.transform(table), table)
    assert_obeys(imputer.draw(table, 1).loc[0], table)


def test_a_saved_model_runs_no_code(tmp_path):
    imputer = quick(BOOK).fit(table := cohort(100)[0])
    imputer._schema.codebook["bmi"]["formula"] = "print(weight)"
    imputer.save(tmp_path / "model")
    with pytest.raises(MisspaError, match="no function 'print'"):
        misspa_dask.load(tmp_path / "model").transform(table)


def test_results_do_not_depend_on_the_batches_of_a_block(monkeypatch):
    lazy = xr.Dataset.from_dataframe(cohort(200)[0][["sleep", "height", "weight", "bmi"]]).chunk()
    imputer = quick({name: BOOK[name] for name in ("sleep", "bmi")}).fit(lazy)
    whole = imputer.draw(lazy, 2).compute()
    monkeypatch.setattr(ruling, "_BATCH_CELLS", 1)
    monkeypatch.setattr(ruling, "_FEWEST_BATCH_ROWS", 64)
    xr.testing.assert_allclose(imputer.draw(lazy, 2).compute(), whole)
