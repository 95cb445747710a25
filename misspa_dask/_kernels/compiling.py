"""How every kernel is compiled: once for all the processes that share a cache, and only where it pays.

Compiling is most of a first run, so the kernels that every run needs are written to compile quickly.
They allocate nothing, and call no NumPy function, each of which Numba would have to compile too.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from misspa_dask._kernels.caching import SharedCache, announce

# Not `nnan` or `ninf`: gaps are NaN, and those flags would let the compiler drop the tests for them.
_FAST = {"reassoc", "contract", "arcp", "nsz"}
_SMALL_CELLS = 2**16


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
        shared = dispatcher._cache = SharedCache(dispatcher.py_func)
    except RuntimeError:
        # No folder is writable, so each process compiles for itself; the results are the same.
        shared = None

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, _without_collecting(), ExitStack() as turn:
            if shared is None:
                announce(None)
            else:
                shared.turn = turn
            return compile_for(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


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
