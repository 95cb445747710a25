"""Run tasks for their effects, such as writing, and report each as it finishes."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import dask.config
import dask.local
import dask.threaded
from dask.callbacks import Callback

from misspa_dask._execution.graph import sending_large_values
from misspa_dask._execution.progress import advance
from misspa_dask._execution.resources import active_client, this_process


@contextmanager
def without_distributed() -> Iterator[None]:
    """Spare a small job the import of `distributed`, in which Dask's `compute` looks for a client."""
    unset = "distributed" not in sys.modules and dask.config.get("scheduler", None) is None
    with dask.config.set({"scheduler": dask.threaded.get} if unset else {}):
        yield


def run_tasks(graph: Mapping[Any, Any], keys: Sequence[Any], phase: str, finished: int = 0) -> None:
    """`finished` counts the steps of the phase that an earlier run did."""
    total = finished + len(keys)
    advance(phase, finished, total)
    client = active_client()
    if client is None:
        waiting = set(keys)

        def count(key: Any, *_: Any) -> None:
            if key in waiting:
                waiting.remove(key)
                advance(phase, total - len(waiting), total)

        callbacks, threads = [*Callback.active, Callback(posttask=count)._callback], this_process().threads
        get: Any = dask.local.get_sync if threads == 1 else dask.threaded.get
        get(graph, list(keys), callbacks=callbacks, num_workers=threads)
        return

    from distributed import as_completed

    with sending_large_values():
        futures = client.get(graph, list(keys), sync=False)
    try:
        for future in as_completed(futures, loop=client.loop):
            if future.status != "finished":
                future.result()
            # A result that is still held would be computed again if its worker were lost.
            future.release()
            finished += 1
            advance(phase, finished, total)
    finally:
        for future in futures:
            future.release()
