"""A scheduler in this process, whose workers are batch jobs."""

import asyncio
import logging
import os
import shlex
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Scheduler, Security, SpecCluster
from distributed.utils import get_ip_interface

from misspa_dask._cluster.jobs import BatchSystem
from misspa_dask._cluster.local import CLUSTER_SETTINGS, LOOPBACK
from misspa_dask._cluster.request import BatchRequest
from misspa_dask._cluster.supervisor import Supervisor
from misspa_dask._errors import MisspaError

# Run on a node: the address of its name or, where that is loopback as on Debian, the one that leads to the
# driver. Connecting a datagram socket sends nothing.
_OWN_ADDRESS = (
    "import socket as s, sys; own = s.gethostbyname(s.gethostname()); way = s.socket(type=s.SOCK_DGRAM); "
    'print(way.connect((sys.argv[1], 9)) or way.getsockname()[0] if own.startswith("127.") else own)'
)

logger = logging.getLogger(__name__)


@contextmanager
def batch_cluster(request: BatchRequest) -> Iterator[Client]:
    """Yield a client once the first worker has come, and keep the jobs coming until the block ends."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(CLUSTER_SETTINGS))
        folder = stack.enter_context(_shared_folder(request))
        logs = os.path.abspath(os.path.expanduser(request.configured("log-directory") or folder))
        security = _security(request.tls)
        try:
            options = {"security": security, "protocol": security and "tls://", **_scheduler_options(request)}
            system = BatchSystem(
                request, logs, [*_worker_host(request, options), *_worker_tls(security, folder)]
            )
            system.check_installed()
            for shortfall in request.unrequested():
                logger.warning(shortfall)
            system.job("", "")  # a configuration that makes no script is refused before anything listens
            scheduler = {"cls": Scheduler, "options": options}
            cluster = SpecCluster(scheduler=scheduler, security=security, silence_logs=logging.ERROR)
        except MisspaError:
            raise
        except (RuntimeError, ValueError, OSError) as error:
            raise MisspaError(
                f"{error} Check --interface and jobqueue.{request.system} in Dask's configuration."
            ) from None
        client = stack.enter_context(Client(stack.enter_context(cluster)))
        supervisor = Supervisor(request, system, cluster, client)
        stack.callback(supervisor.stop)
        supervisor.start()
        try:
            supervisor.wait_for_a_worker()
            yield client
        except (Exception, asyncio.CancelledError):
            if supervisor.failure:
                raise supervisor.failure from None
            raise


@contextmanager
def _shared_folder(request: BatchRequest) -> Iterator[str]:
    """A folder that the jobs can see and other users cannot, for the certificates and the logs."""
    parent = os.path.expanduser(os.path.expandvars(request.configured("shared-temp-directory") or "."))
    try:
        folder = os.path.abspath(tempfile.mkdtemp(prefix=".misspa-jobs-", dir=parent))
    except OSError as error:
        raise MisspaError(
            f"The jobs' certificates and logs cannot be kept in {os.path.abspath(parent)}: {error.strerror}. "
            f"Set jobqueue.{request.system}.shared-temp-directory to a folder that all nodes see."
        ) from None
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _security(tls: bool) -> Security | None:
    if not tls:
        return None
    if Security().require_encryption:  # the site's own certificates
        return Security()
    try:
        return Security.temporary()
    except ImportError:
        raise MisspaError("TLS needs the package cryptography. Install the extra `hpc`.") from None


def _worker_tls(security: Security | None, folder: str) -> list[str]:
    """The workers' arguments for TLS. Certificates that are held in memory are written to `folder`."""
    if security is None:
        return []
    arguments, configuration = ["--protocol", "tls://"], security.get_tls_config_for_role("worker")
    for key in ("ca_file", "cert", "key"):
        if (path := configuration[key]) and "\n" in path:
            path = os.path.join(folder, f"{key}.pem")
            Path(path).touch(0o600)
            Path(path).write_text(configuration[key])
        arguments += [f"--tls-{key.replace('_', '-')}", shlex.quote(path)] if path else []
    return arguments


def _scheduler_options(request: BatchRequest) -> dict[str, Any]:
    configured = {k.replace("-", "_"): v for k, v in (request.configured("scheduler-options") or {}).items()}
    options = {
        "dashboard_address": f"{LOOPBACK}:0",
        "dashboard": "dashboard_address" in configured,
        **configured,
    }
    if request.interface:
        options.pop("host", None)
        options["interface"] = request.interface
    elif options.keys() & {"host", "interface"}:
        pass
    elif request.configured("interface"):
        options["interface"] = request.configured("interface")
    else:
        # Left to itself, Dask listens on every interface and names the one that leads to the internet.
        options["host"] = socket.gethostbyname(socket.gethostname())
        if options["host"].startswith("127."):
            logger.warning(
                "This host's name means %s, which other nodes cannot reach. See --interface.", options["host"]
            )
    return options


def _worker_host(request: BatchRequest, scheduler_options: dict[str, Any]) -> list[str]:
    """Like the scheduler, a worker with no address would listen on every interface."""
    if request.interface or request.configured("interface"):
        return []
    given = request.configured("worker-extra-args") or ()
    if any(str(word).startswith(("--host", "--interface", "--listen-address")) for word in given):
        return []
    host = str(scheduler_options.get("host"))
    on_loopback = host.startswith(("127.", "localhost")) or scheduler_options.get("interface") == "lo"
    if on_loopback:
        return ["--host", LOOPBACK]
    driver = scheduler_options.get("host") or get_ip_interface(scheduler_options["interface"])
    return ["--host", f'"$({request.python} -c {shlex.quote(_OWN_ADDRESS)} {shlex.quote(driver)})"']
