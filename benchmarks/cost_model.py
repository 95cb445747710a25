"""Check the cost model of docs/hpc.md, and carry it to 100 workers and 1 TB.

    python benchmarks/cost_model.py [--features 200] [--scratch FOLDER]

Two workers run MissPA twice, Zarr to Zarr. The first run has blocks of their usual size, and gives the
workers' time for a cell. The second has thousands of tiny blocks and plans for 100 workers, and gives
the time of the driver and the scheduler, which share a process, for a task. All times are CPU seconds.
"""

import argparse
import math
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import cloudpickle
import numpy as np
import psutil
import zarr
from distributed import Client, SchedulerPlugin

from misspa_dask import MissPA
from misspa_dask._cluster.local import local_cluster
from misspa_dask._data.document import WriteOptions
from misspa_dask._data.formats.zarr.output import write_array
from misspa_dask._em import rows
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.waves import WAVES
from misspa_dask._evaluation.simulated import simulated
from misspa_dask._execution import plan
from misspa_dask._execution.checkpoint import Checkpoint
from misspa_dask._execution.resources import Resources, announce
from misspa_dask._execution.threads import serial_blas

TWO, HUNDRED = Resources(2, 1, 2 * 2**30), Resources(100, 1, 4 * 2**30)
PHASES = ("survey", "wave", "write")
_TINY_BLOCKS = 2400


class Meter(Checkpoint, SchedulerPlugin):
    """Adds up what each kind of step costs. The engine's journal marks where a step starts and ends."""

    def __init__(self, client: Client) -> None:
        self.costs: dict[str, Counter[str]] = defaultdict(Counter)
        self._tasks, self._graphs = 0, []
        self._workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
        client.cluster.scheduler.add_plugin(self, name="meter")
        client.get = lambda graph, *a, **k: self._graphs.append(graph) or Client.get(client, graph, *a, **k)

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        self._tasks += finish == "memory"

    def _now(self) -> Counter[str]:
        workers = sum(sum(worker.cpu_times()[:2]) for worker in self._workers)
        return Counter(tasks=self._tasks, driver=time.process_time(), workers=workers)

    def remember(self, step: str, work: Callable[[], Any]) -> Any:
        if (phase := "wave" if "/wave-" in step else step) not in PHASES:
            return work()
        before = self._now()
        result = work()
        costs = self.costs[phase]
        costs.update(self._now() - before, steps=1, back=len(cloudpickle.dumps(result)))
        costs.update(out=len(cloudpickle.dumps(dict(self._graphs.pop()))))
        self._graphs.clear()
        return result


def modelled_tasks(blocks: int, workers: int) -> dict[str, float]:
    def bundles(blocks: float) -> float:
        return blocks / min(max(blocks // (8 * workers), 1), 8)

    survey, wave = (4 / 3 * bundles(some) + 10 for some in (blocks, blocks / WAVES))
    return {"survey": survey, "wave": wave, "write": bundles(blocks) + 2}


def planned(n: int, p: int, resources: Resources) -> plan.Plan:
    return MissPA()._plan_matrix((n, p), np.dtype("f4"), resources=resources)


def measure(client: Client, n: int, p: int, resources: Resources, scratch: str | None) -> dict[str, dict]:
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        announce(client, resources)
        layout = planned(n, p, resources)
        values = simulated(4, n, p, 0.1, 0, "float32").rechunk((layout.block_rows, p))
        write_array(f"{folder}/in", values, WriteOptions())
        # Writing costs the driver something for each block too, so its tasks must be as full as at scale.
        writers = replace(resources, workers=min(resources.workers, max(len(layout.blocks) // 64, 2)))
        stored, meter = zarr.open_array(f"{folder}/in", mode="r"), Meter(client)
        fitted = MissPA(max_iter=1, tol=10).fit(stored, checkpoint=meter)
        announce(client, writers)
        meter.remember(
            "write", lambda: write_array(f"{folder}/out", fitted.transform(stored), WriteOptions())
        )
        client.cluster.scheduler.remove_plugin("meter")
    steps = {name: {key: total / c["steps"] for key, total in c.items()} for name, c in meter.costs.items()}
    model = modelled_tasks(len(layout.blocks), resources.workers)
    model["write"] = modelled_tasks(len(layout.blocks), writers.workers)["write"]
    print(f"{n:,} x {p} in {len(layout.blocks):,} blocks, planned for {resources.workers} workers")
    for phase in PHASES:
        cost = steps[phase]
        print(
            f"  {phase:7}{cost['tasks']:6.0f} tasks (model {model[phase]:.0f}), "
            f"driver {cost['driver']:.2f} s "
            f"({1000 * cost['driver'] / cost['tasks']:.2f} ms a task), workers {cost['workers']:.2f} s"
        )
    wave = steps["wave"]
    print(
        f"  a wave: {wave['out'] / 1e3:.0f} kB out, {wave['back'] / 1e3:.0f} kB back",
        f"(8 p² = {p * p / 125:.0f} kB)",
    )
    return steps


def m_step_seconds(p: int) -> float:
    covariance, start = np.eye(p) + 0.1, time.thread_time()
    for _ in range(5):
        Gaussian(np.zeros(p), covariance, 0.0)
    return (time.thread_time() - start) / 5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--features", type=int, default=200)
    parser.add_argument("--scratch")
    args = parser.parse_args()
    p, cells = args.features, 2**27
    with local_cluster(TWO.workers, TWO.memory) as cluster, Client(cluster) as client:
        small = simulated(4, 2**23 // p, p, 0.1, 0, "float32")
        MissPA().fit_transform(small).sum().compute()  # loads the kernels
        usual = measure(client, cells // p, p, TWO, args.scratch)
        stripe = lambda n, p: 48  # noqa: E731
        memory = psutil.Process().memory_info().rss
        with (
            patch.object(plan, "_SMALLEST_BLOCK", 1),
            patch.object(plan, "_ROWS_TO_PAY", 1),
            patch.object(plan, "stripe_rows", stripe),
            patch.object(rows, "stripe_rows", stripe),
        ):
            tiny = measure(client, 48 * _TINY_BLOCKS, p, HUNDRED, args.scratch)
        a_block = (psutil.Process().memory_info().rss - memory) / _TINY_BLOCKS
    with serial_blas():
        m_step = m_step_seconds(p)
    print(f"Driver: {memory / 2**20:.0f} MiB, and {a_block / 1e3:.0f} kB a block; an M-step {m_step:.3f} s")

    n = 10**12 // (4 * p)
    blocks = len(planned(n, p, HUNDRED).blocks)
    tasks, limits = modelled_tasks(blocks, HUNDRED.workers), []
    print(f"Estimate for 1 TB ({n:,} x {p}, {blocks:,} blocks) on {HUNDRED.workers} workers")
    for phase in PHASES:
        work = usual[phase]["workers"] * n * p / cells
        driver = tasks[phase] * tiny[phase]["driver"] / tiny[phase]["tasks"] + m_step * (phase == "wave")
        limits.append(work / driver)
        print(
            f"  {phase:7}{math.ceil(tasks[phase]):7,} tasks, driver {driver:.0f} s, each worker "
            f"{work / HUNDRED.workers:.0f} s; the driver keeps up with {limits[-1]:.0f} workers"
        )
    return min(limits) < HUNDRED.workers


if __name__ == "__main__":
    sys.exit(main())
