"""Worker jobs on a real Slurm. All are in one file, so that they never share it with one another."""

import logging
import subprocess
import time

import dask
import psutil
import pytest

from misspa_dask._errors import MisspaError
from misspa_dask._execution.batch_cluster import batch_cluster
from misspa_dask._execution.batch_request import BatchRequest
from tests.hpc.processes import queued_jobs, wait_until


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
