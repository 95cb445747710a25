"""How every kernel is compiled: once for all the processes that share a cache, and only where it pays.

Compiling is most of a first run, so the kernels that every run needs are written to compile quickly.
They allocate nothing, and call no NumPy function, each of which Numba would have to compile too.
"""

import gc
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

logger = logging.getLogger("misspa_dask")

# Not `nnan` or `ninf`: gaps are NaN, and those flags would let the compiler drop the tests for them.
_FAST = {"reassoc", "contract", "arcp", "nsz"}
_SMALL_CELLS = 2**16
_LONGEST_WAIT, _POLL = 60.0, 0.05


def is_small(cells: int) -> bool:
    """Whether NumPy would finish with so many cells too soon for a kernel to repay its compiling."""
    return cells <= _SMALL_CELLS


def read_only(array: np.ndarray) -> np.ndarray:
    """A C-ordered view. Numba would compile a kernel twice, for input that is writable and that is not."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def kernel(function: Callable[..., Any]) -> Any:
    """Compile serially and without the GIL, since Dask supplies the threads."""
    return _cached(_compiled(function))


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that makes and returns no array. It counts no references, and so compiles sooner."""
    return _cached(_compiled(function, _nrt=False))


def subroutine(function: Callable[..., Any]) -> Any:
    """A lean kernel that only other kernels may call. It is cached as part of them."""
    return _compiled(function, _nrt=False, no_cpython_wrapper=True)


def _compiled(function: Callable[..., Any], **options: bool) -> Any:
    njit: Any = numba.njit  # Its annotations leave these options out.
    return njit(function, nogil=True, fastmath=_FAST, error_model="numpy", no_cfunc_wrapper=True, **options)


def _cached(dispatcher: Any) -> Any:
    compile_for = dispatcher.compile
    try:
        shared = dispatcher._cache = _SharedCache(dispatcher.py_func)
    except RuntimeError:
        # No folder is writable, so each process compiles for itself; the results are the same.
        shared = None

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, _without_collecting(), ExitStack() as turn:
            if shared is None:
                _announce(None)
            else:
                shared.turn = turn
            return compile_for(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


class _SharedCache(FunctionCache):
    """The first process to miss a kernel compiles it. The others wait, and then load it."""

    turn: ExitStack
    """Ends when the kernel is compiled and saved."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._lock_name = f"{function.__module__}.{function.__name__}.lock"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (found := super().load_overload(sig, target_context)) is not None:
            return found
        _announce(self.cache_path)
        self.turn.enter_context(_locked(Path(self.cache_path, self._lock_name)))
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            logger.info("A compiled kernel could not be kept for later runs: %s", error)


def announce_for_workers() -> None:
    """Workers keep their logs to themselves. So the driver says that they compile, if its cache is empty."""
    try:
        folder = FunctionCache(is_small).cache_path
    except RuntimeError:
        _announce(None)
    else:
        if not any(Path(folder).glob("*.nbi")):
            _announce(folder)


@cache
def _announce(folder: str | None) -> None:
    if folder is None:
        later = "No folder can keep them for later runs: set NUMBA_CACHE_DIR to one that is writable."
    else:
        later = f"Later runs load them from {folder}."
    logger.info("Compiling kernels for this processor, which takes some seconds. %s", later)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The lock only saves work, so where it cannot be had, or not soon, the process goes on without it."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                file, deadline = stack.enter_context(path.open("a")), time.monotonic() + _LONGEST_WAIT
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(_POLL)
        yield


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Numba makes so many objects that Python would search all of pandas for garbage again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
