"""Building small Dask graphs, and running them in this process or on the active client."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import add, itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.optimization import cull
from dask.task_spec import Task, TaskRef

from misspa_dask._errors import MisspaError
from misspa_dask._execution.resources import active_client
from misspa_dask._execution.tasks import compute_here, finishing, submitted
from misspa_dask._execution.threads import serial_blas

if TYPE_CHECKING:
    import dask.array

_FAN_IN = 4


@contextmanager
def arithmetic() -> Iterator[None]:
    """Surrounds all numerical work, in a task or on the driver."""
    try:
        with serial_blas():
            yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise MisspaError(
            f"The model's numbers broke down ({error}). The usual cause is a value that is many orders of "
            "magnitude from the rest of its feature. Mark it as a gap with missing_values (--missing-value), "
            "or give the feature a scale (--scale FEATURE=log)."
        ) from error


def _call(function: Callable[..., Any], *args: Any) -> Any:
    with arithmetic():
        return function(*args)


def _sum(*parts: Any) -> Any:
    return reduce(add, parts)


def _as_tuple(*parts: Any) -> tuple[Any, ...]:
    return parts


def _nothing(_: Any) -> None:
    """Tells the driver that a result exists, without holding or sending it."""


class _Held:
    """Keeps a value opaque to Dask, which would search a container for keys."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def inline(function: Callable[..., Any], *args: Any) -> Task:
    """A call made inside the task that takes it as an argument, so its result is never stored."""
    return Task(None, function, *args)


def together(parts: Sequence[Any]) -> Task:
    return inline(_as_tuple, *parts)


class Graph:
    def __init__(self, token: str | None = None) -> None:
        """Graphs with the same token must give the same keys the same meaning."""
        self.token = token or uuid.uuid4().hex
        self.tasks: dict[Any, Any] = {}
        self.inputs: dict[str, Any] = {}
        """The Dask arrays whose chunks the tasks refer to, by name."""
        self.foundations: list[Callable[[], dict[Any, Any]]] = []

    def key(self, name: str, *index: Any) -> tuple[Any, ...]:
        return (f"{name}-{self.token}", *(index or (0,)))

    def add(self, key: Any, function: Callable[..., Any], *args: Any) -> TaskRef:
        self.tasks[key] = Task(key, _call, function, *args)
        return TaskRef(key)

    def share(self, key: Any, value: Any) -> TaskRef:
        """Send a value once for all tasks. Unlike scattered data, it outlives the workers that hold it."""
        self.tasks[key] = Task(key, _Held(value))
        return TaskRef(key)

    def anywhere(self, key: Any, argument: Task) -> Task:
        """Let the task that takes this argument run on any worker.

        Dask spreads a large group of tasks, but puts a small one where its shared input lies. A
        further, empty input for each task lands on an idle worker, and draws the task there.
        """
        return inline(itemgetter(0), together([argument, self.share(key, None)]))

    def tree_sum(self, name: str, parts: Sequence[TaskRef]) -> TaskRef:
        """Add up on the workers, in a fixed order."""
        level = 0
        while len(parts) > 1:
            groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
            parts = [
                self.add(self.key(f"{name}-sum{level}", i), _sum, *group) for i, group in enumerate(groups)
            ]
            level += 1
        return parts[0]

    def as_array(self, name: str, chunks: tuple[tuple[int, ...], ...], dtype: np.dtype) -> "dask.array.Array":
        """The lazy matrix whose blocks are the tasks `key(name, i, j)`."""
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph

        name = self.key(name)[0]
        layers = HighLevelGraph.from_collections(name, self.tasks, list(self.inputs.values()))
        return da.Array(layers, name, chunks, meta=np.empty((0,) * len(chunks), dtype))

    def compute(
        self,
        results: Sequence[TaskRef],
        threads: int,
        watched: Sequence[TaskRef] = (),
        report: Callable[[int], None] = lambda done: None,
    ) -> list[Any]:
        """`report` is called with the number of `watched` tasks that have finished."""
        keys = [result.key for result in results]
        client = active_client()
        if client is None:
            threads = 1 if len(watched) <= 1 and not self.foundations else threads
            return compute_here(self._culled(keys), keys, threads, {task.key for task in watched}, report)
        # The scheduler's time is short, so only a few of the tasks report.
        stride = max(len(watched) // 10, 4)
        signals = {
            self.add(self.key("done", done), _nothing, watched[done - 1]).key: done
            for done in range(stride, len(watched), stride)
        }
        with submitted(client, self._culled([*keys, *signals]), [*keys, *signals]) as futures:
            for count, _ in enumerate(finishing(client, futures[len(keys) :]), 1):
                report(count * stride)
            values = client.gather(futures[: len(keys)])
        report(len(watched))
        return values

    def _culled(self, keys: list[Any]) -> dict[Any, Any]:
        if not self.foundations:
            return self.tasks
        tasks = dict(self.tasks)
        for foundation in self.foundations:
            tasks.update(foundation())
        return cull(tasks, keys)[0]
