"""A cluster of processes on this machine, reachable from nowhere else."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING

import dask

if TYPE_CHECKING:
    from distributed import LocalCluster

LOOPBACK = "127.0.0.1"

CLUSTER_SETTINGS = {
    # Losing a worker counts against every task that it was running, and Dask gives up after three.
    "distributed.scheduler.allowed-failures": 10,
    # Dask drops a worker for good if its restart takes 15 s, as it does from a slow file system.
    "distributed.deploy.lost-worker-timeout": "10 minutes",
    # The sampling profiler and these monitors cost time, and keep a history that nobody reads.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}
# Dask has glibc return freed memory at once, so each batch's arrays would fault in fresh pages.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 64 * 2**20, "MALLOC_MMAP_THRESHOLD_": 16 * 2**20}


@contextmanager
def local_cluster(workers: int, memory_limit: str | int = "auto") -> Iterator["LocalCluster"]:
    """Run single-threaded worker processes, each within `memory_limit`.

    Dask's protocol runs whatever code it is sent. Every address is given, because Dask's HTTP
    servers otherwise listen on all interfaces, and its own look-up probes an outside route.
    """
    from distributed import LocalCluster

    environment = {f"distributed.nanny.pre-spawn-environ.{name}": size for name, size in ALLOCATOR.items()}
    with (
        dask.config.set(CLUSTER_SETTINGS | environment),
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
        cluster.sync(_keep_staffed, cluster, workers)
        yield cluster


@contextmanager
def main_script_hidden() -> Iterator[None]:
    """Keep new worker processes from running the user's script again, as they would to import it.

    They need nothing of it, and a script without a guard on `__name__` would start its job in each.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)  # multiprocessing imports no module of this name
    try:
        yield
    finally:
        main.__spec__ = spec


async def _keep_staffed(cluster: "LocalCluster", workers: int) -> None:
    """A nanny restarts its worker, but gives up if that one dies while starting. Replace such nannies."""
    from distributed import Status
    from tornado.ioloop import PeriodicCallback

    def replace() -> None:
        for name, nanny in list(cluster.workers.items()):
            if nanny.status in (Status.closed, Status.failed):
                del cluster.workers[name]
        if cluster.status == Status.running and len(cluster.workers) < workers:
            cluster.scale(workers)

    # The cluster stops its periodic callbacks when it closes.
    cluster.periodic_callbacks["staffing"] = PeriodicCallback(replace, 1000)
    cluster.periodic_callbacks["staffing"].start()
