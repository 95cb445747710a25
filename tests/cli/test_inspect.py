"""`misspa inspect`, and the counts beneath it."""

import json

import dask.array as da
import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from misspa_dask._cli.main import main
from misspa_dask._data.gap_counts import count_gaps

TABLE = "gene,s1,s2,s3,s4\ng1,1,,,4\ng2,,,,\ng3,1,2,inf,4\n"


def inspect(capsys, *words):
    assert main(["inspect", *map(str, words)]) == 0
    return capsys.readouterr().out


def test_the_json_object_holds_the_counts_and_the_plan(files, capsys):
    facts = json.loads(
        inspect(capsys, files.put(TABLE), "--json", "--samples-in", "columns", "--workers", "3")
    )
    expected = {"samples": 4, "features": 3, "missing": 6, "infinite": 1, "patterns": 2, "empty_features": 1}
    assert {key: facts[key] for key in expected} == expected
    assert facts["samples_in"] == "columns"
    assert facts["worst_samples"][0] == {"index": 1, "label": "s2", "missing": 2}
    assert [entry["label"] for entry in facts["worst_features"]] == ["g2", "g1"]
    assert facts["plan"]["workers"] == 3


def test_the_text_says_how_the_table_was_read(files, capsys):
    text = inspect(capsys, files.put(TABLE))
    for part in ("3 samples in rows", "--samples-in columns", "6 (50%)", "100%  'g2'", "--infinite"):
        assert part in text


def test_a_job_that_cannot_fit_is_still_described(files, capsys):
    np.save(path := files.folder / "wide.npy", np.ones((2, 200_000), np.float32))
    words = ["--method", "lasso", "--max-predictors", "all", "--memory-limit", "1GiB"]
    facts = json.loads(inspect(capsys, path, "--json", *words))
    assert (facts["features"], facts["plan"]) == (200_000, None)
    assert "GiB" in facts["refusal"]


def test_each_variable_is_described(files, capsys):
    dataset = xr.Dataset({"a": (("t", "x"), [[1, np.nan], [2, 3]]), "b": (("t", "x"), np.ones((2, 2)))})
    dataset.to_netcdf(path := files.folder / "in.nc", engine="h5netcdf")
    facts = json.loads(inspect(capsys, path, "--json"))
    assert [(own["name"], own["missing"]) for own in facts["matrices"]] == [("a", 1), ("b", 0)]


@given(seed=st.integers(0, 99), rows=st.integers(2, 40), columns=st.integers(2, 5))
def test_the_counts_are_those_of_the_whole_matrix_for_any_blocks(seed, rows, columns):
    gaps = np.random.default_rng(seed).random((40, 5)) < 0.4
    counts = count_gaps(da.from_array(np.where(gaps, np.nan, 1), chunks=(rows, columns)))
    assert counts.patterns == len({tuple(row) for row in gaps if row.any()})
    assert counts.by_feature.tolist() == gaps.sum(axis=0).tolist()
    assert counts.worst_samples == sorted(enumerate(gaps.sum(axis=1)), key=lambda pair: -pair[1])[:5]
    assert (counts.complete_samples, counts.empty_samples) == (
        (~gaps).all(axis=1).sum(),
        gaps.all(axis=1).sum(),
    )
