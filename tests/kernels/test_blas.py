"""The routines that are bound from SciPy, whatever the width of its integers."""

import ctypes
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from llvmlite import binding

from misspa_dask import MisspaError
from misspa_dask._kernels import blas


@pytest.fixture
def rebound():
    yield
    for routine in blas._ARGUMENTS:
        blas._bind(*routine)


@pytest.mark.parametrize("bits", [32, 64])
def test_the_routines_work_with_integers_of_either_width(bits, rebound):
    if bits == 64:
        bundled = list(Path(np.__file__).parents[1].glob("numpy.libs/libscipy_openblas64_*"))
        if not bundled:
            pytest.skip("this NumPy brings no OpenBLAS with 64-bit integers")
        for _, name in blas._ARGUMENTS:
            routine = getattr(ctypes.CDLL(str(bundled[0])), f"scipy_{name}_64_")
            binding.add_symbol(f"misspa_{name}", ctypes.cast(routine, ctypes.c_void_p).value)

    @numba.njit
    def run(x, gram, a, b, square):
        blas.gram_of_rows(x, 4, 9, gram)
        return blas.solves(a, b, 4), blas._dpotrf(square) == 0 and blas._dpotri(square) == 0

    x, gram = np.random.default_rng(0).normal(size=(4, 9)).astype("f4"), np.zeros((4, 4), "f4")
    a, b = (x @ x.T).astype(float), np.ones(4)
    inverse = a.copy()
    assert run(x, gram, a.copy(), b, inverse) == (True, True)
    np.testing.assert_allclose(gram, np.tril(a), atol=1e-5)
    np.testing.assert_allclose(a @ b, 1)
    np.testing.assert_allclose(np.tril(inverse), np.tril(np.linalg.inv(a)))
    assert run(x, gram, -a, b, -a) == (False, False)


def test_a_signature_that_is_not_the_expected_one_is_refused(monkeypatch, rebound):
    def bind(arguments):
        exports = SimpleNamespace(__pyx_capi__={"dpotrf": f'capsule "void ({arguments})"'})
        with monkeypatch.context() as patch:
            patch.setattr(blas, "import_module", lambda _: exports)
            blas._bind("lapack", "dpotrf")

    for integer in "int64_t", "__pyx_t_5scipy_6linalg_13cython_lapack_blas_int":
        bind(f"char *, {integer} *, double *, {integer} *, {integer} *")
    for other in "char *, int, double *, int, int *", "char *, int *, float *, int *, int *":
        with pytest.raises(MisspaError, match=r"SciPy .* declares dpotrf .* earlier SciPy"):
            bind(other)
