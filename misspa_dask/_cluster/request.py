"""What to ask of a batch system: the user's flags, over Dask's own `jobqueue.yaml`."""

import math
import re
import shlex
import signal
import sys
from dataclasses import dataclass
from functools import cache
from typing import Any

import dask
from dask.utils import format_bytes, parse_bytes, parse_timedelta

from misspa_dask._cluster.local import ALLOCATOR
from misspa_dask._errors import MisspaError

SYSTEMS = ("slurm", "pbs", "sge", "lsf")
QUEUE_TIMEOUT = 3600.0
_MEMORY_A_CORE = 4 * 2**30
_SHORTEST_WALLTIME = 20
# The unit of each field of a wall time, by the number of fields.
_WALLTIME_UNITS = {
    "slurm": {1: (60,), 2: (60, 1), 3: (3600, 60, 1)},
    "pbs": {1: (1,), 2: (60, 1), 3: (3600, 60, 1)},
    "sge": {1: (1,), 3: (3600, 60, 1)},
    "lsf": {1: (60,), 2: (3600, 60)},
}
# The keys of the configuration that take the place of a flag in the job script.
_OVERRIDES = {
    "slurm": {"cores": "job-cpu", "memory": "job-mem"},
    "pbs": {"cores": "resource-spec", "memory": "resource-spec"},
    "lsf": {"cores": "ncpus", "memory": "mem"},
}


@cache
def _import_jobqueue() -> None:
    """The import adds the defaults to Dask's configuration. It also makes Ctrl-C exit with status 0."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue  # noqa: F401
    except ImportError:
        raise MisspaError("--cluster needs dask-jobqueue. Install the extra `hpc`.") from None
    if signal.getsignal(signal.SIGINT) is not on_interrupt:
        signal.signal(signal.SIGINT, on_interrupt)


@dataclass(frozen=True)
class BatchRequest:
    system: str
    jobs: int = 2
    cores: int | None = None
    memory: int | None = None
    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    interface: str | None = None
    tls: bool = True
    queue_timeout: float = QUEUE_TIMEOUT

    def configured(self, key: str) -> Any:
        _import_jobqueue()
        # A user's `with dask.config.set(...)` round that import takes the defaults away when it ends.
        for defaults in (one for one in dask.config.defaults if "jobqueue" in one):
            dask.config.update(dask.config.config, defaults, priority="old")
        return dask.config.get(f"jobqueue.{self.system}.{key}", None)

    @property
    def python(self) -> str:
        """For the job's shell. dask-jobqueue quotes nothing, and a configured one may be several words."""
        return self.configured("python") or shlex.quote(sys.executable)

    def size(self) -> tuple[int, int, int]:
        """The cores, the worker processes and the bytes of one job."""
        cores = self.cores or self.configured("cores") or 1
        # A configured number of processes belongs to the configured number of cores.
        processes = (None if self.cores else self.configured("processes")) or cores
        memory = self.memory or parse_bytes(self.configured("memory") or cores * _MEMORY_A_CORE)
        return cores, min(processes, cores), memory

    def unrequested(self) -> list[str]:
        """A warning for each size that the workers will use, but that the job script may not ask for."""
        if self.system == "sge":
            return self._unrequested_of_grid_engine()
        return [
            f"--{size} sizes the workers, but the job asks for {self.configured(key)}, the value of "
            f"jobqueue.{self.system}.{key} in Dask's configuration. Make sure that they agree."
            for size, key in _OVERRIDES[self.system].items()
            if getattr(self, size) and self.configured(key)
        ]

    def _unrequested_of_grid_engine(self) -> list[str]:
        """Each site has its own names for slots and memory, so only the configuration can ask for them."""
        cores, _, memory = self.size()
        directives = " ".join(self.configured("job-extra-directives") or self.configured("job-extra") or ())
        slots = int(found[1]) if (found := re.search(r"-pe\s+\S+\s+(\d+)", directives)) else 1
        asks_for_memory = self.configured("resource-spec") or re.search(r"(^|\s)-l\s", directives)
        warnings = []
        if slots != cores:
            warnings.append(
                f"Grid Engine is asked for {slots} of its slots a job, while --cores is {cores}. Put "
                f"`-pe smp {cores}`, with your site's name for smp, in jobqueue.sge.job-extra-directives."
            )
        if self.memory or not asks_for_memory:
            warnings.append(
                f"A job's workers may use {format_bytes(memory)}, but --memory does not reach Grid Engine. "
                "Make sure that jobqueue.sge.resource-spec asks for it, with your site's form of "
                f"`h_vmem={math.ceil(memory / cores / 2**20)}M` for each slot."
            )
        return warnings

    def job_options(self) -> dict[str, Any]:
        """The arguments of dask-jobqueue's job class; None leaves one to the configuration."""
        cores, processes, memory = self.size()
        walltime, seconds = parse_walltime(self.system, self.walltime or self.configured("walltime"))
        extra = list(self.configured("worker-extra-args") or ())
        given = {str(word).split("=")[0].split()[0] for word in extra}
        if "--dashboard-address" not in given:
            extra += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        if "--lifetime" not in given and seconds is not None:
            # The margin covers starting Python and handing results over; the stagger keeps the workers
            # from all leaving at once.
            margin = min(600.0, seconds / 4)
            extra += ["--lifetime", f"{seconds - margin:.0f}s", "--lifetime-stagger", f"{margin / 3:.0f}s"]
        # Before the user's own lines, which can therefore change them.
        exports = [f"export {name}={size}" for name, size in ALLOCATOR.items()]
        prologue = self.configured("job-script-prologue") or self.configured("env-extra") or ()
        return {
            "job_script_prologue": [*exports, *prologue],
            "cores": cores,
            "processes": processes,
            "memory": f"{memory}B",
            "queue": self.queue,
            "account" if self.system in ("slurm", "pbs") else "project": self.account,
            "walltime": walltime,
            "worker_extra_args": extra,
        }


def parse_walltime(system: str, walltime: str | int | None) -> tuple[str | None, int | None]:
    """Take `2h`, or the system's own notation. Return the latter, and the seconds."""
    text = "" if walltime is None else str(walltime).strip()
    if text.lower() in ("", "0", "unlimited", "infinite"):
        return text or None, None
    if re.fullmatch(r"[\d.]+ ?(s|m|h|d|(second|minute|hour|day)s?)", text) and text.count(".") < 2:
        seconds = math.ceil(parse_timedelta(text))
        minutes = math.ceil(seconds / 60)
        clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        text = f"{minutes // 60:02}:{minutes % 60:02}" if system == "lsf" else clock
    else:
        match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
        fields = match[2].split(":") if match else []
        units = _WALLTIME_UNITS[system].get(len(fields))
        if not match or not units or (match[1] and system != "slurm"):
            raise MisspaError(
                f"The wall time {text!r} is not one that {system} knows. Write it as 90m or 2h."
            )
        units = (3600, 60, 1) if match[1] else units
        seconds = 86400 * int(match[1] or 0) + sum(
            int(f) * unit for f, unit in zip(fields, units, strict=False)
        )
    if seconds < _SHORTEST_WALLTIME:
        raise MisspaError(f"The wall time {text} is {seconds} s, too short to start a worker. Try 30m.")
    return text, seconds
