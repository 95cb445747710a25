"""The flags that say where a job runs, and the cluster that they start."""

import argparse
import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from misspa_dask._cli.progress import say
from misspa_dask._errors import MisspaError
from misspa_dask._version import __version__

if TYPE_CHECKING:
    from distributed import Client

    from misspa_dask._cluster.request import BatchRequest
    from misspa_dask._execution.resources import Resources

_BATCH_FLAGS = ("jobs", "cores", "memory", "queue", "account", "walltime", "interface", "no_tls")
_QUEUE_TIMEOUT = 3600.0
_SMALLEST_WORKER = 256 * 2**20
_USEFUL_WORKER = 2 * 2**30
_WORKERS_SHARE = 0.8  # of this machine's memory; the driver and the system need the rest


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _size(text: str) -> int:
    from dask.utils import parse_bytes

    try:
        size = parse_bytes(text)
    except (ValueError, OverflowError):
        size = 0
    if size < _SMALLEST_WORKER:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size of at least 256MiB, such as 4GiB")
    return size


def _duration(text: str) -> float:
    from dask.utils import parse_timedelta

    try:
        seconds = float(parse_timedelta(text))
    except (ValueError, KeyError, IndexError):
        seconds = math.nan
    if not seconds > 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a duration, such as 90s, 30m or 2h")
    return seconds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group(
        "where to run", "A large job starts workers on this machine by itself; a small one starts none."
    ).add_argument
    flag("--workers", type=count, metavar="N", help="start this many worker processes on this machine")
    flag("--memory-limit", type=_size, metavar="SIZE", help="the memory of each of them, such as 4GiB")
    flag("--scheduler", metavar="ADDRESS", help="use a Dask cluster that is already running")
    flag("--cluster", choices=("slurm", "pbs", "sge", "lsf"), help="submit the workers as batch jobs")
    flag = parser.add_argument_group(
        "batch jobs", "For --cluster. What is not given here comes from Dask's jobqueue.yaml."
    ).add_argument
    flag("--jobs", type=count, metavar="N", help="the jobs to keep queued or running (default: 2)")
    flag("--cores", type=count, metavar="N", help="the cores of each job, one worker a core (default: 1)")
    flag("--memory", type=_size, metavar="SIZE", help="the memory of each job (default: 4GiB a core)")
    flag("--queue", metavar="NAME", help="the queue or partition")
    flag("--account", metavar="NAME", help="the account or project to charge")
    flag("--walltime", metavar="TIME", help="of each job: 2h, or the system's own notation (default: 30m)")
    flag("--interface", metavar="NAME", help="the network interface between the nodes, such as ib0")
    flag("--no-tls", action="store_true", help="let anyone who can reach the cluster run code as you")
    flag(
        "--queue-timeout",
        type=_duration,
        metavar="TIME",
        help="give up after this long with no worker; also for --scheduler (default: 1h)",
    )


def _check(args: argparse.Namespace) -> None:
    def given(*names: str) -> list[str]:
        return [f"--{name.replace('_', '-')}" for name in names if getattr(args, name)]

    places = given("scheduler", "cluster") + given("workers", "memory_limit")[:1]
    if len(places) > 1:
        hint = " Batch jobs are sized by --jobs, --cores and --memory." if args.cluster else ""
        raise MisspaError(f"{places[0]} and {places[1]} name different workers. Give one of them.{hint}")
    stray = given(*_BATCH_FLAGS) + ([] if args.scheduler else given("queue_timeout"))
    if stray and not args.cluster:
        hint = " For this machine, give --workers and --memory-limit." * (
            stray[0] in given(*_BATCH_FLAGS[:3])
        )
        raise MisspaError(f"{stray[0]} describes batch jobs, so it needs --cluster.{hint}")


def _request(args: argparse.Namespace) -> "BatchRequest":
    from misspa_dask._cluster.request import BatchRequest

    names = (*_BATCH_FLAGS[:-1], "queue_timeout")
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    return BatchRequest(args.cluster, tls=not args.no_tls, **given)


def local_resources(workers: int | None = None, memory: int | None = None) -> "Resources":
    """Workers on this machine. What is not given follows from its cores and its memory."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT  # heeds the cgroup of a batch job or a container

    from misspa_dask._execution.resources import Resources

    room = int(_WORKERS_SHARE * MEMORY_LIMIT)
    workers = workers or max(1, min(CPU_COUNT, room // (memory or _USEFUL_WORKER)))
    return Resources(workers, 1, min(MEMORY_LIMIT, memory or room // workers))


def resources(args: argparse.Namespace, large: bool = False) -> "Resources | None":
    """The workers that `connect` will start; None for this process, or for a running cluster."""
    from misspa_dask._execution.resources import Resources

    _check(args)
    if args.cluster:
        request = _request(args)
        request.job_options()  # a bad wall time is refused before any work
        cores, processes, memory = request.size()
        return Resources(request.jobs * processes, cores // processes, memory // processes)
    if args.workers or args.memory_limit or (large and not args.scheduler):
        return local_resources(args.workers, args.memory_limit)
    return None


@contextmanager
def connect(args: argparse.Namespace, large: bool, planned: "Resources | None" = None) -> Iterator[None]:
    """Make a client active, if the flags or the job's size call for one."""
    wanted = planned or resources(args, large)
    if wanted is None and not args.scheduler:
        yield
        return
    from dask.utils import format_bytes
    from distributed import Client, KilledWorker
    from distributed.client import FutureCancelledError
    from distributed.comm import CommClosedError

    from misspa_dask._execution.resources import planning_for

    with ExitStack() as stack:
        stack.enter_context(_without_dask_logs())
        if wanted is None:
            _check_workers(stack.enter_context(_running_cluster(args)))
        elif args.cluster:
            from misspa_dask._cluster.batch import batch_cluster

            _check_workers(stack.enter_context(batch_cluster(_request(args))))
        else:
            from misspa_dask._cluster.local import local_cluster

            say(f"Starting a local cluster: {wanted.workers} x {format_bytes(wanted.memory)}.")
            stack.enter_context(Client(stack.enter_context(local_cluster(wanted.workers, wanted.memory))))
        stack.enter_context(planning_for(wanted))
        try:
            yield
        except KilledWorker as error:
            raise MisspaError(
                f"{error.allowed_failures + 1} workers died while running the same task, most likely for "
                "lack of memory. Give each worker more (--memory-limit, or --memory for batch jobs)."
            ) from None
        except (FutureCancelledError, CommClosedError) as error:
            raise MisspaError(f"The cluster was lost: {str(error).splitlines()[0]}") from None


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Dask logs a traceback for each lost worker, though it recovers; what it cannot mend is raised."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado.application", "asyncio")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _running_cluster(args: argparse.Namespace) -> Iterator["Client"]:
    from distributed import Client

    try:
        # Tried first on its own, because a client that fails to connect would stay the default one.
        Client(args.scheduler, set_as_default=False).close()
        client = Client(args.scheduler)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise MisspaError(
            f"Cannot use the scheduler at {args.scheduler}: {error}. Give its address as tcp://HOST:PORT or "
            "tls://HOST:PORT."
        ) from None
    with client:
        timeout = args.queue_timeout or _QUEUE_TIMEOUT
        if not client.nthreads():
            say(f"Waiting up to {timeout:.0f} s for a worker to join {args.scheduler}.")
        try:
            client.wait_for_workers(1, timeout=timeout)
        except TimeoutError:
            raise MisspaError(
                f"No worker joined {args.scheduler}. Start some, or raise --queue-timeout."
            ) from None
        yield client


def _check_workers(client: "Client") -> None:
    def release() -> str:  # sent by value, so that it runs where the package is missing
        try:
            from misspa_dask._version import __version__
        except ImportError:
            return "no misspa-dask"
        return f"misspa-dask {__version__}"

    found: Any = client.run(release, on_error="ignore")
    for address, theirs in found.items():
        if theirs != release():
            raise MisspaError(
                f"The worker at {address} has {theirs}, and this command is version {__version__}. "
                "Install the same version for both."
            )
