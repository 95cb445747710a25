"""The memory and the workers that a job is planned for."""

import resource
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

from misspa_dask import MisspaError, MissPALasso, impute_file
from misspa_dask._execution import resources
from misspa_dask._execution.resources import Resources, announce, current, memory_limit, tightest
from misspa_dask._execution.scratch import ScratchFolder

MIB, GIB = 2**20, 2**30


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/memory.max": 300, "slurm/job_7/step_0/memory.max": "max"},
            300,
        ),
        ("0::/job", {"memory.max": 500, "job/memory.high": 200, "other/memory.max": 100}, 200),
        ("5:cpu:/a\n4:memory:/job/step", {"memory/job/memory.limit_in_bytes": 400}, 400),
        ("4:memory:/seen/only/on/the/host", {"memory/memory.limit_in_bytes": 250}, 250),
    ],
)
def test_the_tightest_control_group_above_the_process_counts(own, files, expected, tmp_path, monkeypatch):
    for name, limit in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit if limit == 'max' else limit * MIB}\n")
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    assert memory_limit() == expected * MIB


def test_the_limit_on_resident_memory_counts():
    before = resource.getrlimit(resource.RLIMIT_RSS)
    resource.setrlimit(resource.RLIMIT_RSS, (600 * MIB, before[1]))
    try:
        assert resources.this_process().memory == 600 * MIB
    finally:
        resource.setrlimit(resource.RLIMIT_RSS, before)


def test_unlike_workers_are_each_judged_by_their_own_threads_and_memory():
    def plan(workers):
        return MissPALasso()._plan_matrix((10**6, 200), np.dtype("f8"), resources=workers)

    assert plan(tightest([(1, 2 * GIB), (32, 20 * GIB)])).resources == Resources(2, 32, 20 * GIB)
    for too_small in [(32, 2 * GIB), (1, 300 * MIB)]:
        with pytest.raises(MisspaError, match="needs about"):
            plan(tightest([(1, 2 * GIB), too_small, (32, 20 * GIB)]))


@pytest.fixture
def empty_cluster():
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": None}
    options = {"threads_per_worker": 1, "processes": False, "protocol": "tcp://", "memory_limit": "4GiB"}
    with LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **addresses, **options) as cluster:
        yield cluster


def test_a_scheduler_that_adapts_is_woken_and_one_that_does_not_is_given_up(empty_cluster, tmp_path):
    np.save(source := tmp_path / "in.npy", np.eye(3))
    options = {"scheduler": empty_cluster.scheduler_address, "dry_run": True}
    with pytest.raises(MisspaError, match="No worker joined"):
        impute_file(source, tmp_path / "out.npy", queue_timeout=0.2, **options)
    empty_cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
    assert impute_file(source, tmp_path / "out.npy", queue_timeout=60, **options)["plan"]["workers"] == 1


def test_the_plan_is_for_the_announced_workers_while_they_are_in_the_queue(empty_cluster):
    with Client(empty_cluster) as client:
        announce(client, Resources(80, 1, GIB))
        assert current() == Resources(80, 1, GIB)


class OnAnotherNode(WorkerPlugin):
    """Takes a folder away when a worker starts, as if the worker had a /tmp of its own."""

    def __init__(self, folder):
        self.folder = folder

    def setup(self, worker):
        shutil.rmtree(self.folder)


def test_a_folder_counts_as_shared_only_once_a_worker_has_seen_it(empty_cluster, tmp_path):
    (private := tmp_path / "private").mkdir()
    with Client(empty_cluster) as client:
        client.register_plugin(OnAnotherNode(private))
        empty_cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
        assert ScratchFolder.shared(str(private)).path.parent == Path(tempfile.gettempdir()).resolve()
