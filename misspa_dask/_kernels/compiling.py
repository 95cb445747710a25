"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Not `nnan` or `ninf`: gaps are NaN, and those flags would let the compiler drop the tests for them.
_FAST = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile serially and without the GIL, since Dask supplies the threads."""
    compile_with = numba.njit(nogil=True, fastmath=_FAST, error_model="numpy")
    compiled = compile_with(function)
    if not numba.config.DISABLE_JIT:
        try:
            compiled.enable_caching()
        except RuntimeError:
            # No folder is writable, so this process compiles for itself; results are the same.
            return compiled
    return compiled
