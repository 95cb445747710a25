"""Refusing, before any work, storage that a job's workers need and cannot use."""

import asyncio
import socket
import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from misspa_dask._errors import MisspaError
from misspa_dask._execution.progress import Listener
from misspa_dask._execution.resources import active_client
from misspa_dask._execution.source import Source
from misspa_dask._storage.location import Location


class Need(NamedTuple):
    action: str
    place: Location
    remedy: str
    """The start of a sentence that ends in "on storage that all nodes share"."""
    trial: Callable[[], None] | None = None
    """Raises on a worker that cannot read the place. Without one, the place is a folder to write in."""


class StorageCheck:
    """Tries the workers at once. As a job's listener, it tries those that came later at each new phase."""

    def __init__(self, needs: Iterable[Need], progress: Listener) -> None:
        self._needs, self._progress, self._phase, self._tried = list(needs), progress, "", set[str]()
        self._try_new_workers()

    def __call__(self, phase: str, done: int, total: int) -> None:
        if phase != self._phase:
            self._phase = phase
            self._try_new_workers()
        self._progress(phase, done, total)

    def _try_new_workers(self) -> None:
        client = active_client()
        if not self._needs or client is None or not (new := set(client.nthreads()) - self._tried):
            return
        from distributed.protocol.pickle import dumps

        self._tried |= new
        with ExitStack() as stack:
            trials = [dumps(need.trial or _marked(need.place, stack)) for need in self._needs]
            # A worker that is lost meanwhile gives no answer.
            answers: Any = client.run(_failures, trials, workers=list(new), on_error="ignore")
        for host, reasons in answers.values():
            lines: dict[str, str] = {}
            for (action, place, remedy, _), reason in zip(self._needs, reasons, strict=True):
                if reason:
                    fault = f"A worker on {host} cannot {action} {place}: {place.explain(OSError(reason))}."
                    lines.setdefault(action, f"{fault} {remedy} on storage that all nodes share.")
            if lines:
                raise MisspaError("\n".join(lines.values()))


async def _failures(trials: Sequence[bytes]) -> tuple[str, list[str]]:
    """Runs on a worker, beside its tasks. The trials come packed, since unpacking one may open a file."""
    from distributed.protocol.pickle import loads

    def failure(trial: bytes) -> str:
        try:
            loads(trial)()
        except Exception as error:  # each store and each reader has errors of its own
            cause = (isinstance(error, MisspaError) and error.__context__) or error
            return str(cause) or type(cause).__name__
        return ""

    return socket.gethostname(), [await asyncio.to_thread(failure, trial) for trial in trials]


def _marked(folder: Location, stack: ExitStack) -> Callable[[], None]:
    """A node may have a folder of the same name, such as /tmp, so it must find a file that is made now."""
    mark = folder / f".misspa-mark-{uuid.uuid4().hex}"
    with folder.reporting("write in"):
        mark.write(b"")
    stack.callback(mark.remove)
    return partial(_write_beside, mark)


def _write_beside(mark: Location) -> None:
    find(mark)
    answer = Location(f"{mark.url}-{uuid.uuid4().hex}", mark.options)
    answer.write(b"")
    answer.remove()


def find(place: Location) -> None:
    if not place.exists():
        raise OSError("that host does not see it")


def corner(values: Any) -> np.ndarray:
    """The first cells of a `Source` or a Dask array."""
    box = [slice(0, min(16, size)) for size in values.shape]
    return values.read(*box) if isinstance(values, Source) else values[*box].compute(scheduler="sync")


def compare(values: Any, expected: np.ndarray) -> None:
    if not np.array_equal(corner(values), expected, equal_nan=True):
        raise OSError("that host has other values under this name")
