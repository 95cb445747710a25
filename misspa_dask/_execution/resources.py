"""The workers that a job will run on."""

import os
import sys
from contextlib import suppress
from dataclasses import astuple, dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import dask.config
import psutil
from dask.system import CPU_COUNT

from misspa_dask._execution.threads import blas_threads

if TYPE_CHECKING:
    from distributed import Client

IDLE_WORKER = 280 * 2**20
USABLE_SHARE = 0.8
"""A Dask worker pauses at this share of its limit."""
_SERIAL = ("sync", "synchronous", "single-threaded")
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_ANNOUNCED = "misspa-workers"


@dataclass(frozen=True)
class Resources:
    workers: int
    threads: int
    """The threads of each worker."""
    memory: int
    """Bytes, for each worker."""
    in_process: bool = False


def active_client() -> "Client | None":
    """None inside a task too, which would otherwise wait on its own cluster."""
    if "distributed" not in sys.modules or dask.config.get("scheduler", None) in (*_SERIAL, "threads"):
        return None
    from distributed import default_client
    from distributed.utils import thread_state

    try:
        return None if hasattr(thread_state, "key") else default_client()
    except ValueError:
        return None


def memory_limit() -> int:
    """The bytes that this process may use: the machine's, or fewer in a batch job or a container."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits(_CGROUPS, _OWN_CGROUPS), _slurm_allocation()]
    with suppress(ImportError):
        import resource

        # Linux does not enforce this one, but batch systems set it to the job's memory.
        limits += resource.getrlimit(resource.RLIMIT_RSS)
    return min(limit for limit in limits if limit > 0)


def _slurm_allocation() -> int:
    """What the job around this process asked for, which not every site enforces; 0 if there is none."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))


@cache
def _cgroup_limits(root: Path, own_groups: Path) -> list[int]:
    """The memory limits of this process's control group and all above it, in either version of cgroups.

    They are read once, since a small fit would spend a tenth of its time on these files.
    """
    places, limits = {"": "/", "memory": "/"}, []
    with suppress(OSError, ValueError):
        for line in own_groups.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            places.update((name, place) for name in controllers.split(",") if name in places)
    for controller, file in ("", "memory.max"), ("", "memory.high"), ("memory", "memory.limit_in_bytes"):
        own = Path(os.path.normpath(places[controller]).lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((root / controller / group / file).read_text()))
    return limits


def this_process() -> Resources:
    """As many threads as BLAS has been allowed, so that OMP_NUM_THREADS and its like hold here too."""
    serial = dask.config.get("scheduler", None) in _SERIAL
    threads = 1 if serial else dask.config.get("num_workers", None) or min(CPU_COUNT, blas_threads())
    return Resources(1, threads, memory_limit(), in_process=True)


def announce(client: "Client", resources: Resources) -> None:
    """Tell all who use this cluster to plan for these workers, although some may still be in a queue."""
    client.set_metadata(_ANNOUNCED, astuple(resources))


def current() -> Resources:
    """The workers of the active client, or else this process."""
    client = active_client()
    if client is None:
        return this_process()
    if announced := client.get_metadata(_ANNOUNCED, None):
        return Resources(*announced)
    # An adaptive cluster starts workers only for work, so it is given some.
    while not (workers := list(client.scheduler_info(n_workers=-1)["workers"].values())):
        client.submit(int, pure=False).result()
    return tightest([(worker["nthreads"], worker["memory_limit"] or memory_limit()) for worker in workers])


def tightest(workers: list[tuple[int, int]]) -> Resources:
    """Of workers given as threads and bytes, the one with the least room for a task stands for all."""
    threads, memory = min(workers, key=lambda worker: room_for_tasks(worker[1]) / worker[0])
    return Resources(len(workers), threads, memory)


def room_for_tasks(memory: int) -> int:
    """The bytes of a worker's limit that its tasks can share."""
    return int(memory * USABLE_SHARE) - IDLE_WORKER
