"""Running a test once with the compiled kernels, and once with their NumPy forms."""

import pytest
from hypothesis import strategies as st

from misspa_dask._kernels import compiling

seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module", params=[-1, 2**40], ids=["compiled", "NumPy"])
def either_way(request):
    """Small arrays go to NumPy and large ones to kernels. This sends all to one or the other."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "_SMALL_CELLS", request.param)
        yield


both_ways = pytest.mark.usefixtures("either_way")
