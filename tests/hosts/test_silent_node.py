"""A node that falls silent. Dask's timeouts are as a user has them, so two commands share the one wait.

This file comes last, since Slurm gives no job to the node for minutes afterwards.
"""

from contextlib import ExitStack
from pathlib import Path

from tests.hosts.network import cut_off
from tests.support.processes import Running

MOMENTS = {"cycle": "checkpoint/steps/*/cycle-1/*.npz", "writing": "output-*/store-chunks.json"}


def test_a_node_that_is_cut_off_in_a_cycle_or_in_the_writing_changes_nothing(
    system, folder, tall, monkeypatch
):
    runs = {}
    monkeypatch.setenv(
        "DASK_DISTRIBUTED__WORKER__PRELOAD", str([str(Path(__file__).with_name("holding.py"))])
    )
    with ExitStack() as stack:
        for name, file in MOMENTS.items():
            (gates := folder / name).mkdir()
            monkeypatch.setenv("GATES", str(gates))
            monkeypatch.setenv("HOLD_AT", f"{folder}/{name}.zarr.misspa-partial/{file}")
            words = ["impute", tall.store, f"{name}.zarr", "--cluster", system, "--memory", "2GiB"]
            run = runs[name] = stack.enter_context(Running(*words))
            run.until(lambda run=run: run.log.count("s in the queue.") == 2)
            (gates / "start").touch()
        for name, run in runs.items():
            run.until((folder / name / "held").exists)
        assert not list(folder.glob(f"cycle.zarr.misspa-partial/{MOMENTS['writing']}"))
        with cut_off("node2"):
            for name in runs:
                (folder / name / "go").touch()
            for run in runs.values():
                assert run.wait(300) == 0 and "Traceback" not in run.log, run.log
    for name in runs:
        tall.check(f"{name}.zarr")
