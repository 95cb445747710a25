"""Warnings of what may be misread: codes for gaps, identifiers, and labels that look like formulas."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

from misspa_dask import MisspaWarning, impute
from misspa_dask._cli.main import main
from misspa_dask._statistics.placeholders import placeholders

RANDOM = np.random.default_rng(0)
MATRICES = {
    "cohort": RANDOM.normal([120, 80, 70], [15, 9, 8], (60, 3)).round(),
    "few samples": (RANDOM.normal(20, 2, 2000) + RANDOM.normal(0, 0.3, (6, 2000))).round(1),
    "genotypes": RANDOM.binomial(2, RANDOM.uniform(0.01, 0.99, 2000), (200, 2000)),
    "counts": RANDOM.negative_binomial(0.3, 0.3 / (0.3 + RANDOM.lognormal(0, 1, 2000)), (200, 2000)),
    "answers": RANDOM.integers(0, 2, (100, 4)),
}


def suspected(x):
    low, high = x.min(axis=0), x.max(axis=0)
    ends = (x == low).sum(axis=0), (x == high).sum(axis=0)
    found = placeholders(np.full(x.shape[1], len(x)), x.mean(axis=0), x.std(axis=0), low, high, *ends)
    return [re.search(r"--missing-value[ =](\S+)\)", text)[1] for text in found]


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("code", [None, "-999", "-200", "9999", "-999.9", "1e+30"])
def test_a_code_is_found_and_nothing_else(name, code):
    x = MATRICES[name].astype(float)
    if code:
        x[np.random.default_rng(1).random(x.shape) < 0.05] = float(code)
    assert suspected(x) == ([code] if code else [])


def test_one_outlier_is_no_code_but_any_far_value_that_recurs_is():
    x = MATRICES["cohort"].copy()
    x[0, 0] = -999
    assert suspected(x) == []
    x[:5, 0] = 4321
    assert suspected(x) == ["4321"]


def messages(table, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filled = impute(table, "misspa", **options)
    return " ".join(str(warning.message) for warning in caught), filled


def test_the_warning_of_a_code_gives_options_that_work(files, capsys):
    table = pd.DataFrame(MATRICES["cohort"], columns=["sbp", "dbp", "pulse"])
    table.iloc[[3, 9, 20], [0, 2]] = -999
    assert "missing_values=-999 " in messages(table)[0]
    said, filled = messages(table, missing_values=-999)
    assert "-999" not in said and filled.min().min() > 30
    command = ["impute", str(files.put(table.to_csv(index=False))), str(files.folder / "out.csv")]
    assert main([*command, "--method", "misspa"]) == 0
    flags = shlex.split(re.search(r"\((--missing-value .*?)\)", "".join(capsys.readouterr()))[1])
    assert main([*command, "--method", "misspa", "--overwrite", *flags]) == 0
    assert pd.read_csv(files.folder / "out.csv").min().min() > 30


def test_an_identifier_with_a_gap_is_named_and_the_remedy_keeps_it():
    table = pd.DataFrame({"patient_id": [101, 102, None, 104, 105, 106], "x": [1, 2, 3, None, 5, 6.5]})
    assert "Perhaps identifiers: 'patient_id'" in messages(table)[0]
    assert "identifiers have gaps" in messages(table, sample_dim="columns")[0]
    said, filled = messages(table.set_index("patient_id"))
    assert "identifiers" not in said and filled.index.hasnans


def test_a_long_data_frame_gets_the_call_that_reads_it():
    samples, assays = np.divmod(np.arange(30), 3)
    values = np.where(np.arange(30) == 5, np.nan, 10.0 * assays + samples / 10)
    table = pd.DataFrame({"sample": samples, "assay": list("abc") * 10, "value": values})
    keys = re.search(r"long=\((.*?)\)", messages(table)[0])[1].replace("'", "").split(", ")
    assert messages(table, long=keys)[1].value[5] == pytest.approx(20.1, abs=0.05)


def test_statistics_beside_samples_are_named_in_python_too():
    samples = pd.DataFrame(MATRICES["few samples"].T[:50]).add_prefix("S").rename_axis("protein")
    assert "one kind" not in messages(samples)[0]
    assert "'q-value' stand beside" in messages(samples.assign(**{"q-value": RANDOM.random(50)}))[0]


def test_labels_that_a_spreadsheet_would_run_are_named(files):
    path = files.convert(files.put("id,=1+1,b\n@SUM(1),1,2\n-5,3,\n+,4,5\n"), "in.parquet")
    with pytest.warns(MisspaWarning, match=r"formulas.*: '=1\+1', '@SUM\(1\)'\. "):
        output = files.convert(path, "out.csv")
    assert output.read_text() == "id,=1+1,b\n@SUM(1),1,2\n-5,3,\n+,4,5\n"


def test_the_sheet_of_results_wins_over_a_larger_one_of_tags(files):
    with pd.ExcelWriter(files.folder / "in.xlsx") as book:
        pd.DataFrame(MATRICES["answers"]).add_prefix("tag ").to_excel(book, sheet_name="Tags", index=False)
        pd.DataFrame(MATRICES["cohort"][:9]).add_prefix("m").to_excel(book, sheet_name="Results")
    assert files.open(files.folder / "in.xlsx").matrices[0].name == "Results"
