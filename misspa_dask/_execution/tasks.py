"""Handing a graph to this process's threads or to the active client, and following its tasks."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import dask.config
import dask.local
import dask.threaded
from dask.callbacks import Callback

from misspa_dask._execution.bundling import bundled
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._execution.resources import active_client, current, this_process

if TYPE_CHECKING:
    from distributed import Client, Future


@contextmanager
def without_distributed() -> Iterator[None]:
    """Spare a small job the import of `distributed`, in which Dask's `compute` looks for a client."""
    unset = "distributed" not in sys.modules and dask.config.get("scheduler", None) is None
    with dask.config.set({"scheduler": dask.threaded.get} if unset else {}):
        yield


def sending_large_values() -> dask.config.set:
    """Silence Dask's advice to scatter them, which would lose them with a worker."""
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TiB"})


def compute_here(
    graph: Mapping[Any, Any], keys: list[Any], threads: int, watched: set[Any], report: Callable[[int], None]
) -> list[Any]:
    """`report` is called with the number of `watched` tasks that have finished."""
    waiting = set(watched)

    def count(key: Any, *_: Any) -> None:
        if key in waiting:
            waiting.remove(key)
            report(len(watched) - len(waiting))

    # Given as an argument, since registered callbacks are global and would hear other threads' graphs.
    # The fourth of the five is called after each task.
    callbacks = [*Callback.active, (None, None, None, count, None)]
    get: Any = dask.local.get_sync if threads == 1 else dask.threaded.get
    return list(get(graph, keys, callbacks=callbacks, num_workers=threads))


@contextmanager
def submitted(client: "Client", graph: Mapping[Any, Any], keys: list[Any]) -> Iterator[list["Future"]]:
    with sending_large_values():
        futures = client.get(graph, keys, sync=False)
    try:
        yield futures
    finally:
        for future in futures:
            future.release()


def finishing(client: "Client", futures: list["Future"]) -> Iterator[Any]:
    """The keys as their tasks finish. A task's error is raised, and its result is dropped."""
    from distributed import as_completed

    for future in as_completed(futures, loop=client.loop):
        if future.status != "finished":
            future.result()
        # A result that is still held would be computed again if its worker were lost.
        future.release()
        yield future.key


def run_tasks(
    graph: Mapping[Any, Any],
    keys: Sequence[Any],
    phase: str,
    finished: int = 0,
    bundle: bool = False,
    progress: Listener = silent,
) -> None:
    """Run tasks for their effects. `finished` counts the steps of the phase that an earlier run did."""
    total = finished + len(keys)
    progress(phase, finished, total)
    client = active_client()
    if client is None:
        threads = this_process().threads
        compute_here(graph, list(keys), threads, set(keys), lambda n: progress(phase, finished + n, total))
        return
    counts = dict.fromkeys(keys, 1)
    if bundle:
        workers = current()
        graph, counts = bundled(graph, keys, workers.workers * workers.threads)
    with submitted(client, graph, list(counts)) as futures:
        for key in finishing(client, futures):
            finished += counts[key]
            progress(phase, finished, total)
