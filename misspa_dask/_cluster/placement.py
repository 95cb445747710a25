"""Where a job is to run: in this process, on local workers, in batch jobs or on a running cluster."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from dask.system import CPU_COUNT
from dask.utils import parse_bytes, parse_timedelta

from misspa_dask._cluster.request import SYSTEMS, BatchRequest
from misspa_dask._errors import MalformedOption, MisspaError
from misspa_dask._execution.resources import Resources, memory_limit
from misspa_dask._wording import flag

_JOB_SIZE = ("jobs", "cores", "memory")
_BATCH_OPTIONS = (*_JOB_SIZE, "queue", "account", "walltime", "interface")
_SMALLEST_WORKER = 256 * 2**20
_USEFUL_WORKER = 2 * 2**30
_WORKERS_SHARE = 0.8  # of this machine's memory; the driver and the system need the rest


@dataclass
class Placement:
    """The options are checked at once. Sizes become bytes, and the timeout seconds."""

    workers: int | None = None
    memory_limit: Any = None
    scheduler: str | None = None
    cluster: str | None = None
    jobs: int | None = None
    cores: int | None = None
    memory: Any = None
    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    interface: str | None = None
    no_tls: bool = False
    queue_timeout: Any = None

    def __post_init__(self) -> None:
        for parse, names in (
            (_count, ("workers", "jobs", "cores")),
            (_size, ("memory_limit", "memory")),
            (_duration, ("queue_timeout",)),
        ):
            for name in names:
                if getattr(self, name) is not None:
                    setattr(self, name, parse(name, getattr(self, name)))
        if self.cluster is not None and self.cluster not in SYSTEMS:
            raise MalformedOption(f"--cluster must be one of {', '.join(SYSTEMS)}, not {self.cluster!r}.")
        self._check_combination()
        if self.cluster:
            self.request.job_options()  # a bad wall time is refused before any work

    @property
    def request(self) -> BatchRequest:
        names = (*_BATCH_OPTIONS, "queue_timeout")
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return BatchRequest(str(self.cluster), tls=not self.no_tls, **given)

    @property
    def to_start(self) -> Resources | None:
        """The workers that the options ask to be started, if any."""
        if self.cluster:
            cores, processes, memory = self.request.size()
            return Resources(self.request.jobs * processes, cores // processes, memory // processes)
        if self.workers or self.memory_limit:
            return local_resources(self.workers, self.memory_limit)
        return None

    def _check_combination(self) -> None:
        def given(*names: str) -> list[str]:
            return [flag(name) for name in names if getattr(self, name)]

        places = given("scheduler", "cluster") + given("workers", "memory_limit")[:1]
        if len(places) > 1:
            hint = " Batch jobs are sized by --jobs, --cores and --memory." if self.cluster else ""
            raise MisspaError(f"{places[0]} and {places[1]} name different workers. Give one of them.{hint}")
        stray = given(*_BATCH_OPTIONS, "no_tls") + ([] if self.scheduler else given("queue_timeout"))
        if stray and not self.cluster:
            hint = " For this machine, give --workers and --memory-limit." if given(*_JOB_SIZE) else ""
            raise MisspaError(f"{stray[0]} describes batch jobs, so it needs --cluster.{hint}")


def local_resources(workers: int | None = None, memory: int | None = None) -> Resources:
    """Workers on this machine. What is not given follows from its cores and its memory."""
    limit = memory_limit()
    room = int(_WORKERS_SHARE * limit)
    workers = workers or max(1, min(CPU_COUNT, room // (memory or _USEFUL_WORKER)))
    return Resources(workers, 1, min(limit, memory or room // workers))


def _count(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or int(value) < 1:
        raise MalformedOption(f"{flag(name)} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def _size(name: str, value: Any) -> int:
    try:
        size = parse_bytes(value)
    except (ValueError, OverflowError, AttributeError):
        size = 0
    if size < _SMALLEST_WORKER:
        raise MalformedOption(f"{flag(name)} must be a size of at least 256MiB, such as 4GiB, not {value!r}.")
    return size


def _duration(name: str, value: Any) -> float:
    try:
        seconds = float(parse_timedelta(value))
    except (ValueError, KeyError, IndexError, AttributeError):
        seconds = math.nan
    if not seconds > 0:
        raise MalformedOption(f"{flag(name)} must be a duration, such as 90s, 30m or 2h, not {value!r}.")
    return seconds
