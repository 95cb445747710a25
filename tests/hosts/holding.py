"""Preloaded by workers, so that node2 is sure to be in the middle of a task when it is cut off.

No worker starts a task before the file `start` exists in $GATES. Once a file matches $HOLD_AT, the worker on
node2 makes the file `held` as it takes its next task on a model, and runs that only when `go` exists.
"""

import glob
import math
import os
import socket
import time
from pathlib import Path

from distributed import WorkerPlugin


def wait_for(gate, seconds=math.inf):
    end = time.monotonic() + seconds
    while not gate.exists() and time.monotonic() < end:
        time.sleep(0.05)


class Holding(WorkerPlugin):
    """A worker has one thread for tasks, so they queue up behind a wait that is given to it."""

    def setup(self, worker):
        self.thread, self.tasks, self.gates = worker.executor, worker.state.tasks, Path(os.environ["GATES"])
        self.thread.submit(wait_for, self.gates / "start")

    def transition(self, key, start, finish, **_):
        held = self.gates / "held"
        if finish != "executing" or held.exists() or not self.tasks[key].dependencies:
            return
        if not glob.glob(os.environ["HOLD_AT"]):
            return
        if socket.gethostname() == "node2":
            self.thread.submit(wait_for, self.gates / "go")
            held.touch()
        else:
            self.thread.submit(wait_for, held, 5)  # so that it cannot do all the work alone


async def dask_setup(worker):
    await worker.plugin_add(Holding(), name="holding", catch_errors=False)
