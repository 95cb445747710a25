"""Worker jobs on a real Slurm. All are in one file, so that they never share it with one another."""

import logging
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time

import dask
import psutil
import pytest

from docs import running
from misspa_dask import start_cluster
from misspa_dask._cluster.batch import batch_cluster
from misspa_dask._cluster.jobs import BatchSystem
from misspa_dask._cluster.request import BatchRequest
from misspa_dask._errors import MisspaError
from tests.support.processes import DEPLOY, MISSPA, Running, misspa, queued_jobs, wait_until


@pytest.fixture(autouse=True)
def leaves_nothing_behind(slurm, tmp_path):
    yield
    assert queued_jobs() == []
    assert not list(tmp_path.glob(".misspa-jobs-*"))


def worker_names(client):
    return {worker["name"] for worker in client.scheduler_info(n_workers=-1)["workers"].values()}


def test_workers_use_tls_and_retire_before_their_wall_time_and_are_replaced():
    with batch_cluster(BatchRequest("slurm", jobs=1, cores=2, walltime="20s")) as client:
        client.wait_for_workers(2)
        (first,) = queued_jobs()
        addresses = [client.scheduler.address, *client.nthreads()]
        assert all(address.startswith("tls://127.0.0.1:") for address in addresses)
        for pid in client.run(lambda: psutil.Process().pid).values():
            listening = [c.laddr.ip for c in psutil.Process(pid).net_connections() if c.status == "LISTEN"]
            assert set(listening) == {"127.0.0.1"}
            assert psutil.Process(pid).environ()["MALLOC_TRIM_THRESHOLD_"] == str(64 * 2**20)
        wait_until(lambda: "job1-0" in worker_names(client))
        assert client.submit(abs, -2).result() == 2
        state = ["squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={first}"]
        assert subprocess.check_output(state, text=True).strip() == "COMPLETED"


def test_a_client_without_the_certificate_is_turned_away():
    from distributed import Client

    with batch_cluster(BatchRequest("slurm", jobs=1)) as client, pytest.raises(OSError):
        Client(client.scheduler.address.replace("tls", "tcp"), timeout=1)


def test_a_rejected_job_shows_the_reason_that_slurm_gave():
    request = BatchRequest("slurm", queue="nonesuch")
    with pytest.raises(MisspaError, match="invalid partition specified: nonesuch"), batch_cluster(request):
        pass


def test_the_wait_in_the_queue_is_shown_and_ends(caplog):
    request = BatchRequest("slurm", queue="closed", queue_timeout=3)
    caplog.set_level(logging.INFO, "misspa_dask")
    with pytest.raises(MisspaError, match="No worker came in 3 s"), batch_cluster(request):
        pass
    assert "Waiting for a worker: 2 jobs in the queue" in caplog.text


def test_jobs_that_die_at_once_are_not_submitted_for_ever():
    with (
        dask.config.set({"jobqueue.slurm.python": "/no/such/python"}),
        pytest.raises(MisspaError, match=r"(?s)3 jobs in a row.*/no/such/python: No such file"),
        batch_cluster(BatchRequest("slurm", jobs=1)),
    ):
        pass


def test_a_wait_for_work_ends_when_no_replacement_comes():
    def drain(state):
        subprocess.run(["scontrol", "update", "PartitionName=main", f"State={state}"], check=True)

    try:
        with (
            pytest.raises(MisspaError, match="No worker came"),
            batch_cluster(request := BatchRequest("slurm", jobs=1)) as client,
        ):
            object.__setattr__(request, "queue_timeout", 2)
            drain("DOWN")
            task = client.submit(time.sleep, 600)
            subprocess.run(["scancel", *queued_jobs()], check=True)
            task.result()
    finally:
        drain("UP")


def test_the_command_gives_the_result_of_one_process(wide, tmp_path):
    run = misspa("impute", wide.store, "out.zarr", *wide.flags, "--cluster", "slurm", "--memory", "1GiB")
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("Submitted slurm job") == 2
    wide.check(tmp_path / "out.zarr")


def test_the_guide_runs(tmp_path):
    running.run(DEPLOY.parent / "docs/guides/slurm.md", "--interface", "lo")
    assert (tmp_path / "slurm.png").exists()


def test_a_job_cancelled_midway_is_replaced_and_changes_nothing(tall, tmp_path):
    with Running("impute", tall.store, "out.zarr", "--cluster", "slurm", "--jobs", 1) as run:
        run.until(lambda: list(tmp_path.glob("out.zarr.misspa-partial/checkpoint/steps/*/cycle-1/*.npz")))
        run.send_signal(signal.SIGSTOP)  # so that the job cannot finish first
        subprocess.run(["scancel", *queued_jobs()], check=True)
        run.send_signal(signal.SIGCONT)
        assert run.wait() == 0, run.log
        assert "has ended, and is replaced" in run.log and "Traceback" not in run.log
    tall.check(tmp_path / "out.zarr")


@pytest.mark.parametrize(("stop", "queue"), [(signal.SIGINT, "main"), (signal.SIGTERM, "closed")])
def test_running_and_queued_jobs_are_cancelled_on_a_signal(tall, stop, queue):
    with Running("impute", tall.store, "out.zarr", "--cluster", "slurm", "--queue", queue) as run:
        run.until(lambda: ("survey" if queue == "main" else "Waiting for a worker") in run.log)
        assert len(queued_jobs()) == 2
        os.killpg(run.pid, stop)
        assert run.wait() == 128 + stop, run.log
        assert "--resume" in run.log and "Traceback" not in run.log


def test_jobs_are_cancelled_on_an_error(tmp_path):
    (tmp_path / "in.csv").write_text("a,b\n1,2\n3,inf\n4,\n")
    run = misspa("impute", "in.csv", "out.csv", "--cluster", "slurm", "--jobs", 1)
    assert run.returncode == 1 and "Submitted" in run.stderr and "Traceback" not in run.stderr


def test_the_driver_runs_under_sbatch_and_queues_itself_again_before_its_wall_time(
    tall, tmp_path, monkeypatch
):
    def slurm_says(*words):
        return subprocess.check_output(words, text=True).strip()

    def state():
        return slurm_says("squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={job}")

    monkeypatch.setenv("MISSPA", " ".join(MISSPA))
    job = slurm_says("sbatch", "--parsable", DEPLOY / "driver.sbatch", tall.store, "out.zarr", "--jobs", "1")
    wait_until(lambda: list(tmp_path.glob("out.zarr.misspa-partial/checkpoint/steps/survey.npz")))
    slurm_says("scancel", "--batch", "--signal=USR1", job)
    wait_until(lambda: state() == "PENDING")
    wait_until(lambda: state() in ("COMPLETED", "FAILED"))
    log = (tmp_path / f"misspa-{job}.log").read_text()
    assert state() == "COMPLETED" and "Going on from the checkpoint" in log, log
    tall.check(tmp_path / "out.zarr")


def test_a_working_folder_may_have_any_name(tmp_path, monkeypatch):
    (folder := tmp_path / "My Study (2) it's #1, 50%j $HOME").mkdir()
    monkeypatch.chdir(folder)
    with start_cluster("slurm", jobs=1, memory="1GiB") as client:
        assert client.submit(abs, -2).result() == 2
        assert list(folder.glob(".misspa-jobs-*/*.err"))
    assert not list(folder.iterdir())


def test_the_users_filters_hide_no_job_from_listing_or_cancelling(tmp_path, monkeypatch):
    system = BatchSystem(BatchRequest("slurm", queue="closed"), str(tmp_path))
    job = system.submit("tcp://127.0.0.1:1", "job0")
    with monkeypatch.context() as patch:
        patch.setenv("SQUEUE_STATES", "RUNNING")
        patch.setenv("SCANCEL_STATE", "RUNNING")
        listed = system.listed()
        system.cancel([job])
    assert job in listed and job not in queued_jobs()


def test_a_driver_inside_a_job_plans_for_the_memory_of_that_job(tmp_path):
    code = "from misspa_dask._execution.resources import this_process; print(this_process().memory)"
    command = shlex.join([sys.executable, "-c", code])
    subprocess.run(["sbatch", "--wait", "--mem=700M", "--output=seen", "--wrap", command], check=True)
    assert int((tmp_path / "seen").read_text()) == 700 * 2**20


def test_the_example_script_is_killed_and_goes_on_to_the_same_result(tall, tmp_path):
    script = [sys.executable, DEPLOY.parent / "examples/slurm.py"]
    steps = tmp_path / "out.zarr.misspa-partial/checkpoint/steps"
    with Running(tall.store, "out.zarr", "lo", command=script) as run:
        run.until(lambda: list(steps.glob("**/cycle-1/*.npz")))
        run.kill()
        assert run.wait() == -signal.SIGKILL
    assert not (tmp_path / "out.zarr").exists()
    surveyed = (steps / "survey.npz").stat().st_mtime_ns
    subprocess.run(["scancel", *queued_jobs()], check=True)  # they would wait a minute for their driver
    shutil.rmtree(*tmp_path.glob(".misspa-jobs-*"))

    with Running(tall.store, "out.zarr", "lo", command=script) as run:
        run.until(lambda: list(steps.glob("begun-*")))
        assert (steps / "survey.npz").stat().st_mtime_ns == surveyed
        assert run.wait() == 0, run.log
        assert "Going on from the checkpoint" in run.log and "Error on held-out cells: 0." in run.log
    tall.check(tmp_path / "out.zarr")


def test_a_script_that_is_told_to_stop_cancels_its_jobs(tall):
    code = "import misspa_dask, sys; misspa_dask.impute_file(*sys.argv[1:], cluster='slurm', queue='closed')"
    with Running(code, tall.store, "out.zarr", command=[sys.executable, "-c"]) as run:
        run.until(lambda: len(queued_jobs()) == 2)
        run.terminate()
        assert run.wait() == 128 + signal.SIGTERM, run.log
