"""Independent parts of an M-step, as tasks where they outweigh what tasks cost."""

import time
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, starmap
from typing import Any

from misspa_dask._execution.graph import Graph
from misspa_dask._execution.plan import Plan

_SECONDS_A_GRAPH, _SECONDS_A_BYTE = 0.05, 3e-9


def _apply(work: Callable[..., Any], part: tuple[Any, ...]) -> Any:
    return work(*part)


def over_workers(
    plan: Plan, work: Callable[..., Any], parts: Iterator[tuple[Any, ...]], count: int, size: int
) -> Iterable[Any]:
    """A `Spread`. The cost depends on the data, so a part is timed here. Results are the same anywhere."""
    threads = plan.threads * plan.resources.workers
    if threads == 1 or count < 4:
        return starmap(work, parts)
    # The first may have to load its kernel, so the second is the one that is timed.
    done, start = [work(*next(parts))], time.thread_time()
    done.append(work(*next(parts)))
    saved = (time.thread_time() - start) * (count - 2) * (1 - 1 / min(threads, count - 2))
    if saved < _SECONDS_A_GRAPH + (0 if plan.resources.in_process else size * _SECONDS_A_BYTE):
        return chain(done, starmap(work, parts))
    graph = Graph()
    shared = graph.share(graph.key("covariance"), work)
    tasks = [
        graph.add(graph.key("m-step-part", i), _apply, shared, graph.share(graph.key("features", i), part))
        for i, part in enumerate(parts)
    ]
    return done + graph.compute(tasks, plan.threads, tasks)
