"""Starting or joining the cluster that a placement names, and making its client the active one."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dask.utils import format_bytes
from distributed import Client, KilledWorker, wait
from distributed.client import FutureCancelledError
from distributed.comm import CommClosedError

from misspa_dask._cluster.batch import batch_cluster
from misspa_dask._cluster.local import local_cluster
from misspa_dask._cluster.placement import Placement, local_resources
from misspa_dask._cluster.request import QUEUE_TIMEOUT
from misspa_dask._errors import MisspaError
from misspa_dask._execution.resources import Resources, announce
from misspa_dask._version import __version__

logger = logging.getLogger("misspa_dask")


@contextmanager
def connected(placement: Placement, local: Resources | None = None) -> Iterator[Client]:
    """`local` are the workers to start on this machine where the placement names none."""
    with ExitStack() as stack:
        stack.enter_context(_without_dask_logs())
        if placement.scheduler:
            timeout = placement.queue_timeout or QUEUE_TIMEOUT
            client = stack.enter_context(_running_cluster(placement.scheduler, timeout))
            _check_workers(client)
        else:
            wanted = placement.to_start or local or local_resources()
            if placement.cluster:
                client = stack.enter_context(batch_cluster(placement.request))
                _check_workers(client)
            else:
                logger.info("Starting a local cluster: %d x %s.", wanted.workers, format_bytes(wanted.memory))
                cluster = stack.enter_context(local_cluster(wanted.workers, wanted.memory))
                client = stack.enter_context(Client(cluster))
            announce(client, wanted)
        try:
            yield client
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
    levels = [one.level for one in loggers]
    for one in loggers:
        one.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for one, level in zip(loggers, levels, strict=True):
            one.setLevel(level)


@contextmanager
def _running_cluster(address: str, timeout: float) -> Iterator[Client]:
    try:
        # Tried first on its own, because a client that fails to connect would stay the default one.
        Client(address, set_as_default=False).close()
        client = Client(address)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise MisspaError(
            f"Cannot use the scheduler at {address}: {error}. Give its address as tcp://HOST:PORT or "
            "tls://HOST:PORT."
        ) from None
    with client:
        if not client.nthreads():
            logger.info("Waiting up to %.0f s for a worker to join %s.", timeout, address)
            try:
                # An adaptive cluster starts workers only for work, so it is given some.
                wait(client.submit(int, pure=False), timeout)
            except TimeoutError:
                raise MisspaError(
                    f"No worker joined {address}. Start some, or raise --queue-timeout."
                ) from None
        yield client


def _check_workers(client: Client) -> None:
    def release() -> str:  # sent by value, so that it runs where the package is missing
        try:
            from misspa_dask._version import __version__
        except ImportError:
            return "no misspa-dask"
        return f"misspa-dask {__version__}"

    asked = set(client.nthreads())
    found: Any = client.run(release, on_error="ignore")
    if not found and (silent := asked & set(client.nthreads())):  # their results would be awaited for ever
        raise MisspaError(
            f"The worker at {min(silent)} has joined, but cannot be reached there. Name a network that all "
            "hosts share (--interface), and check that no firewall closes the workers' ports."
        )
    for address, theirs in found.items():
        if theirs != release():
            raise MisspaError(
                f"The worker at {address} has {theirs}, and this process has version {__version__}. "
                "Install the same version for both."
            )
