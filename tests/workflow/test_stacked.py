"""The draws stacked beneath the original, and what R's mice makes of them."""

import io
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr

from misspa_dask import MisspaError, apply_file, impute_file, pool
from misspa_dask._cli.main import main
from misspa_dask._data.formats.xlsx import output as workbooks
from misspa_dask._workflow import run

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")
READERS = {"csv": pd.read_csv, "tsv.gz": pd.read_table, "parquet": pd.read_parquet, "xlsx": pd.read_excel}
N = 60
IN_R = """
long <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
pooled <- mice::pool(with(mice::as.mids(long), lm(y ~ x + site)))
write.csv(cbind(summary(pooled, conf.int = TRUE), fmi = pooled$pooled$fmi), row.names = FALSE)
"""


@pytest.fixture
def table(tmp_path, monkeypatch):
    """It is also in `in.csv`, with semicolons, decimal commas, and a code for the gaps of x."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=N), rng.integers(3, size=N)
    columns = {"x": x, "site": np.array(["east", "north", "west"])[site], "y": x + site + rng.normal(size=N)}
    table = pd.DataFrame(columns).round(3).mask(rng.random((N, 3)) < 0.15)
    table.insert(0, "patient", [f"p{i}" for i in range(N)])
    table.fillna({"x": -999}).to_csv("in.csv", sep=";", decimal=",", index=False)
    return table


def fill(out, **options):
    options = {"missing_value": -999, "categorical": ["site"], "draws": 3} | options
    return impute_file("in.csv", out, "misspa", **options)


@pytest.mark.parametrize("ending", READERS)
def test_the_stack_is_the_original_and_the_draws_of_the_separate_files(table, ending):
    fill("apart.csv")
    assert fill("out.csv", stacked=f"long.{ending}")["outputs"] == ["out.csv", f"long.{ending}"]
    assert not os.path.exists("out.draw-1.csv")
    draws = [pd.read_csv(f"apart.draw-{k}.csv", sep=";", decimal=",") for k in (1, 2, 3)]
    numbered = [one.set_axis(range(1, N + 1)) for one in (table, *draws)]
    expected = pd.concat(numbered, keys=range(4), names=[".imp", ".id"]).reset_index()
    stack = READERS[ending](f"long.{ending}")
    pd.testing.assert_frame_equal(stack.where(stack.notna()), expected)


def test_a_saved_model_stacks_the_same_out_of_core(table, monkeypatch, request):
    fill("out.csv", stacked="long.csv", save_model="model")
    request.getfixturevalue("little_memory")
    monkeypatch.setattr(run, "_LOADED_SHARE", 0)
    apply_file("model", "in.csv", "again.zarr", missing_value=-999, draws=3, stacked="again.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("long.csv"))


def test_samples_in_columns_become_rows_and_an_infinite_gap_is_a_gap(table):
    numbers = table.set_index("patient")[["x", "y"]].dropna(how="all")
    numbers.fillna(np.inf).T.to_csv("wide.csv")
    impute_file(
        "wide.csv", "o.csv", "misspa", samples_in="columns", infinite="missing", draws=2, stacked="s.csv"
    )
    stack = pd.read_csv("s.csv", index_col=[".imp", "sample"]).drop(columns=".id")
    pd.testing.assert_frame_equal(stack.loc[0], numbers.rename_axis("sample"))
    assert np.isfinite(stack.loc[[1, 2]]).all(axis=None)


def test_what_cannot_be_stacked_is_refused_before_any_work(table, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_ROWS", 3 * N)
    table.rename(columns={"y": ".imp"}).to_csv("stack.csv", index=False)
    xr.Dataset({name: (("a", "b"), np.eye(4)) for name in "uv"}).to_netcdf("two.nc", engine="h5netcdf")
    before = sorted(os.listdir())
    for source, options, message in [
        ("in.csv", {"stacked": "s.zarr"}, "ends in .csv"),
        ("in.csv", {"draws": 0}, "--draws 20"),
        ("in.csv", {"stacked": "in.csv"}, "is the input"),
        ("in.csv", {"stacked": "stack.csv"}, "--overwrite"),
        ("in.csv", {"stacked": "s.xlsx"}, "does not fit"),
        ("stack.csv", {}, "'.imp'. Rename"),
        ("two.nc", {"var": ["u", "v"]}, "Choose one with --var"),
    ]:
        with pytest.raises(MisspaError, match=message):
            impute_file(source, "out.zarr", **{"draws": 3, "stacked": "s.csv"} | options)
    assert sorted(os.listdir()) == before


def test_mice_reads_the_stack_and_pools_it_as_we_do(table):
    if not os.environ.get("MISSPA_NEEDS_MICE"):
        look = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'mice')))"]
        if not shutil.which("Rscript") or subprocess.run(look).returncode:
            pytest.skip("R's mice is absent; Debian has it as r-cran-mice")
    flags = "--method misspa --missing-value -999 --categorical site --draws 8 --stacked long.csv"
    assert main(["impute", "in.csv", "out.csv", *flags.split()]) == 0
    done = subprocess.run(["Rscript", "-e", IN_R.strip().replace("\n", ";"), "long.csv"], capture_output=True)
    assert done.returncode == 0, done.stderr
    theirs = pd.read_csv(io.BytesIO(done.stdout), index_col="term")
    draws = pd.read_csv("long.csv").query("`.imp` > 0").groupby(".imp")
    ours = pool(smf.ols("y ~ x + site", draw).fit() for _, draw in draws).to_frame()
    theirs = theirs.loc[["(Intercept)", "sitenorth", "sitewest", "x"]]
    columns = ["estimate", "std.error", "2.5 %", "97.5 %", "p.value", "df", "fmi"]
    np.testing.assert_allclose(ours, theirs[columns], rtol=1e-7)
