"""Which columns count as categories, and that their types come back."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from misspa_dask import MisspaError
from misspa_dask._data.containers.frames import FrameContainer
from misspa_dask._data.document import ReadOptions
from misspa_dask._data.levels.choice import MOST_LEVELS, Categorical
from misspa_dask._kinds.description import Levels

WORDS, TRUTHS, NUMBERS = ("no", "yes"), (False, True), (1, 5)
TYPES = [
    (WORDS, object),
    (WORDS, "string"),
    (WORDS, "string[pyarrow]"),
    (WORDS, pd.ArrowDtype(pa.string())),
    (WORDS, pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    (WORDS, pd.CategoricalDtype(["no", "unused", "yes"], ordered=True)),
    (NUMBERS, "category"),
    (TRUTHS, object),
    (TRUTHS, "boolean"),
    (TRUTHS, pd.ArrowDtype(pa.bool_())),
    (NUMBERS, "Int8"),
    (NUMBERS, "float32"),
    (NUMBERS, "Float64"),
    (NUMBERS, pd.ArrowDtype(pa.int16())),
    ((0.1, 0.7), "float32"),
]


def read(frame, choice=True, **options):
    return FrameContainer(frame, ReadOptions.of(categorical=choice, **options))


def levels(document):
    matrix = document.matrices[0]
    return {matrix.features[at]: found for at, found in matrix.levels.items()}


@pytest.mark.parametrize(("values", "dtype"), TYPES, ids=str)
def test_a_filled_column_has_its_own_type(values, dtype):
    low, high = values
    index = list("abcda")
    frame = pd.DataFrame({"c": pd.Series([high, None, low, high, None], index, dtype), "x": np.arange(5.0)})
    document = read(frame)
    cells = document.matrices[0].values.copy()
    np.testing.assert_array_equal(cells[:, 0], [1, np.nan, 0, 1, np.nan])
    cells[1, 0] = 0
    result = document.restore([cells], "values")
    expected = frame.assign(c=pd.Series([high, low, low, high, None], index, dtype))
    assert result.dtypes.equals(frame.dtypes)
    assert result.astype(object).equals(expected.astype(object))


def test_identifiers_dates_and_free_text_stay_out_and_are_named():
    n = 3 * MOST_LEVELS
    frame = pd.DataFrame(
        {
            "x": np.arange(n) / 7,
            "id": [f"P{i}" for i in range(n)],
            "note": [f"seen by doctor {i}" if i < 20 else None for i in range(n)],
            "day": ["2020-01-31", "2020-02-01", "2020-02-02"] * MOST_LEVELS,
            "when": pd.date_range("2020", periods=n),
            "lists": [[1], [2], [3]] * MOST_LEVELS,
            "assay": ["<0.5", *map(str, range(29))] * 10,
            "site": ["b", "a", "c"] * MOST_LEVELS,
            "rating": [1, 2, 3] * MOST_LEVELS,
        }
    )
    document = read(frame)
    assert levels(document) == {"site": Levels(("a", "b", "c"))}
    assert document.passed_through == ["id", "note", "day", "when", "lists", "assay"]
    assert all(repr(name) in document.warnings[0] for name in document.passed_through)
    assert levels(read(frame, ["rating"])) == {"rating": Levels(("1", "2", "3"), ordered=True)}
    for name, cause in [("id", "more than 100"), ("when", "dates"), ("sight", "spelling")]:
        with pytest.raises(MisspaError, match=cause):
            read(frame, [name])


def test_without_the_option_the_remark_names_it():
    document = read(pd.DataFrame({"x": [1.0, 2.0, 1.0], "sex": ["f", "m", None]}), False)
    assert not levels(document)
    assert "categorical=True" in document.warnings[0]


def test_a_marker_is_no_level():
    document = read(pd.DataFrame({"flag": [0, 1, -9, 1]}), missing_values=[-9])
    assert levels(document)["flag"].labels == ("0", "1")
    result = document.restore([np.array([[0.0], [1], [1], [1]])], "values")
    pd.testing.assert_frame_equal(result, pd.DataFrame({"flag": [0, 1, 1, 1]}))


@pytest.mark.parametrize(
    ("labels", "column", "codes", "first"),
    [
        (("a", "b", "c"), pd.Series(["c", "new", None]), [2, 3, np.nan], "a"),
        (("a", "b", "c"), pd.Series(["c", "c", None], dtype="category"), [2, 2, np.nan], "a"),
        (("a", "b"), pd.Series([np.nan] * 3), [np.nan] * 3, "a"),
        (("False", "True"), pd.Series([np.nan] * 3), [np.nan] * 3, False),
        (("False", "True"), pd.Series(["TRUE", "FALSE", None]), [1, 0, np.nan], "FALSE"),
        (("1", "2"), pd.Series([2, 2, None], dtype="Int64"), [1, 1, np.nan], 1),
    ],
)
def test_new_rows_get_the_codes_of_the_fit(labels, column, codes, first):
    document = read(column.to_frame("c"), Categorical(fitted={"c": Levels(labels)}))
    cells = document.matrices[0].values
    np.testing.assert_array_equal(cells[:, 0], codes)
    result = document.restore([np.nan_to_num(cells)], "values")["c"]
    assert result[2] == first
    assert result[column.notna()].tolist() == column.dropna().tolist()
