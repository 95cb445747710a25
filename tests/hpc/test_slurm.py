"""Worker jobs on a real Slurm. All are in one file, so that they never share it with one another."""

import logging
import os
import signal
import subprocess
import sys
import time

import dask
import psutil
import pytest
import zarr

from misspa_dask._cluster.batch import batch_cluster
from misspa_dask._cluster.request import BatchRequest
from misspa_dask._errors import MisspaError
from tests.api.data import correlated, error
from tests.hpc.processes import DEPLOY, MISSPA, Running, misspa, queued_jobs, wait_until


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


def test_the_example_script(tmp_path):
    truth, values = correlated()
    zarr.create_array(tmp_path / "in.zarr", data=values)
    subprocess.run(
        [sys.executable, DEPLOY.parent / "examples/slurm.py", "in.zarr", "out.zarr", "lo"], check=True
    )
    assert error(zarr.open_array(tmp_path / "out.zarr")[:], truth, values) < 0.3
    wait_until(lambda: not queued_jobs())
