"""NumPy's .npy files."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from misspa_dask._errors import MisspaError


@pytest.mark.parametrize(("stored", "filled"), [("f4", "f4"), (">f8", "f8"), ("i2", "f4"), ("f2", "f4")])
@pytest.mark.parametrize("order", "CF")
def test_an_array_keeps_its_orientation(files, stored, filled, order):
    np.save(path := files.folder / "in.npy", np.array([[1, -9, 3], [4, 5, 6]], stored, order=order))
    options = {"samples_in": "columns", "missing_values": ("-9",)}
    assert files.open(path, **options).matrices[0].values.shape == (3, 2)
    output = np.load(files.fill(path, "out.npy", **options))
    assert_array_equal(output, np.array([[1, 7.25, 3], [4, 5, 6]], filled), strict=True)


@pytest.mark.parametrize("array", [np.ones(3), np.ones((0, 2)), np.array([[{}]]), np.array([["a"]])])
def test_an_array_that_is_no_matrix_of_numbers_is_refused(files, array):
    np.save(files.folder / "in.npy", array)
    with pytest.raises(MisspaError, match=r"shape|numbers"):
        files.open(files.folder / "in.npy")


def test_an_array_that_declares_more_than_it_holds_is_refused(files):
    with open(files.folder / "in.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
        )
    with pytest.raises(MisspaError, match="not a whole NumPy array"):
        files.open(files.folder / "in.npy")
