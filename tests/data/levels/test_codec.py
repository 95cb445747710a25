"""The codec gives the same counts and codes for a column of NumPy, pandas or Arrow."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from misspa_dask._data.levels.codec import Codec, count, gap_test
from misspa_dask._kinds.description import Levels

ARRAYS = {
    "numpy": lambda cells: np.array(cells, object),
    "pandas": lambda cells: pd.array(cells, "category"),
    "arrow": pa.array,
    "arrow dictionary": lambda cells: pa.array(cells).dictionary_encode(),
}
LEVELS = Levels(("a", "b"))


@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
def test_cells_become_codes_and_cells_again(array):
    cells, codec = array(["b", None, "a", " Refused", "b"]), Codec(LEVELS, array(["a", "b"]))
    assert count(cells, 100, gap_test(["refused"])) == {"a": 1, "b": 2}
    assert_array_equal(codec.encode(cells), [1, np.nan, 0, np.nan, 1])
    assert_array_equal(codec.encode(cells, unknown=2), [1, np.nan, 0, 2, 1])
    first, gap, last = codec.decode(np.array([1, np.nan, 0])).tolist()
    assert (first, pd.isna(gap), last) == ("b", True, "a")


def test_counting_goes_to_the_end_unless_there_are_too_many_values():
    assert count(np.arange(5001) // 5000, 2) == {0: 5000, 1: 1}
    assert len(count(np.arange(5000.0), 2)) == 3


def test_a_fitted_level_keeps_its_code_in_single_precision():
    """After a fit in double precision, the column's own 0.1 looks like a new level."""
    codec = Codec(LEVELS, np.float32([0.1, float(np.float32(0.1))]))
    assert_array_equal(codec.encode(np.float32([0.1])), [0])
