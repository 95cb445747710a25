"""Tables that nothing declares: several things side by side are refused with flags that work."""

import argparse
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from misspa_dask._data.document import ReadOptions
from misspa_dask._data.tables.families import choosing_flags
from misspa_dask._data.tables.layout import choose_columns
from misspa_dask._errors import MisspaError
from tests.support.remedies import counts, offered, refusal

ROWS = 40
SAMPLES = ["WT_1", "WT_2", "WT_3", "KO_1", "KO_2"]
NAMES = [f"x{row}" for row in range(ROWS)]
RANDOM = np.random.default_rng(0)
LEVELS = RANDOM.normal(18, 2, ROWS)


def intensities():
    return np.exp(LEVELS + RANDOM.normal(0, 0.3, ROWS)).round(1)


def shares():
    return RANDOM.random(ROWS).round(4)


def tallies():
    return RANDOM.integers(1, 30, ROWS)


def about(mean, sd):
    return lambda: RANDOM.normal(mean, sd, ROWS).round(2)


def family(pattern, make, samples=SAMPLES):
    return {pattern.format(sample): make() for sample in samples}


def save(files, columns):
    return files.put(pd.DataFrame(columns).to_csv(index=False))


# The columns beside the samples, and how the samples are named.
MIXED = {
    "counts and coverage": (
        {"Accession": NAMES, **family("#Spec {}", tallies), **family("Coverage (%) {}", tallies)},
        "Area {}",
    ),
    "brackets": ({"LipidIon": NAMES, **family("Rt[{}]", about(9, 3))}, "Area[{}]"),
    "unknown words": ({"Protein": NAMES, **family("{}_bar", shares)}, "{}_foo"),
    "no heading": ({"id": NAMES, **family("Peptides {}", tallies), "Score": shares()}, "Intensity {}"),
    "bare names": ({"ID_REF": NAMES, **family("{}.pval", shares)}, "{}"),
    "statistics": (
        {
            "gene": NAMES,
            "baseMean": intensities(),
            "lfcSE": shares(),
            "padj": shares(),
            "mean1": intensities(),
        },
        "{}",
    ),
    "masses": ({"": NAMES, "mzmed": about(400, 90)(), "rtmed": about(300, 90)(), "KO": tallies()}, "{}"),
    "small values": ({"Protein": NAMES, "unheard of": shares()}, "{}"),
}


@pytest.mark.parametrize("case", MIXED)
@pytest.mark.parametrize("flags", [[], ["--samples-in", "columns"]])
def test_the_first_flags_offered_choose_the_samples(files, capsys, case, flags):
    beside, pattern = MIXED[case]
    samples = family(pattern, intensities)
    samples[pattern.format("KO_2")][3] = np.nan
    path = save(files, {**beside, **samples})
    first, *others = offered(refusal(capsys, path, *flags))
    assert counts(capsys, path, *flags, *first) == (5, ROWS, 1)
    assert list(files.open(path, samples_in="columns", columns=(first[3],)).matrices[0].samples) == list(
        samples
    )
    assert [counts(capsys, path, *own) for own in others] == [(5, ROWS, 0)] * len(others)


def test_samples_that_are_repeated_under_spanning_titles_are_two_families(files, capsys):
    table = pd.DataFrame({"Compound": NAMES, **family("a{}", intensities), **family("b{}", intensities)})
    table.columns = ["Compound", *SAMPLES, *SAMPLES]
    path = files.put(",Normalised abundance,,,,,Raw abundance,,,,\n" + table.to_csv(index=False))
    assert [counts(capsys, path, *own) for own in offered(refusal(capsys, path))] == [(5, ROWS, 0)] * 2


@pytest.mark.parametrize(
    "columns",
    [
        {**family("{}", intensities), **family("blank_{}", lambda: intensities() / 200, "123")},
        {**family("RT_{}", intensities, "123"), **family("total_{}", intensities, "123")},
        {**family("{}.raw", intensities), "pool": intensities()},
        family("{} Area", intensities),
        family("{}", intensities, "ABOPT"),
    ],
)
def test_samples_with_suggestive_names_are_one_matrix(files, columns):
    path = save(files, {"Gene": NAMES, **columns})
    assert list(files.open(path, samples_in="columns").matrices[0].samples) == list(columns)
    assert list(files.open(path).matrices[0].features) == list(columns)


@pytest.mark.parametrize(
    ("label", "columns"),
    [
        ("id", {**family("height_{}", about(170, 9), "123"), **family("pain_intensity_{}", tallies, "123")}),
        ("id", {"C-peptides": about(2, 1)(), "score": tallies(), **family("{}", about(5, 1), "abc")}),
        ("compound", {"logP": about(2, 1)(), "MW": about(300, 50)(), "tpsa": about(80, 9)(), "n": shares()}),
        ("name", {**family("mz_{}", intensities, range(100, 108)), **family("{}", intensities, "abc")}),
        ("patient", {**family("{}_intensity", intensities), **family("{}_pvalue", shares)}),
    ],
)
def test_a_cohorts_columns_are_all_features(files, label, columns):
    assert list(files.open(save(files, {label: NAMES, **columns})).matrices[0].features) == list(columns)


def test_columns_that_are_named_or_left_out_settle_it(files):
    path = save(files, {"Gene": NAMES, "q-value": shares(), **family("{}", intensities)})
    with pytest.raises(MisspaError, match="Of another kind: 'q-value'"):
        files.open(path)
    assert files.open(path, exclude=("q-value",)).matrices[0].values.shape == (ROWS, 5)
    assert files.open(path, columns=("#2:#7",)).matrices[0].values.shape == (ROWS, 6)


@given(
    st.lists(
        st.tuples(st.text(st.sampled_from("ab *?[]:,#-'1"), max_size=4), st.booleans()),
        min_size=1,
        max_size=8,
    )
)
def test_the_flags_choose_exactly_the_columns_whatever_their_names(columns):
    names, wanted = ["S", *(name for name, _ in columns)], np.array([True, *(own for _, own in columns)])
    parser = argparse.ArgumentParser()
    for flag in ("--columns", "--exclude"):
        parser.add_argument(flag, action="append", default=[])
    options = ReadOptions(
        **vars(parser.parse_args(shlex.split(choosing_flags(names, np.flatnonzero(wanted)))))
    )
    assert list(choose_columns(names, ~wanted, options, "it")) == list(wanted)


def test_with_samples_in_columns_a_column_with_no_value_is_no_sample(files):
    path = files.put("gene,unused,s1,failed,s2\na,,1,0,0\nb,,2,0,3\n")
    options = {"samples_in": "columns", "missing_values": ("0",)}
    document = files.open(path, **options)
    assert list(document.matrices[0].samples) == ["s1", "s2"]
    assert "no sample: 'unused', 'failed'" in " ".join(document.remarks)
    assert files.fill(path, "out.csv", **options).read_text() == path.read_text().replace("0,0", "0,7.25")


@pytest.mark.parametrize(
    ("labels", "columns", "is_doubted"),
    [
        (np.arange(600), [0, 0, 0], True),
        (np.arange(600), [0, 50, 900], False),
        (pd.date_range("2020-01-01", periods=600), [0, 0, 0], False),
    ],
)
def test_many_rows_suggest_the_other_way_only_if_the_columns_could_be_samples(
    files, labels, columns, is_doubted
):
    table = pd.DataFrame(RANDOM.normal(columns, 1, (600, 3)), labels, ["a", "b", "c"])
    assert ("other way" in " ".join(files.open(files.put(table.to_csv())).remarks)) == is_doubted


@pytest.mark.parametrize("cell", ["(0.137)", "0.137-"])
def test_an_accountants_negative_number_is_not_called_a_gap(files, capsys, cell):
    path = files.put(f"id,a,b\nw,1.5,1\nx,{cell},2\ny,2.5,\n")
    message = refusal(capsys, path)
    assert "negative number" in message and "-0.137" in message and "--missing-value" not in message
    assert counts(capsys, path, *message.strip(".\n").split()[-2:]) == (3, 1, 1)
