"""Several blocks in a task: less for the scheduler, and the same work."""

from collections import Counter

import dask.array as da
import dask.local
import numpy as np
import zarr
from dask.task_spec import Task, TaskRef
from distributed import get_task_stream
from hypothesis import given
from hypothesis import strategies as st

from misspa_dask import MissPA
from misspa_dask._data.document import WriteOptions
from misspa_dask._data.formats.zarr.output import write_arrays
from misspa_dask._execution import plan
from misspa_dask._execution.bundling import bundled
from tests.support.chains import correlated


@given(st.integers(1, 3), st.integers(1, 150), st.integers(1, 3), st.integers(1, 4))
def test_every_task_runs_once_and_on_its_own_inputs(panels, blocks, outputs, threads):
    calls, graph, keys = [], {}, []

    def add(key, *needs):
        graph[key] = Task(key, lambda *given: calls.append((key, given)) or key, *map(TaskRef, needs))
        expected.append((key, needs))

    expected = []
    for j in range(panels):
        add(("settings", j))
        add(("model", j), ("settings", j))
        for i in range(blocks):
            add(("fill", i, j), ("model", j))
            for k in range(outputs):
                add((f"write{k}", i, j), ("fill", i, j))
                keys.append((f"write{k}", i, j))
    tasks, counts = bundled(graph, keys, threads)
    dask.local.get_sync(tasks, list(counts))
    assert Counter(calls) == Counter(expected)
    assert sum(counts.values()) == len(keys)
    assert len(counts) >= min(len(keys), 8 * threads)
    if blocks >= 64 * threads:
        assert len(counts) <= panels * (blocks // 8 + outputs)


def test_a_cluster_writes_many_blocks_in_few_tasks(client, monkeypatch, tmp_path):
    x = correlated(128 * 64, 128)[1]
    fitted = MissPA().fit(x[:1000])
    monkeypatch.setattr(plan, "_SMALLEST_BLOCK", 1)
    monkeypatch.setattr(plan, "_ROWS_TO_PAY", 1)
    monkeypatch.setattr(plan, "stripe_rows", lambda n, p: 64)
    stored = zarr.create_array(tmp_path / "in", data=x, chunks=(64, 128))
    lazy = {"values": fitted.transform(stored), "errors": fitted.standard_error(stored)}
    assert lazy["values"].npartitions == 128
    steps = []
    with get_task_stream(client) as stream:
        write_arrays(
            {str(tmp_path / name): (lazy[name], {}, None) for name in lazy},
            WriteOptions(progress=lambda phase, *counts: steps.append(counts)),
        )
    assert 256 / 8 <= len(stream.data) <= 256 / 8 + 4
    assert steps[-1] == (256, 256)
    for name, cells in zip(lazy, da.compute(*lazy.values(), scheduler="sync"), strict=True):
        np.testing.assert_array_equal(zarr.open_array(tmp_path / name), cells)
