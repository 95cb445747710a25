"""Keeping BLAS to one thread while tasks run, since Dask already fills the cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_original: dict[Any, int] = {}
"""Each library's threads, before the first of the present holders came."""


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _counts() -> dict[Any, int]:
    return {library: library.get_num_threads() or 1 for library in _libraries()}


def _set(counts: dict[Any, int]) -> None:
    for library, count in counts.items():
        # From 3.8 on, threadpoolctl obeys only the thread that it heard first, until told otherwise.
        forget = getattr(library, "clear_controlling_thread", lambda force: None)
        forget(force=True)
        library.set_num_threads(count)
        forget(force=True)


def blas_threads() -> int:
    """The threads that the user's environment allows, whether or not a task is holding them to one."""
    with _lock:
        return min((_original if _holders else _counts()).values(), default=2**16)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Most libraries have one limit for the whole process, so the last thread to leave lifts it.

    A library that is not serial while another thread holds it has a limit for each thread, as MKL may.
    """
    global _holders, _original
    with _lock:
        found = _counts()
        own = {library: count for library, count in found.items() if count > 1}
        _set(dict.fromkeys(own, 1))
        if not _holders:
            _original, own = found, {}
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            _set(own if _holders else _original | own)
