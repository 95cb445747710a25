"""Run the command as a user does, and watch it from outside."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask
from distributed.utils import get_mp_context

DEPLOY = Path(__file__).parents[2] / "deploy"
MISSPA = [sys.executable, "-m", "misspa_dask"]


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.025)
    return result


def misspa(*words, **options):
    return subprocess.run([*MISSPA, *map(str, words)], capture_output=True, text=True, timeout=400, **options)


class Running(subprocess.Popen):
    """A command in the background, whose whole process group ends with the block."""

    def __init__(self, *words, command=MISSPA):
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        super().__init__(
            [*command, *map(str, words)],
            stdout=self._log,
            stderr=self._log,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's `&` has it ignored
        )

    @property
    def log(self):
        return os.pread(self._log.fileno(), 2**24, 0).decode()

    def until(self, condition):
        """Wait for something that must happen while the command runs."""

        def check():
            alive, result = self.poll() is None, condition()
            assert result or alive, self.log
            return result

        return wait_until(check)

    def __exit__(self, *_):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        self.wait()
        self._log.close()


def _command(log, words):
    from misspa_dask._cli.main import main

    with open(log, "w") as file:
        os.dup2(file.fileno(), sys.stderr.fileno())
    sys.exit(main(words))


@contextlib.contextmanager
def from_a_server():
    """Processes, Dask's workers among them, get their imports from a server. For tests that start many."""
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        context = get_mp_context()
        context.set_forkserver_preload(["distributed", "xarray", "misspa_dask._workflow.imputing", "zarr"])
        yield context


@contextlib.contextmanager
def forked(log, *words):
    """The command, in such a process."""
    log.write_text("")
    with from_a_server() as context:
        process = context.Process(target=_command, args=(log, list(map(str, words))))
        process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def queued_jobs():
    listing = ["squeue", "--all", "--noheader", "--format=%i", "--states=PENDING,RUNNING"]
    return subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split()
