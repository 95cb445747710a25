"""Workers as batch jobs: submitted, watched, replaced and cancelled.

dask-jobqueue writes and submits the jobs. Its own scaling is not used, because it hides a rejected
job, and never replaces one that ends in the queue or before its worker connects.
"""

import asyncio
import getpass
import logging
import os
import re
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from distributed import Client, SchedulerPlugin

from misspa_dask._cluster.local import CLUSTER_SETTINGS, LOOPBACK
from misspa_dask._cluster.request import BatchRequest
from misspa_dask._errors import MisspaError

_LISTINGS = {
    "slurm": ("squeue", "--all", "--noheader", "--format=%i", "--user={user}"),
    "pbs": ("qstat", "-u", "{user}"),
    "sge": ("qstat", "-u", "{user}"),
    "lsf": ("bjobs", "-u", "{user}"),
}
_TICK_SECONDS = 0.25
_RESTART_SECONDS = 30  # the time in which a job's nanny should have restarted a lost worker
_ATTEMPTS = 3

logger = logging.getLogger(__name__)


def job_class(system: str) -> Any:
    from dask_jobqueue import lsf, pbs, sge, slurm

    class LSFJob(lsf.LSFJob):
        async def _submit_job(self, script_filename: str) -> str:
            if not self.use_stdin:
                return await super()._submit_job(script_filename)
            # The parent sends bsub's reason for a rejection to /dev/null.
            with open(script_filename) as script:
                return await self._call(self.submit_command.split(), stdin=script)

    return {"slurm": slurm.SLURMJob, "pbs": pbs.PBSJob, "sge": sge.SGEJob, "lsf": LSFJob}[system]


@contextmanager
def batch_cluster(request: BatchRequest) -> Iterator[Client]:
    """Yield a client once the first worker has come, and keep the jobs coming until the block ends."""
    options = request.job_options()
    from dask_jobqueue import JobQueueCluster

    job = job_class(request.system)
    if not shutil.which(job.submit_command):
        raise MisspaError(
            f"There is no `{job.submit_command}` here. Run on a node that can submit {request.system} jobs, "
            "or give --workers for this machine alone."
        )
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(CLUSTER_SETTINGS))
        folder = stack.enter_context(_shared_folder(request))
        logs = request.configured("log-directory") or folder
        try:
            scheduler_options = _scheduler_options(request)
            options["worker_extra_args"] += _worker_host(
                request, scheduler_options, options["worker_extra_args"]
            )
            cluster = JobQueueCluster(
                job_cls=job,
                security=_security(request.tls),
                shared_temp_directory=folder,
                log_directory=os.path.abspath(os.path.expanduser(logs)),
                interface=request.interface,
                scheduler_options=scheduler_options,
                **options,
            )
        except (RuntimeError, ValueError, OSError) as error:
            raise MisspaError(
                f"{error} Check --interface and jobqueue.{request.system} in Dask's configuration."
            ) from None
        stack.callback(_close_certificates, cluster)
        client = stack.enter_context(Client(stack.enter_context(cluster)))
        fleet = Fleet(request, cluster, client)
        stack.callback(fleet.stop)
        fleet.start()
        try:
            fleet.wait_for_a_worker()
            yield client
        except (Exception, asyncio.CancelledError):
            if fleet.failure:
                raise fleet.failure from None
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


def _security(tls: bool) -> Any:
    from distributed import Security

    if not tls:
        return None
    if Security().require_encryption:  # the site's own certificates
        return Security()
    try:
        return Security.temporary()
    except ImportError:
        raise MisspaError("TLS needs the package cryptography. Install the extra `hpc`.") from None


def _close_certificates(cluster: Any) -> None:
    # dask-jobqueue leaves these to the garbage collector, by when their folder is gone.
    for key in ("ca_file", "cert", "key"):
        if file := getattr(cluster, f"_job_{key}", None):
            file.close()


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
    elif not (options.keys() & {"host", "interface"} or request.configured("interface")):
        # Left to itself, Dask listens on every interface and names the one that leads to the internet.
        options["host"] = socket.gethostbyname(socket.gethostname())
        if options["host"].startswith("127."):
            logger.warning(
                "This host's name means %s, which other nodes cannot reach. See --interface.", options["host"]
            )
    return options


def _worker_host(request: BatchRequest, scheduler_options: dict[str, Any], given: list[str]) -> list[str]:
    """Like the scheduler, a worker with no address would listen on every interface."""
    if request.interface or request.configured("interface"):
        return []
    if any(str(word).startswith(("--host", "--interface", "--listen-address")) for word in given):
        return []
    host = str(scheduler_options.get("host"))
    on_loopback = host.startswith(("127.", "localhost")) or scheduler_options.get("interface") == "lo"
    return ["--host", LOOPBACK if on_loopback else '"$(hostname)"']


class _TaskCounter(SchedulerPlugin):
    finished = 0

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        self.finished += finish == "memory"


@dataclass
class _Slot:
    job: Any
    submitted: float
    last_seen: float | None = None
    """When a worker of the job was last connected."""


class Fleet:
    """Keeps the requested number of jobs queued or running, from a thread of its own."""

    def __init__(self, request: BatchRequest, cluster: Any, client: Client) -> None:
        self.failure: Exception | None = None
        self._request, self._cluster, self._client = request, cluster, client
        self._slots: list[_Slot] = []
        self._submitted = self._stillborn = self._rejected = self._fruitless = self._tasks_at_last_loss = 0
        self._next_listing = self._next_submission = self._next_remark = 0.0
        self._waiting_since: float | None = time.monotonic()
        self._counter = _TaskCounter()
        cluster.scheduler.add_plugin(self._counter, name="misspa-task-counter")
        self._arrived, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._watch, name="misspa-jobs", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wait_for_a_worker(self) -> None:
        self._arrived.wait()
        if self.failure:
            raise self.failure

    def stop(self) -> None:
        self._stopping.set()
        try:
            self._thread.join()  # a submission under way must be known before it can be cancelled
        finally:
            self._cancel(self._slots)

    def _watch(self) -> None:
        try:
            while not self._stopping.is_set():
                self._submit()
                connected, busy = self._cluster.sync(self._look)
                self._note_arrivals(connected)
                self._drop_ended(connected, busy)
                self._stopping.wait(_TICK_SECONDS)
        except Exception as error:
            self.failure = error
            self._arrived.set()
            self._client.close()  # cancels what the main thread waits for

    async def _look(self) -> tuple[set[str], bool]:
        """The names of the jobs that have a worker, and whether there is work."""
        scheduler = self._cluster.scheduler
        workers = scheduler.workers.values()
        busy = bool(scheduler.queued or scheduler.unrunnable or any(worker.processing for worker in workers))
        return {str(worker.name).partition("-")[0] for worker in workers}, busy

    def _submit(self) -> None:
        while len(self._slots) < self._request.jobs and time.monotonic() >= self._next_submission:
            if self._stopping.is_set():
                return
            spec, scheduler = self._cluster.new_spec, self._cluster.scheduler
            address = scheduler.contact_address or scheduler.address
            job = spec["cls"](address, name=f"job{self._submitted}", **spec["options"])
            try:
                self._cluster.sync(job.start)
            except (RuntimeError, ValueError) as error:
                self._note_rejection(str(error))
                return
            self._submitted, self._rejected = self._submitted + 1, 0
            self._slots.append(_Slot(job, time.monotonic()))
            logger.info("Submitted %s job %s.", self._request.system, job.job_id)

    def _note_rejection(self, report: str) -> None:
        said = re.search(r"stdout:\n(.*)\nstderr:\n(.*)", report, re.DOTALL)
        reason = "\n".join(filter(None, map(str.strip, said.groups()))) if said else report
        message = f"{self._request.system} rejected a worker job:\n{reason}"
        self._rejected += 1
        if not self._submitted or (not self._slots and self._rejected > _ATTEMPTS):
            raise MisspaError(f"{message}\nCheck --queue, --account, --cores, --memory and --walltime.")
        # A limit on a user's jobs, or a busy controller, must not end work that can go on.
        self._next_submission = time.monotonic() + min(600, 10 * 2**self._rejected)
        logger.warning("%s\nGoing on with %d jobs, and trying again later.", message, len(self._slots))

    def _note_arrivals(self, connected: set[str]) -> None:
        now = time.monotonic()
        for slot in self._slots:
            if slot.job.name in connected:
                if slot.last_seen is None:
                    logger.info(
                        "Job %s started after %.0f s in the queue.", slot.job.job_id, now - slot.submitted
                    )
                    self._stillborn = 0
                slot.last_seen = now
        if connected:
            self._waiting_since = None
            self._arrived.set()
            return
        self._waiting_since = self._waiting_since or now
        waited = now - self._waiting_since
        if waited > self._request.queue_timeout:
            raise MisspaError(
                f"No worker came in {waited:.0f} s, so the jobs are cancelled. Raise --queue-timeout, or ask "
                "for smaller or shorter jobs, or another --queue."
            )
        if waited >= 2 and now >= self._next_remark:
            logger.info("Waiting for a worker: %d jobs in the queue for %.0f s.", len(self._slots), waited)
            self._next_remark = now + min(300, max(5, waited / 2))

    def _drop_ended(self, connected: set[str], busy: bool) -> None:
        now = time.monotonic()
        absent = [slot for slot in self._slots if slot.job.name not in connected]
        if not absent:
            return
        ended = [slot for slot in absent if slot.last_seen and now - slot.last_seen > _RESTART_SECONDS]
        if now >= self._next_listing:
            # The controller is shared, so it is asked less often the longer the jobs have waited.
            youngest = min(now - (slot.last_seen or slot.submitted) for slot in absent)
            self._next_listing = now + min(30, max(1, youngest / 4))
            if (listed := self._listed()) is not None:
                gone = (s for s in absent if s.job.job_id not in listed and now - s.submitted > 2)
                ended += [slot for slot in gone if slot not in ended]
        self._cancel(ended)
        for slot in ended:
            self._slots.remove(slot)
            self._note_end(slot, busy)

    def _note_end(self, slot: _Slot, busy: bool) -> None:
        limit = _ATTEMPTS * self._request.jobs
        if slot.last_seen is None:
            self._stillborn += 1
            if self._stillborn >= limit:
                raise MisspaError(
                    f"{self._stillborn} jobs in a row ended before their workers connected. Check that the "
                    "nodes see this Python and this folder, and can reach this host (--interface)."
                    f"{_log_of(slot.job)}"
                )
        else:
            stuck = busy and self._counter.finished == self._tasks_at_last_loss
            self._fruitless = self._fruitless + 1 if stuck else 0
            self._tasks_at_last_loss = self._counter.finished
            if self._fruitless >= limit:
                raise MisspaError(
                    f"{self._fruitless} jobs in a row ended without finishing a task. Raise --walltime or "
                    f"--memory.{_log_of(slot.job)}"
                )
        logger.info("Job %s has ended, and is replaced.", slot.job.job_id)

    def _listed(self) -> set[str] | None:
        """The user's jobs, or None if the system cannot say just now."""
        try:
            command = [word.format(user=getpass.getuser()) for word in _LISTINGS[self._request.system]]
            listing = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
        except (OSError, KeyError, subprocess.SubprocessError):
            return None
        return set(re.findall(r"^\s*(\d+)", listing.stdout, re.MULTILINE))

    def _cancel(self, slots: list[_Slot]) -> None:
        if slots:
            # One call for all, in a session of its own so that a second Ctrl-C does not stop it.
            command = [*slots[0].job.cancel_command.split(), *(slot.job.job_id for slot in slots)]
            subprocess.run(command, capture_output=True, check=False, start_new_session=True)


def _log_of(job: Any) -> str:
    files = sorted(Path(job.log_directory).glob(f"*[!0-9]{job.job_id}*")) + sorted(
        Path(job.log_directory).glob(f"{job.job_id}.*")
    )
    lines = [line for file in files for line in file.read_text(errors="replace").splitlines()]
    return f"\nThe log of job {job.job_id} ends:\n" + "\n".join(lines[-10:]) if lines else ""
