"""A cluster of processes on this machine, reachable from nowhere else."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import dask

if TYPE_CHECKING:
    from distributed import LocalCluster

LOOPBACK = "127.0.0.1"

CLUSTER_SETTINGS = {
    # Losing a worker counts against every task that it was running, and Dask gives up after three.
    "distributed.scheduler.allowed-failures": 10,
    # The sampling profiler costs time and keeps a history that nobody reads.
    "distributed.worker.profile.enabled": False,
}


@contextmanager
def local_cluster(workers: int, memory_limit: str | int = "auto") -> Iterator["LocalCluster"]:
    """Run single-threaded worker processes, each within `memory_limit`.

    Dask's protocol runs whatever code it is sent. Every address is given, because Dask's HTTP
    servers otherwise listen on all interfaces, and its own look-up probes an outside route.
    """
    from distributed import LocalCluster

    with (
        dask.config.set(CLUSTER_SETTINGS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            memory_limit=memory_limit,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,
        ) as cluster,
    ):
        yield cluster
