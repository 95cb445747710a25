"""Small invented cohort tables, each with one kind of trouble, and what is noticed in a table."""

import numpy as np
import pandas as pd

from misspa_dask._data.containers import open_container
from misspa_dask._data.document import ReadOptions
from misspa_dask._noticing.sample import sample_columns
from misspa_dask._noticing.table import notice


def columns_of(table, categorical=True):
    matrix = open_container(table, ReadOptions.of(categorical=categorical)).matrices[0]
    return sample_columns(matrix)


def noticed(table, categorical=True):
    return notice(columns_of(table, categorical), lambda name, title: None)


def lines(table, topic, categorical=True):
    """By column, what the codebook's line would say."""
    found = noticed(table, categorical).notices[topic]
    return {one.column: entry for one in found for entry in one.entries.values()}


def people(rows=200, seed=0):
    rng = np.random.default_rng(seed)
    sex = rng.choice(["female", "male"], rows)
    age = rng.integers(18, 85, rows).astype(float)
    height = rng.normal(163 + 13 * (sex == "male"), 6).round(1)
    weight = rng.normal(0.9 * height - 80, 11).round(1)
    sbp = rng.normal(100 + age / 2, 12).round()
    return pd.DataFrame({"sex": sex, "age": age, "height": height, "weight": weight, "sbp": sbp}), rng


def with_gaps(table, rng, *names, share=0.1):
    return table.assign(**{name: table[name].mask(rng.random(len(table)) < share) for name in names})


def skipping(rows=200, seed=0):
    table, rng = people(rows, seed)
    table["smoker"] = rng.choice(["no", "yes"], rows, p=[0.7, 0.3])
    table["cigarettes"] = np.where(table.smoker == "yes", rng.poisson(14, rows), np.nan)
    table["pregnancies"] = np.where(table.sex == "female", rng.poisson(1.5, rows), np.nan)
    table["ever_pregnant"] = table.pregnancies.map(lambda count: "yes" if count else "no", "ignore")
    return with_gaps(table, rng, "cigarettes", "ever_pregnant", "weight")


def coded(cells, rng, codes, share=0.08):
    return np.where(rng.random(len(cells)) < share, rng.choice(codes, len(cells)), cells)


def negative_codes(rows=200, seed=0):
    table, rng = people(rows, seed)
    table["sleep"] = coded(rng.normal(7, 1, rows).round(), rng, [-1, -3])
    table["alcohol"] = coded(rng.integers(1, 7, rows), rng, [-1, -3])
    table["deprivation"] = rng.normal(0, 2, rows).round()
    return with_gaps(table, rng, "sleep", "deprivation")


def refusal_codes(rows=200, seed=0):
    table, rng = people(rows, seed)
    table["insured"] = coded(rng.integers(1, 3, rows), rng, [7, 9])
    table["marital"] = coded(rng.integers(1, 7, rows), rng, [77, 99], 0.06)
    table["drinks"] = rng.integers(1, 13, rows)
    table.loc[0, ["age", "sbp"]] = 77, 99
    return with_gaps(table, rng, "insured", "marital", "weight")


def worded_codes(rows=200, seed=0):
    table, rng = people(rows, seed)
    table["income"] = coded(rng.choice(["low", "mid", "high"], rows), rng, ["Prefer not to answer"], 0.4)
    return with_gaps(table, rng, "income")


def numbered(rows=120, seed=0):
    table, rng = people(rows, seed)
    born = pd.Timestamp("1940-01-01") + pd.to_timedelta(rng.integers(0, 20_000, rows), "D")
    table["mrn"] = rng.choice(9 * 10**6, rows, replace=False) + 10**6
    table["zip"] = rng.integers(10_000, 99_999, rows)
    table["born"] = born.strftime("%Y%m%d").astype(int)
    table["income"] = rng.lognormal(10.5, 0.7, rows).round()
    return with_gaps(table, rng, "mrn", "zip", "born", "income")


RACES = [f"race___{level}" for level in range(1, 5)]


def one_hot(rows=200, seed=0):
    """The table, and each row's true chances of the four levels."""
    table, rng = people(rows, seed)
    odds = np.array([0.4, 0.3, 0.2, 0.1]) * np.exp(np.outer((table.age - 50) / 20, [0, 1, -1, 0]))
    chances = odds / odds.sum(axis=1, keepdims=True)
    table[RACES] = rng.multinomial(1, chances).astype(float)
    table.loc[rng.random(rows) < 0.25, RACES] = np.nan
    return with_gaps(table, rng, *RACES[:2], "weight"), chances


def visits(patients=40, seed=0):
    """Four visits of each patient, with gaps and without."""
    table, rng = people(patients, seed)
    table["site"] = rng.choice(["east", "north", "west"], patients)
    table.insert(0, "patient_id", np.arange(patients) + 101)
    truth = table.loc[table.index.repeat(4)].reset_index(drop=True)
    truth.insert(1, "visit", np.tile(np.arange(1, 5), patients))
    truth["sbp"] += rng.normal(0, 3, len(truth)).round()
    return with_gaps(truth, rng, "sex", "site", "height", "sbp", share=0.2), truth
