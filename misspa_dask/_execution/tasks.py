"""Run tasks for their effects, such as writing, and report each as it finishes."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask.base
import dask.threaded
from dask.callbacks import Callback

from misspa_dask._execution.progress import advance


def run_tasks(graph: Mapping[Any, Any], keys: Sequence[Any], phase: str, finished: int = 0) -> None:
    """`finished` counts the steps of the phase that an earlier run did."""
    total = finished + len(keys)
    advance(phase, finished, total)
    get = dask.base.get_scheduler() or dask.threaded.get
    client = getattr(get, "__self__", None)
    if client is None:
        waiting = set(keys)

        def count(key: Any, *_: Any) -> None:
            if key in waiting:
                waiting.remove(key)
                advance(phase, total - len(waiting), total)

        with Callback(posttask=count):
            get(graph, list(keys))
        return

    from distributed import as_completed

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
