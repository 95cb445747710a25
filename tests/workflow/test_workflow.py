"""The public functions from file to file."""

import gc
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import get_task_stream

import misspa_dask
from misspa_dask import MissPA, MisspaError, MisspaWarning, apply_file, impute_file, open_file
from misspa_dask._cli import impute as impute_command
from misspa_dask._cli.main import build_parser, main
from misspa_dask._data.tables import scratch
from misspa_dask._estimators.settings import identifying_settings
from misspa_dask._workflow.run import FileRun
from tests.support.cases import low_rank, save

VALUES = low_rank(60, 4)[1]
TABLE = pd.DataFrame(VALUES, [f"s{row}" for row in range(60)], list("abcd")).assign(g=["x", "y"] * 30)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.rename_axis("sample").to_csv("in.csv")


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 3, "waves": 2, "missing_value": -999, "exclude": "d", "min_value": {"a": 0}},
        {"random_state": 3, "n_waves": 2, "missing_values": [-999], "exclude": ["d"], "min_value": {"a": 0}},
    ],
    ids=["the flags' words", "the estimator's words"],
)
def test_the_function_writes_what_the_command_writes(options, capsys):
    TABLE.fillna(-999).rename_axis("sample").to_csv("in.csv")
    flags = "--method misspa --seed 3 --waves 2 --missing-value -999 --exclude d --min-value a=0 --groups g"
    assert main(f"impute in.csv command.csv {flags} --mask --draws 1 -q".split()) == 0
    summary = impute_file(
        Path("in.csv"), Path("out.csv"), "misspa", groups="g", mask=True, draws=1, **options
    )
    assert summary["outputs"] == ["out.csv", "out.mask.csv", "out.draw-1.csv"]
    for name in summary["outputs"]:
        assert Path(name).read_bytes() == Path(name.replace("out", "command")).read_bytes()
    assert (summary["missing"], summary["features"]) == (np.isnan(VALUES[:, :3]).sum(), 3)
    assert json.loads(json.dumps(summary)) == summary
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("command", ["impute", "apply", "inspect", "evaluate", "convert"])
def test_every_flag_is_a_keyword_of_its_function(command):
    paths = {"apply": ["m", "absent.csv", "o.csv"], "inspect": ["absent.csv"], "evaluate": ["absent.csv"]}
    args = vars(build_parser([command]).parse_args([command, *paths.get(command, ["absent.csv", "o.csv"])]))
    MissPA().fit(VALUES).save("m")
    for name in args.keys() - {"command", "run", "quiet", "json", "source", "destination", "model", "method"}:
        given = {key: args[key] for key in ("source", "destination", "model") if key in args}
        with pytest.raises(MisspaError, match=r"does not exist|does not apply to --method"):
            getattr(misspa_dask, f"{command}_file")(**given, **{name: None})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"overwrit": True}, "no option 'overwrit'. Did you mean overwrite"),
        ({"ridge": 1}, "--ridge does not apply to --method auto"),
        ({"method": "misspa", "genotypes": True}, "--genotypes does not apply to --method misspa"),
        ({"seed": 1, "random_state": 2}, "both of its names"),
        ({"add_indicator": True}, "mask=True"),
        ({"samples_in": "cols"}, "rows or columns"),
        ({"separator": "ab"}, "cannot separate"),
        ({"draws": -1}, "whole number"),
        ({"workers": 0}, "at least 1"),
        ({"memory_limit": "lots"}, "such as 4GiB"),
        ({"cluster": "condor"}, "slurm, pbs"),
        ({"progress": True}, "must be a function"),
        ({"report": "report.pdf"}, "html"),
        ({"source": VALUES}, "For data in memory"),
    ],
)
def test_a_bad_option_is_refused_before_anything_is_written(options, cause):
    with pytest.raises(MisspaError, match=cause):
        impute_file(**{"source": "in.csv", "destination": "out.csv", **options})
    assert os.listdir() == ["in.csv"]


def test_a_malformed_value_keeps_the_status_of_a_malformed_command():
    assert main(["impute", "in.csv", "out.csv", "--memory-limit", "lots"]) == 2


def test_a_saved_model_fills_a_file_as_it_fills_the_table():
    estimator = MissPA(ridge=0.1)
    impute_file("in.csv", "out.csv", estimator, save_model=Path("model"))
    assert not hasattr(estimator, "mean_")
    assert apply_file("model", "in.csv", "again.parquet")["outputs"] == ["again.parquet"]
    np.testing.assert_allclose(
        pd.read_parquet("again.parquet")[list("abcd")], estimator.fit_transform(VALUES)
    )


def test_the_plan_comes_without_any_work():
    planned = impute_file("in.csv", "out.csv", dry_run=True, workers=3, memory_limit="1GiB")
    assert (planned["plan"]["workers"], planned["plan"]["worker_memory"]) == (3, 2**30)
    assert "60 samples x 4 features" in planned["description"]
    assert misspa_dask.inspect_file("in.csv", workers=3, memory_limit=2**30)["plan"] == planned["plan"]
    assert os.listdir() == ["in.csv"]


def test_a_finished_job_gives_back_what_it_recorded():
    first, again = (impute_file("in.csv", "out.zarr", "misspa", resume=True) for _ in range(2))
    assert (first["already_finished"], again["already_finished"]) == (False, True)
    for key in ("method", "settings", "choices", "held_out_error"):
        assert again[key] == first[key]


@pytest.mark.parametrize(
    ("line", "digest"),
    [
        ("impute in.csv out.csv", "95dcf24c9e6bb2b2"),
        (
            "impute in.csv out.csv --method lasso --penalty 0.1 --seed 2 --max-predictors all --groups g "
            "--missing-value -999 --min-value a=0 --mask --draws 2",
            "93aa1809b78f6d75",
        ),
        (
            "impute in.csv out.csv --method misspa --ridge 0.5 --waves 2 --max-value 9 --separator comma "
            "--header 1 --decimal point --samples-in rows --exclude c --standard-error",
            "62226466b64f73b1",
        ),
        ("apply m in.csv out.csv", "08b782537c2d9dae"),
    ],
)
def test_a_command_has_the_identity_that_format_1_gave_it(line, digest, monkeypatch):
    """The digests are those that the first release wrote for the same lines. They must never change."""

    def identity(*more):
        assert main([*line.split(), "--overwrite", *more]) == 130
        return json.loads(Path("out.csv.misspa-partial/checkpoint/job.json").read_text())["identity"][
            "options"
        ]

    MissPA().fit(VALUES).save("m")
    monkeypatch.setattr(FileRun, "_open", interrupt)
    assert identity().startswith(digest)
    assert not identity("--read-limits").startswith(digest)


def test_a_later_argument_identifies_a_fit_only_if_it_is_set():
    class Later(MissPA):
        __module__ = MissPA.__module__

        def __init__(self, *, ridge=0.0, novelty="off"):
            self.ridge, self.novelty = ridge, novelty

    assert identifying_settings(Later()) == {"ridge": 0.0}
    assert identifying_settings(Later(novelty="on")) == {"ridge": 0.0, "novelty": "on"}


def test_the_range_over_windows_is_printed_only_where_there_are_several():
    summary = {
        "held_out_error": 0.5,
        "mean_fill_error": 1,
        "windows": {"count": 12, "held_out_error": [0.3, 0.9]},
    }
    assert "0.500 (from 0.300 to 0.900 in 12 windows)" in impute_command._held_out(summary)
    summary["windows"] = {"count": 1, "held_out_error": [0.5, 0.5]}
    assert "window" not in impute_command._held_out(summary)


@pytest.mark.parametrize("name", ["in.csv", "in.parquet", "in.xlsx", "in.zarr", "in.nc"])
def test_any_format_opens_lazily_with_its_labels_and_fills_alike(name):
    if name != "in.csv":
        misspa_dask.convert_file("in.csv", name)
    with open_file(name) as opened:
        assert opened.dims == ("sample", "feature") and opened.chunks is not None
        np.testing.assert_allclose(opened, VALUES, rtol=1e-15)
        assert (list(opened["sample"]), list(opened.feature)) == (list(TABLE.index), list("abcd"))
        filled = misspa_dask.impute(opened, "misspa", groups="g")
        np.testing.assert_allclose(filled, misspa_dask.impute(TABLE, "misspa", groups="g")[list("abcd")])


def test_named_dimensions_are_kept_with_the_samples_first():
    cube = VALUES.T.reshape(2, 2, 60)
    dims = ("y", "x", "time")
    dataset = xr.Dataset(
        {"a": (dims, cube), "b": (dims, -cube), "site": ("time", [1, 2] * 30)}, {"x": [5, 6]}
    )
    save(dataset, "in.zarr")
    opened = open_file("in.zarr", sample_dim="time")
    xr.testing.assert_equal(opened, dataset.set_coords("site").transpose("time", ...))
    xr.testing.assert_equal(open_file("in.zarr", sample_dim="time", var="b"), opened.b)


def test_a_working_copy_outlives_the_object_and_ends_with_close(monkeypatch):
    monkeypatch.setattr(scratch, "IN_MEMORY_BYTES", 100)
    os.mkdir("room")
    with open_file("in.csv", scratch="room"):
        assert os.listdir("room")
    assert not os.listdir("room")
    doubled = 2 * open_file("in.csv", scratch="room")
    gc.collect()
    np.testing.assert_array_equal(doubled, 2 * VALUES)


@pytest.mark.parametrize("store", [np.asarray, lambda cube: zarr.create_array("cube.zarr", data=cube)])
def test_columns_of_a_cube_get_a_warning_that_names_the_axis(store):
    cube = store(np.random.default_rng(0).normal(size=(60, 4, 3)))
    with pytest.warns(MisspaWarning, match="4 samples are taken to lie along axis 1"):
        MissPA(ridge=1, sample_dim="columns").fit(cube)


def test_a_script_without_a_guard_can_start_workers():
    lines = [
        "import misspa_dask",
        "print('started')",
        "misspa_dask.impute_file('in.csv', 'out.csv', workers=1)",
    ]
    Path("script.py").write_text("\n".join(lines))
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "started\n"), done.stderr


def test_a_file_is_filled_on_the_active_client(client):
    zarr.create_array("in.zarr", data=VALUES)
    with get_task_stream(client) as stream:
        summary = impute_file("in.zarr", "out.zarr", "misspa")
    assert stream.data and (summary["plan"]["workers"], summary["plan"]["worker_memory"]) == (2, 2**30)
    np.testing.assert_allclose(zarr.open_array("out.zarr"), misspa_dask.impute(VALUES, "misspa"), atol=1e-10)
