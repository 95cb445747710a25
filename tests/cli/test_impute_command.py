"""`misspa impute` and `misspa apply`, as a user runs them."""

import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import misspa_dask
from misspa_dask._cli.main import main
from misspa_dask._execution import plan
from misspa_dask._storage.location import Location
from tests.support.cases import filled, low_rank, save
from tests.support.processes import MISSPA, misspa

TRUTH, VALUES = low_rank(120, 8)
GAPS = np.isnan(VALUES)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zarr.create_array("in.zarr", data=VALUES, chunks=(50, 8))
    pd.DataFrame(VALUES, columns=list("abcdefgh")).assign(batch=["x", "y"] * 60).to_csv("in.csv", index=False)


def run(line, *more):
    return main([*line.split(), *map(str, more)])


def test_an_array_comes_out_filled_with_its_record_and_a_summary(capsys):
    assert run("impute in.zarr out.zarr --method misspa --ridge 0.01") == 0
    model = misspa_dask.MissPA(ridge=0.01)
    out = zarr.open_array("out.zarr")
    np.testing.assert_array_equal(out[:], model.fit_transform(VALUES))
    assert (out.attrs["misspa_version"], out.attrs["misspa_method"]) == (misspa_dask.__version__, "misspa")
    assert json.loads(out.attrs["misspa_settings"])["ridge"] == 0.01
    assert out.attrs["misspa_held_out_error"] == model.held_out_error_
    shown = capsys.readouterr()
    assert f"120 samples x 8 features, with {GAPS.sum()} gaps" in shown.out
    assert f"{model.held_out_error_:.3f}" in shown.out
    assert "survey" in shown.err and "\x1b" not in shown.err
    assert sorted(os.listdir()) == ["in.csv", "in.zarr", "out.zarr"]


@pytest.mark.parametrize("name", ["in.csv", "group.zarr"])
def test_a_small_job_does_not_import_distributed(name):
    save(xr.Dataset({"x": (("s", "f"), VALUES), "batch": ("s", [0, 1] * 60)}), "group.zarr")
    code = (
        "import sys; from misspa_dask._cli.main import main; sys.exit(main() or 'distributed' in sys.modules)"
    )
    words = ["impute", name, "out.zarr", "--groups", "batch", "--save-model", "model"]
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_large_job_starts_a_cluster_by_itself(monkeypatch, capsys):
    monkeypatch.setattr(plan, "_LARGE_JOB", 100)
    assert run("impute in.zarr out.zarr") == 0
    assert "Starting a local cluster" in capsys.readouterr().err
    np.testing.assert_allclose(zarr.open_array("out.zarr"), misspa_dask.impute(VALUES), atol=1e-8)


def test_a_terminal_gets_bars():
    reader, terminal = pty.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(
        [*MISSPA, "impute", "in.zarr", "out.zarr"], stderr=terminal, env=environment
    ) as command:
        os.close(terminal)
        with open(reader, "rb", buffering=0) as screen:
            shown = b"".join(iter(lambda: read_or_end(screen), b"")).decode()
    assert command.returncode == 0 and "survey" in shown and "\x1b[" in shown and "1/1" in shown


def read_or_end(screen):
    try:
        return screen.read(4096)
    except OSError:  # how Linux says that the terminal has closed
        return b""


def test_a_dry_run_plans_for_workers_that_it_does_not_start(capsys):
    zarr.create_array("huge.zarr", shape=(10**8, 500), chunks=(10**7, 1), dtype="f4")
    before = os.listdir()
    assert run("impute huge.zarr out.zarr --dry-run --cluster pbs --jobs 10 --cores 8 --memory 32GiB") == 0
    shown = capsys.readouterr().out
    assert "100,000,000 samples" in shown and "80 worker" in shown and "working copy" in shown
    assert os.listdir() == before


def test_several_variables_in_groups_with_all_outputs_and_a_model(capsys):
    dataset = xr.Dataset({"x": (("s", "f"), VALUES), "y": (("g", "s"), 5 + VALUES.T[:4])})
    dataset["batch"] = "s", np.repeat([1, 2], 60)
    save(dataset, "group.zarr")
    outputs = "--sample-dim s --standard-error --mask --draws 2"
    assert run(f"impute group.zarr out.zarr --groups batch --method lasso {outputs} --save-model m") == 0
    assert "in 2 variables" in capsys.readouterr().out
    out = xr.open_zarr("out.zarr").load()
    np.testing.assert_allclose(out.x[60:], misspa_dask.impute(VALUES[60:], method="lasso"), atol=1e-10)
    np.testing.assert_array_equal(out.y_mask, GAPS.T[:4])
    np.testing.assert_array_equal(out.x_standard_error > 0, GAPS)
    np.testing.assert_array_equal(out.x_draws[0] != out.x_draws[1], GAPS)
    assert run(f"apply m group.zarr again.zarr {outputs}") == 0
    xr.testing.assert_allclose(xr.open_zarr("again.zarr"), out)


def test_apply_matches_columns_by_name_and_does_not_refit(capsys):
    assert run("impute in.csv out.csv --save-model m --report report.html") == 0
    assert "<html" in Path("report.html").read_text()
    table = pd.read_csv("in.csv", float_precision="round_trip")
    table.iloc[:7, ::-1].to_csv("new.csv", index=False)
    assert run("apply m new.csv new.out.csv") == 0
    expected = pd.read_csv("out.csv").iloc[:7, ::-1]
    pd.testing.assert_frame_equal(pd.read_csv("new.out.csv"), expected, atol=1e-8)
    table.rename(columns={"c": "z"}).to_csv("other.csv", index=False)
    assert run("apply m other.csv other.out.csv") == 1
    assert "'c'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("impute absent.zarr out.zarr", "does not exist"),
        ("impute in.zarr in.csv", "--overwrite"),
        ("impute in.zarr in.zarr --overwrite", "is the input"),
        ("impute in.zarr in.zarr/out.zarr", "inside the input"),
        ("impute in.zarr out.zarr --save-model in.zarr --overwrite", "is the input"),
        ("impute in.zarr out.zarr --save-model out.zarr", "overlap"),
        ("impute in.csv out.csv --mask --save-model out.mask.csv", "overlap"),
        ("impute in.zarr out.docx", "which format"),
        ("impute in.csv out.csv --groups site", "'batch'"),
        ("impute in.zarr out.zarr --panels contig", "no annotation"),
        ("impute in.zarr out.zarr --jobs 3", "needs --cluster"),
        ("impute in.zarr out.zarr --cluster slurm --workers 3", "--jobs"),
        ("impute in.zarr out.zarr --cluster slurm --walltime soon", "wall time"),
        ("impute in.zarr out.zarr --scheduler nonsense://127.0.0.1:1", "Cannot use the scheduler"),
        ("impute in.zarr out.zarr --resume --no-checkpoint", "needs checkpoints"),
        ("impute in.zarr out.zarr --samples-in columns --method misspa", "more samples than features"),
        ("impute in.zarr out.zarr --memory-limit 300MiB", "needs about"),
        ("apply in.zarr in.csv out.csv", "not a saved model"),
    ],
)
def test_a_mistake_gives_one_message_and_changes_nothing(line, cause, capsys):
    before = Location.of(".").files(), os.listdir()
    assert run(line, "--quiet") == 1
    shown = capsys.readouterr().err
    assert cause in shown and shown.startswith("misspa: error: ") and shown.count("\n") == 1
    assert (Location.of(".").files(), os.listdir()) == before


@pytest.mark.parametrize(
    ("shape", "chunks", "shards", "regrouped"),
    [
        ((1500, 6), (1, 6), None, True),
        ((20, 1500), (20, 1), None, True),
        ((400_000, 6), (400_000, 1), None, True),
        ((400_000, 6), (400_000, 6), None, True),
        ((400_000, 6), (7_001, 5), (21_003, 10), False),
    ],
    ids=["one row", "one short column", "one long column", "one huge", "shards out of line"],
)
def test_any_chunking_gives_the_same_values(shape, chunks, shards, regrouped, cluster, capsys):
    values = low_rank(*shape)[1]
    zarr.create_array("odd.zarr", data=values, chunks=chunks, shards=shards)
    flags = "--method lasso --penalty 0.1"
    assert run(f"impute odd.zarr out.zarr {flags} --scheduler", cluster.scheduler_address) == 0
    assert ("working copy" in capsys.readouterr().err) == regrouped
    expected = misspa_dask.impute(values, method="lasso", penalty=0.1)
    np.testing.assert_allclose(zarr.open_array("out.zarr"), expected, atol=1e-7)
    assert not os.path.exists("out.zarr.misspa-partial")


def test_a_chunk_too_large_for_a_worker_is_refused_with_both_sizes(capsys):
    zarr.create_array("huge.zarr", shape=(2**22, 128), chunks=(2**22, 128), dtype="f4")
    assert run("impute huge.zarr out.zarr --workers 2 --memory-limit 1GiB") == 1
    shown = capsys.readouterr().err
    assert "needs 8.25 GiB" in shown and "has 1.00 GiB" in shown and "Starting" not in shown


def test_a_bad_chunk_on_a_worker_is_named_and_leaves_no_output(cluster):
    Path("in.zarr/c/1/0").write_bytes(b"garbage")
    done = misspa("impute", "in.zarr", "out.zarr", "--scheduler", cluster.scheduler_address)
    assert done.returncode == 1 and "chunk c/1/0 of" in done.stderr and "Traceback" not in done.stderr
    assert sorted(os.listdir()) == ["in.csv", "in.zarr"]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_job_runs_from_and_to_s3_and_shows_no_credential(bucket, cluster, zarr_format, capfd, caplog):
    storage = dict(bucket.options)
    dataset = xr.Dataset({"x": (("s", "f"), VALUES), "age": ("s", np.arange(120))})
    save(dataset, f"{bucket.url}/in.zarr", storage_options=storage, zarr_format=zarr_format)
    flags = [f"--storage-option={key}={value}" for key, value in storage.items()]
    flags += ["--scheduler", cluster.scheduler_address]
    assert run(f"impute {bucket}/in.zarr {bucket}/out.zarr --save-model {bucket}/model", *flags) == 0
    assert run(f"apply {bucket}/model {bucket}/in.zarr again.zarr", *flags) == 0
    out = xr.open_zarr(f"{bucket}/out.zarr", storage_options=storage).load()
    np.testing.assert_allclose(out.x, misspa_dask.impute(VALUES), atol=1e-8)
    np.testing.assert_allclose(filled("again.zarr"), out.x, atol=1e-12)
    xr.testing.assert_equal(out.age, dataset.age)
    assert bucket.children() == ["in.zarr", "model", "out.zarr"]

    (bucket / "in.zarr" / ("x/0.0" if zarr_format == 2 else "x/c/0/0")).write(b"garbage")
    assert run(f"impute {bucket}/in.zarr {bucket}/broken.zarr", *flags) == 1
    assert run(f"impute {bucket}-absent/in.zarr out.zarr", *flags) == 1
    seen = "".join(capfd.readouterr()) + caplog.text
    seen += str([(bucket / name).read() for name in bucket.files()])
    assert "cannot be read" in seen and storage["key"] not in seen and storage["secret"] not in seen
