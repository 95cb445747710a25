"""The workers that a job will run on."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import dask.config
import psutil
from dask.system import CPU_COUNT

from misspa_dask._execution.threads import blas_threads

if TYPE_CHECKING:
    from distributed import Client

_SERIAL = ("sync", "synchronous", "single-threaded")
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Resources:
    workers: int
    threads: int
    """For each worker."""
    memory: int
    """Bytes, for each worker."""
    in_process: bool = False


_expected: ContextVar[Resources | None] = ContextVar("resources", default=None)


@contextmanager
def planning_for(resources: Resources | None) -> Iterator[None]:
    """Plan for these workers, although some of them may still be in a queue."""
    token = _expected.set(resources)
    try:
        yield
    finally:
        _expected.reset(token)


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


def this_process() -> Resources:
    """As many threads as BLAS has been allowed, so that OMP_NUM_THREADS and its like hold here too."""
    memory = psutil.virtual_memory().total
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            memory = min(memory, int(limit))
    serial = dask.config.get("scheduler", None) in _SERIAL
    threads = 1 if serial else dask.config.get("num_workers", None) or min(CPU_COUNT, blas_threads())
    return Resources(1, threads, memory, in_process=True)


def current() -> Resources:
    if (expected := _expected.get()) is not None:
        return expected
    client = active_client()
    if client is None:
        return this_process()
    # An adaptive cluster starts workers only for work, so it is given some.
    while not (workers := list(client.scheduler_info(n_workers=-1)["workers"].values())):
        client.submit(int, pure=False).result()
    memory = min(worker["memory_limit"] or this_process().memory for worker in workers)
    return Resources(len(workers), max(worker["nthreads"] for worker in workers), memory)
