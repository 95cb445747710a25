"""Workers are killed with SIGKILL while they hold a task, and the result stays the same."""

import os
import signal

import pytest
from distributed import SchedulerPlugin

from misspa_dask._cli.main import main
from misspa_dask._cluster.local import local_cluster
from tests.support.processes import from_a_server, wait_until

# For each phase, the name of its tasks and how many of them start before the blow falls.
PHASES = {
    "tall": {"survey": 3, "tuning": 1, "e-step": 12, "write": 4},
    "wide": {"survey": 3, "tuning": 1, "model": 3, "write": 6},
}


class Killer(SchedulerPlugin):
    def __init__(self, scheduler, phases, everyone):
        self.scheduler, self.waiting, self.everyone, self.killed = scheduler, dict(phases), everyone, set()

    def transition(self, key, start, finish, *args, **kwargs):
        name = key[0] if isinstance(key, tuple) else key
        phase = next((phase for phase in self.waiting if f"{phase}-" in name), None)
        if finish != "processing" or phase is None or name.startswith("settings"):
            return
        holder = self.scheduler.tasks[key].processing_on
        self.waiting[phase] -= holder.pid not in self.killed
        if not self.waiting[phase]:
            del self.waiting[phase]
            for pid in {
                w.pid for w in (self.scheduler.workers.values() if self.everyone else [holder])
            } - self.killed:
                self.killed.add(pid)
                os.kill(pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def own_cluster():
    with from_a_server(), local_cluster(2, "1GiB") as running:
        yield running


@pytest.mark.parametrize("everyone", [False, True], ids=["one worker in each phase", "all workers"])
@pytest.mark.parametrize("kind", PHASES)
def test_the_result_is_unchanged(kind, everyone, own_cluster, request, tmp_path):
    case = request.getfixturevalue(kind)
    own_cluster.wait_for_workers(2)
    killer = Killer(own_cluster.scheduler, list(PHASES[kind].items())[2 * everyone :], everyone)
    own_cluster.scheduler.add_plugin(killer, name="killer")
    words = [str(case.store), str(tmp_path / "out.zarr"), "--scheduler", own_cluster.scheduler_address]
    try:
        assert main(["impute", *words, *case.flags]) == 0
    finally:
        own_cluster.scheduler.remove_plugin("killer")
    assert not killer.waiting and len(killer.killed) >= 3
    case.check(tmp_path / "out.zarr")


def test_a_nanny_that_has_given_up_is_replaced(own_cluster):
    own_cluster.wait_for_workers(2)
    gone = own_cluster.workers[0]
    own_cluster.sync(gone.close)
    wait_until(lambda: own_cluster.workers.get(0, gone) is not gone)
    own_cluster.wait_for_workers(2, timeout=60)
