"""How every kernel is compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

# Not `nnan` or `ninf`: gaps are NaN, and those flags would let the compiler drop the tests for them.
_FAST = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile serially and without the GIL, since Dask supplies the threads."""
    compile_with = numba.njit(nogil=True, fastmath=_FAST, error_model="numpy")
    compiled = compile_with(function)
    # Where no folder is writable, each process compiles for itself; the results are the same.
    with suppress(RuntimeError):
        compiled.enable_caching()
    return compiled
