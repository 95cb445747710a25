"""The BLAS and LAPACK routines that Numba does not expose, from SciPy.

They are bound by symbol name, not by address, so that compiled callers can be cached. Matrices are
C-ordered, so Fortran's upper triangle is their lower one.

SciPy can be built with integers of 32 or 64 bits. Both get a pointer to 64: Numba's processors are
little-endian, so the narrow kind finds the same number there. A status is only compared with zero.
"""

import re
from importlib import import_module
from typing import Any

import numpy as np
import scipy
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from misspa_dask._errors import MisspaError
from misspa_dask._kernels.compiling import lean_kernel
from misspa_dask._kernels.lanes import intrinsic

_ARGUMENTS = {
    ("blas", "ssyrk"): "cciississi",
    ("lapack", "dposv"): "ciididii",
    ("lapack", "dpotrf"): "cidii",
    ("lapack", "dpotri"): "cidii",
}
"""What each argument points to: a character, an integer, or a float of single or double precision."""
_C_TYPES = {
    "c": r"char",
    "i": r"\w*(?:int|int32_t|int64_t|int64|long)",
    "s": r"(?:\w+_s|float)",
    "d": r"(?:\w+_d|double)",
}


def _bind(library: str, name: str) -> None:
    """Make the routine known to LLVM, if SciPy declares it as it is called here."""
    module = f"scipy.linalg.cython_{library}"
    # Cython names the capsule of each function that it exports by its C signature.
    declared = repr(import_module(module).__pyx_capi__[name])
    expected = ", ".join(rf"{_C_TYPES[letter]} \*" for letter in _ARGUMENTS[library, name])
    if not re.search(rf'"void \({expected}\)"', declared):
        raise MisspaError(
            f"SciPy {scipy.__version__} declares {name} in a way that this release cannot call: {declared}. "
            "Upgrade misspa-dask, or install an earlier SciPy."
        )
    binding.add_symbol(f"misspa_{name}", get_cython_function_address(module, name))


for _routine in _ARGUMENTS:
    _bind(*_routine)

_CHARACTER, _INTEGER = ir.IntType(8), ir.IntType(64)
_UPPER = _CHARACTER(ord("U"))


def _call(builder: Any, name: str, *args: Any) -> Any:
    """Fortran takes every argument by reference. Returns the last one's value after the call."""
    places = [arg if arg.type.is_pointer else cgutils.alloca_once_value(builder, arg) for arg in args]
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(args))
    routine = cgutils.get_or_insert_function(builder.module, kind, f"misspa_{name}")
    builder.call(routine, [builder.bitcast(place, cgutils.voidptr_t) for place in places])
    return builder.load(places[-1])


def _matrix(context: Any, builder: Any, kind: Any, array: Any) -> tuple[Any, Any]:
    """An array's data, and the length of its rows."""
    fields = context.make_array(kind)(context, builder, array)
    return fields.data, builder.extract_value(fields.shape, kind.ndim - 1)


def _gram(of_rows: bool) -> Any:
    @intrinsic
    def routine(_: Any, a: Any, rows: Any, columns: Any, out: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            shape = (
                (_CHARACTER(ord("T")), *args[1:3]) if of_rows else (_CHARACTER(ord("N")), args[2], args[1])
            )
            source, target = _matrix(context, builder, a, args[0]), _matrix(context, builder, out, args[3])
            _call(builder, "ssyrk", _UPPER, *shape, ir.FloatType()(1), *source, ir.FloatType()(0), *target)
            return context.get_dummy_value()

        fits = a.dtype == out.dtype == types.float32
        return (types.none(a, types.intp, types.intp, out), generate) if fits else None

    return routine


gram_of_rows, gram_of_columns = _gram(True), _gram(False)
"""Write the lower triangle of b @ b.T, or of b.T @ b, to the start of `out`; b is a[:rows, :columns]."""


@intrinsic
def solves(_: Any, a: Any, b: Any, size: Any) -> Any:
    """Solve with the lower triangle of a[:size, :size] and b[:size], which are float64, overwriting both.

    False if that matrix is not positive definite.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = *_matrix(context, builder, a, args[0]), *_matrix(context, builder, b, args[1])
        failure = _call(builder, "dposv", _UPPER, args[2], _INTEGER(1), *arrays, _INTEGER(0))
        return builder.icmp_signed("==", failure, _INTEGER(0))

    return types.boolean(a, b, types.intp), generate


def _on_square(name: str) -> Any:
    @intrinsic
    def routine(_: Any, a: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            data, size = _matrix(context, builder, a, args[0])
            return _call(builder, name, _UPPER, size, data, size, _INTEGER(0))

        return types.int64(a), generate

    return routine


_dpotrf, _dpotri = _on_square("dpotrf"), _on_square("dpotri")


@lean_kernel
def invert_in_place(a: np.ndarray) -> float:
    """Invert a positive definite float64 matrix within its lower triangle. Returns its log determinant."""
    if _dpotrf(a):
        raise FloatingPointError("A pattern's precision was not positive definite.")
    log_determinant = 0.0
    for k in range(len(a)):
        log_determinant += 2 * np.log(a[k, k])
    _dpotri(a)
    return log_determinant
