"""Keeping the requested number of batch jobs queued or running.

dask-jobqueue's own scaling is not used, because it hides a rejected job, and never replaces one that
ends in the queue or before its worker connects.
"""

import logging
import threading
import time
from dataclasses import dataclass
from typing import Any

from distributed import Client, SchedulerPlugin, SpecCluster

from misspa_dask._cluster.jobs import BatchSystem, Rejected
from misspa_dask._cluster.request import BatchRequest
from misspa_dask._errors import MisspaError

_TICK_SECONDS = 0.25
_RESTART_SECONDS = 30  # the time in which a job's nanny should have restarted a lost worker
_ATTEMPTS = 3

logger = logging.getLogger(__name__)


class _TaskCounter(SchedulerPlugin):
    def __init__(self) -> None:
        self.finished = 0
        self.ready: set[Any] = set()
        """The tasks that are running, or wait only for a worker."""

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        self.finished += finish == "memory"
        (self.ready.add if finish in ("queued", "no-worker", "processing") else self.ready.discard)(key)


@dataclass
class _Job:
    name: str
    id: str
    submitted: float
    last_seen: float | None = None
    """When a worker of the job was last connected."""


class Supervisor:
    """Submits, watches and replaces the jobs, from a thread of its own."""

    def __init__(
        self, request: BatchRequest, system: BatchSystem, cluster: SpecCluster, client: Client
    ) -> None:
        self.failure: Exception | None = None
        self._request, self._system, self._client = request, system, client
        self._cluster: Any = cluster
        self._jobs: list[_Job] = []
        self._submitted = self._never_connected = self._rejected = self._without_progress = (
            self._tasks_at_last_loss
        ) = 0
        self._next_listing = self._next_submission = self._next_remark = 0.0
        self._waiting_since: float | None = time.monotonic()
        self._counter = _TaskCounter()
        self._cluster.scheduler.add_plugin(self._counter, name="misspa-task-counter")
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
            self._system.cancel([job.id for job in self._jobs])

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
        workers = self._cluster.scheduler.workers.values()
        return {str(worker.name).partition("-")[0] for worker in workers}, bool(self._counter.ready)

    def _submit(self) -> None:
        while len(self._jobs) < self._request.jobs and time.monotonic() >= self._next_submission:
            if self._stopping.is_set():
                return
            scheduler, name = self._cluster.scheduler, f"job{self._submitted}"
            try:
                job_id = self._system.submit(scheduler.contact_address or scheduler.address, name)
            except Rejected as reason:
                self._note_rejection(str(reason))
                return
            self._submitted, self._rejected = self._submitted + 1, 0
            self._jobs.append(_Job(name, job_id, time.monotonic()))
            logger.info("Submitted %s job %s.", self._request.system, job_id)

    def _note_rejection(self, reason: str) -> None:
        message = f"{self._request.system} rejected a worker job:\n{reason}"
        self._rejected += 1
        if not self._submitted or (not self._jobs and self._rejected > _ATTEMPTS):
            raise MisspaError(f"{message}\nCheck --queue, --account, --cores, --memory and --walltime.")
        # A limit on a user's jobs, or a busy controller, must not end work that can go on.
        self._next_submission = time.monotonic() + min(600, 10 * 2**self._rejected)
        logger.warning("%s\nGoing on with %d jobs, and trying again later.", message, len(self._jobs))

    def _note_arrivals(self, connected: set[str]) -> None:
        now = time.monotonic()
        for job in self._jobs:
            if job.name in connected:
                if job.last_seen is None:
                    logger.info("Job %s started after %.0f s in the queue.", job.id, now - job.submitted)
                    self._never_connected = 0
                job.last_seen = now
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
            logger.info("Waiting for a worker: %d jobs in the queue for %.0f s.", len(self._jobs), waited)
            self._next_remark = now + min(300, max(5, waited / 2))

    def _drop_ended(self, connected: set[str], busy: bool) -> None:
        now = time.monotonic()
        absent = [job for job in self._jobs if job.name not in connected]
        if not absent:
            return
        ended = [job for job in absent if job.last_seen and now - job.last_seen > _RESTART_SECONDS]
        if now >= self._next_listing:
            # The controller is shared, so it is asked less often the longer the jobs have waited.
            youngest = min(now - (job.last_seen or job.submitted) for job in absent)
            self._next_listing = now + min(30, max(1, youngest / 4))
            if (listed := self._system.listed()) is not None:
                gone = (job for job in absent if job.id not in listed and now - job.submitted > 2)
                ended += [job for job in gone if job not in ended]
        self._system.cancel([job.id for job in ended])
        for job in ended:
            self._jobs.remove(job)
            self._note_end(job, busy)

    def _note_end(self, job: _Job, busy: bool) -> None:
        limit = _ATTEMPTS * self._request.jobs
        if job.last_seen is None:
            self._never_connected += 1
            if self._never_connected >= limit:
                raise MisspaError(
                    f"{self._never_connected} jobs in a row ended before their workers connected. Check that "
                    "the nodes see this Python and can reach this host (--interface). Work in a folder that "
                    f"they see, or name one in jobqueue.{self._request.system}.shared-temp-directory."
                    f"{self._system.log_of(job.id)}"
                )
        else:
            stuck = busy and self._counter.finished == self._tasks_at_last_loss
            self._without_progress = self._without_progress + 1 if stuck else 0
            self._tasks_at_last_loss = self._counter.finished
            if self._without_progress >= limit:
                raise MisspaError(
                    f"{self._without_progress} jobs in a row ended without finishing a task. Raise "
                    f"--walltime or --memory.{self._system.log_of(job.id)}"
                )
        logger.info("Job %s has ended, and is replaced.", job.id)
