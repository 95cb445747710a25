"""Keeping BLAS to one thread while tasks run, since Dask already fills the cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_limit: Any = None


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    """The threads that the user's environment allows, whether or not a task is holding them to one."""
    with _lock:
        if _holders:
            return _limit.get_original_num_threads().get("blas") or 1
        return min((library["num_threads"] for library in _libraries().info()), default=2**16)


@contextmanager
def serial_blas() -> Iterator[None]:
    """The limit is the whole process's, so the last thread to leave lifts it."""
    global _holders, _limit
    with _lock:
        if not _holders:
            _limit = _libraries().limit(limits=1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.restore_original_limits()
