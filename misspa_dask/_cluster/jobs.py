"""Writing, submitting, listing and cancelling the jobs of a batch system.

dask-jobqueue writes the scripts. They are submitted here, so that the reason for a rejection is kept.
"""

import getpass
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from misspa_dask._cluster.job_ids import JobId, find_job_id
from misspa_dask._cluster.request import BatchRequest
from misspa_dask._errors import MisspaError

_LISTINGS = {
    "slurm": ("squeue", "--all", "--noheader", "--format=%i", "--user={user}"),
    "pbs": ("qstat", "-u", "{user}"),
    "sge": ("qstat", "-u", "{user}"),
    "lsf": ("bjobs", "-u", "{user}"),
}
# A user's defaults for these commands would hide some jobs from them, or change the columns.
_FILTERS = ("SQUEUE_", "SCANCEL_", "LSB_BJOBS_")
_NO_JOBS = re.compile(r"No (unfinished )?job found")  # which bjobs reports as a failure
_LISTING_SECONDS = 30
_LOG_LINES = 10


class Rejected(Exception):
    """The batch system's reason for not taking a job."""


class BatchSystem:
    def __init__(self, request: BatchRequest, logs: str, worker_arguments: Sequence[str] = ()) -> None:
        """`worker_arguments` are words for the shell, already quoted."""
        self._options = request.job_options()
        from dask_jobqueue import lsf, pbs, sge, slurm

        self.name, self._logs = request.system, logs
        self._ours: dict[str, JobId] = {}
        classes = {"slurm": slurm.SLURMJob, "pbs": pbs.PBSJob, "sge": sge.SGEJob, "lsf": lsf.LSFJob}
        self._class: Any = classes[request.system]
        self._options["worker_extra_args"] += worker_arguments
        self._options.update(python=request.python, interface=request.interface, log_directory=logs)

    def check_installed(self) -> None:
        if not shutil.which(self._class.submit_command):
            raise MisspaError(
                f"There is no `{self._class.submit_command}` here. Run on a node that can submit {self.name} "
                "jobs, or give --workers for this machine alone."
            )

    def job(self, scheduler: str, name: str) -> Any:
        """dask-jobqueue's description of a job whose workers are named `name`, or `name-0` and so on."""
        job = self._class(scheduler, name=name, **self._options)
        if shlex.quote(self._logs) != self._logs or "%" in self._logs:
            folder = re.sub(r'(["\\])', r"\\\1", self._logs)
            folder = folder.replace("%", "%%") if self.name == "slurm" else folder
            job.job_header = re.sub(
                rf"{re.escape(self._logs)}(/.*)", lambda path: f'"{folder}{path[1]}"', job.job_header
            )
        if self.name == "sge" and "bash" in job.shebang and "-S " not in job.job_header:
            job.job_header += "\n#$ -S /bin/bash"  # else the queue's shell runs it, which is often csh
        return job

    def submit(self, scheduler: str, name: str) -> str:
        """Return the new job's ID."""
        job = self.job(scheduler, name)
        command = shlex.split(job.submit_command)
        with job.job_file() as script:
            if getattr(job, "use_stdin", False):
                done = _run(command, input=Path(script).read_text())
            else:
                done = _run([*command, script])
        said = [text for text in (done.stdout.strip(), done.stderr.strip()) if text]
        if done.returncode:
            raise Rejected("\n".join(said) or f"{command[0]} ended with status {done.returncode}.")
        if (found := find_job_id(self.name, done.stdout)) is None:
            doubt = f"{command[0]} named no job as {self.name} does. If it queued one, cancel that by hand."
            raise Rejected("\n".join([*said, doubt]))
        self._ours[str(found)] = found
        return str(found)

    def listed(self) -> set[str] | None:
        """The IDs of the user's jobs, or None if the system cannot say just now."""
        ids: set[str] = set()
        servers = {job.number: job.server for job in self._ours.values()}  # PBS lists them cut short
        for cluster in {job.cluster for job in self._ours.values()} or {""}:
            try:
                command = [word.format(user=getpass.getuser()) for word in _LISTINGS[self.name]]
                done = _run([*command, *_on(cluster)], timeout=_LISTING_SECONDS, env=_unfiltered())
            except (OSError, KeyError, subprocess.SubprocessError):
                return None
            if done.returncode and not _NO_JOBS.search(done.stdout + done.stderr):
                return None
            # Grid Engine keeps a job that failed to start in the state Eqw, in which it never will.
            numbers = re.findall(r"^\s*(\d+)(?!.* E\w*qw )", done.stdout, re.MULTILINE)
            ids |= {str(JobId(number, servers.get(number, ""), cluster)) for number in numbers}
        return ids

    def cancel(self, ids: Sequence[str]) -> None:
        """Cancel jobs, by IDs that `submit` has returned."""
        jobs = [self._ours[job_id] for job_id in ids]
        for cluster in {job.cluster for job in jobs}:
            words = [job.number + job.server for job in jobs if job.cluster == cluster]
            _run([*shlex.split(self._class.cancel_command), *_on(cluster), *words], env=_unfiltered())

    def log_of(self, job_id: str) -> str:
        """The end of a job's log as the end of a message, or nothing."""
        number = self._ours[job_id].number
        named = re.compile(rf"(?<!\d){number}(?!\d)")
        files = sorted(file for file in Path(self._logs).glob(f"*{number}*") if named.search(file.name))
        lines = [line for file in files for line in file.read_text(errors="replace").splitlines()]
        return f"\nThe log of job {job_id} ends:\n" + "\n".join(lines[-_LOG_LINES:]) if lines else ""


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _unfiltered() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith(_FILTERS)}


def _run(command: Sequence[str], **options: Any) -> subprocess.CompletedProcess[str]:
    # In a session of its own, so that Ctrl-C neither loses a new job's ID nor stops a cancellation.
    return subprocess.run(
        command, capture_output=True, text=True, errors="replace", start_new_session=True, **options
    )
