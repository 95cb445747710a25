"""The driver is stopped from outside, and the same command goes on."""

import itertools
import os
import random
import re
import shutil
import signal
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import psutil
import pytest
import xarray as xr
import zarr

from misspa_dask import MissPA, MisspaError, impute_file, load
from misspa_dask._cli.main import main
from misspa_dask._execution.runtime import Runtime
from misspa_dask._storage.location import Location
from misspa_dask._workflow import work_folder
from tests.support.processes import Running, forked, wait_until


def finished_work(output):
    """When each kept step and each output chunk was written."""
    work = {}
    for folder in (Location.of(f"{output}.misspa-partial"), Location.of(output)):
        for name, details in folder.files().items():
            if name.endswith(".npz") and "begun" not in name:
                work[name] = details["mtime"]
            elif "x/c/" in name and not name.endswith(".partial"):
                work[name[name.index("x/c/") :]] = details["mtime"]
    return work


def test_twenty_kills_lose_nothing_and_redo_nothing(tall, wide, cluster, tmp_path):
    chance, kills, log = random.Random(0), Counter(), tmp_path / "log"
    for number, case in enumerate(itertools.cycle([tall, wide])):
        output, known = tmp_path / f"{number}.zarr", {}
        words = [
            "impute",
            case.store,
            output,
            *case.flags,
            "--scheduler",
            cluster.scheduler_address,
            "--resume",
        ]
        while True:
            with forked(log, *words) as run:
                if kills.total() < 20:
                    # The moment is a number of further steps and a delay, so it falls within the work.
                    steps, delay = chance.randrange(5), chance.uniform(0, 0.02)
                    wait_until(lambda: re.search("survey|Going on", log.read_text()) or not run.is_alive())
                    wait_until(
                        lambda: len(finished_work(output).keys() - known) >= steps or not run.is_alive()  # noqa: B023
                    )
                    time.sleep(delay)
                    run.kill()
                run.join()
                assert run.exitcode in (0, -signal.SIGKILL), log.read_text()
            now = finished_work(output)
            assert {name: now[name] for name in now.keys() & known} == {
                name: known[name] for name in now.keys() & known
            }
            known |= now
            if run.exitcode == 0:
                break
            if output.exists():
                case.check(output)
            else:
                kills["writing" if any(name.startswith("x/") for name in now) else "fitting"] += 1
        case.check(output)
        assert not os.path.exists(f"{output}.misspa-partial")
        if kills.total() == 20 and number:
            break
    assert kills["fitting"] and kills["writing"]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_a_checkpoint_and_no_worker(tall, tmp_path, stop):
    output = tmp_path / "out.zarr"
    with Running("impute", tall.store, output, "--workers", 1, "--memory-limit", "1GiB") as run:
        run.until(lambda: any("wave" in name for name in finished_work(output)))
        processes = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
        for process in processes:
            assert {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"} <= {"127.0.0.1"}
        run.send_signal(stop)
        assert run.wait() == (143 if stop == signal.SIGTERM else -9)
        wait_until(lambda: not any(map(alive, processes[1:])))
        assert stop == signal.SIGKILL or ("--resume" in run.log and "Traceback" not in run.log)
    assert not output.exists()
    phases = set()
    impute_file(tall.store, output, resume=True, progress=lambda phase, done, total: phases.add(phase))
    assert phases and "survey" not in phases
    tall.check(output)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


def stopped_at(phase, step=0):
    def stop(name, done, total):
        if phase in name and done >= step:
            raise KeyboardInterrupt

    return stop


def test_a_checkpoint_of_other_input_or_options_is_refused_and_kept(wide, tmp_path, capsys, monkeypatch):
    shutil.copytree(wide.store, tmp_path / "in.zarr")
    words = ["impute", str(tmp_path / "in.zarr"), str(tmp_path / "out.zarr"), *wide.flags, "--quiet"]
    monkeypatch.setattr(work_folder, "LONG_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        impute_file(*words[1:3], **wide.options, progress=stopped_at("tuning", 1))
    kept = finished_work(tmp_path / "out.zarr")

    def refusal(*flags):
        capsys.readouterr()
        assert main([*words, *flags]) == 1
        assert finished_work(tmp_path / "out.zarr") == kept
        return capsys.readouterr().err

    assert "--resume to go on" in refusal()
    assert "other options" in refusal("--resume", "--seed", "1")
    zarr.open_array(tmp_path / "in.zarr/x")[0, 0] = 1
    assert "other input" in refusal("--resume")
    assert main([*words, "--overwrite"]) == 0


def test_resuming_a_finished_job_succeeds_and_another_job_is_refused(wide, capsys):
    output = wide.store.with_name("out.zarr")
    words, before = ["impute", str(wide.store), str(output), *wide.flags, "--resume"], finished_work(output)
    assert main(words) == 0
    assert "already finished" in capsys.readouterr().err
    assert main([*words, "--seed", "5"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert finished_work(output) == before
    assert sorted(os.listdir(output.parent)) == ["in.zarr", "out.zarr"]


def test_further_outputs_and_the_model_go_on_too(wide, cluster, tmp_path):
    words = ["impute", str(wide.store), *wide.flags, "--quiet", "--scheduler", cluster.scheduler_address]
    words += ["--standard-error", "--draws", "2", "--resume"]
    assert main([*words, str(tmp_path / "unbroken.zarr")]) == 0
    words += [str(tmp_path / "out.zarr"), "--save-model", str(tmp_path / "model")]
    options = {**wide.options, "scheduler": cluster.scheduler_address, "save_model": tmp_path / "model"}
    options |= {"standard_error": True, "draws": 2, "resume": True}
    with pytest.raises(KeyboardInterrupt):
        impute_file(wide.store, tmp_path / "out.zarr", **options, progress=stopped_at("windows", 1))
    parts = {
        path.parent.name: path.stat().st_mtime_ns for path in tmp_path.glob("model.*/*/*/*/part-*/.zattrs")
    }
    assert parts and not (tmp_path / "model").exists()
    with pytest.raises(KeyboardInterrupt):
        impute_file(wide.store, tmp_path / "out.zarr", **options, progress=stopped_at("writing", 5))
    assert main(words) == 0
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr"), xr.open_zarr(tmp_path / "unbroken.zarr"))
    assert all(
        (tmp_path / "model/fit-0" / name / ".zattrs").stat().st_mtime_ns == parts[name] for name in parts
    )
    assert load(tmp_path / "model").n_features_in_ == 3000
    assert sorted(os.listdir(tmp_path)) == ["model", "out.zarr", "unbroken.zarr"]


def test_the_python_api_goes_on_from_its_checkpoint(tall, tmp_path):
    data, folder = zarr.open_array(tall.store / "x", mode="r"), tmp_path / "checkpoint"
    with pytest.raises(KeyboardInterrupt):
        MissPA()._learn(data, checkpoint=folder, runtime=Runtime(progress=stopped_at("cycle 2")))
    with pytest.raises(MisspaError, match="other data or options"):
        MissPA(ridge=0.1).fit(data, checkpoint=folder, resume=True)
    phases = set()
    resumed, runtime = MissPA(), Runtime(progress=lambda phase, done, total: phases.add(phase))
    resumed._learn(data, checkpoint=folder, resume=True, runtime=runtime)
    assert "cycle 2" in phases and not phases & {"survey", "cycle 1"}
    np.testing.assert_array_equal(resumed.covariance_, MissPA().fit(data).covariance_)
    assert not folder.exists()
