from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from misspa_dask import MissPA, MisspaError, MisspaWarning, impute

GENES = ["SEPT2", "01005", "NA", "d", "e", "f"]


@pytest.fixture
def frame(gaps):
    return pd.DataFrame(gaps, pd.Index([f"s{i // 2}" for i in range(120)], name="id"), GENES)


def test_labels_and_attributes_are_kept(frame, expected):
    frame.attrs["assay"], frame.columns.name = "array", "gene"
    before, filled = frame.copy(), impute(frame, "misspa")
    assert_frame_equal(filled, pd.DataFrame(expected, frame.index, frame.columns))
    assert filled.attrs == {"assay": "array"}
    filled.iloc[:] = 0.0
    assert_frame_equal(frame, before)


def test_other_columns_pass_through_and_are_reported(frame, expected):
    frame.insert(0, "name", ["x", None] * 60)
    frame.insert(3, "day", pd.date_range("2020-01-01", periods=120, tz="UTC"))
    frame["dose"] = pd.Categorical([1, 2, None] * 40)
    frame["treated"] = [True, False] * 60
    with pytest.warns(MisspaWarning, match="'name', 'day', 'dose', 'treated'"):
        fitted = MissPA().fit(frame)
    filled = fitted.transform(frame)
    assert list(filled) == list(frame)
    assert_frame_equal(filled.drop(columns=GENES), frame.drop(columns=GENES))
    assert_allclose(filled[GENES], expected)
    assert fitted.summary_["passed_through"] == ["name", "day", "dose", "treated"]
    assert list(fitted.standard_error(frame)) == GENES


def test_a_stray_word_among_numbers_is_pointed_out(frame):
    frame["level"] = [*map(str, range(119)), "<LOD"]
    with pytest.warns(MisspaWarning) as caught:
        impute(frame, "misspa")
    assert any("'level' is mostly numbers" in str(w.message) and "<LOD" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("dtype", "filled_dtype"),
    [
        ("float16", "float16"),
        ("float32", "float32"),
        ("Float32", "Float32"),
        ("Int16", "Float64"),
        ("float[pyarrow]", "float[pyarrow]"),
        ("int64[pyarrow]", "double[pyarrow]"),
        ("Sparse[float64]", "Sparse[float64]"),
        ("object", "float64"),
    ],
)
def test_each_column_keeps_its_family_of_types(frame, dtype, filled_dtype):
    frame["d"] = (10 * frame["d"]).round()
    frame["count"] = np.arange(120, dtype=np.uint8) % 7
    filled = impute(frame.astype({"d": dtype}), "misspa")
    assert filled.dtypes.to_dict() == {**frame.dtypes, "d": pd.api.types.pandas_dtype(filled_dtype)}
    assert_allclose(filled.astype(float), impute(frame, "misspa"), rtol=1e-3)


def test_decimals_and_markers(frame, expected):
    frame["d"] = [None if np.isnan(cell) else Decimal(cell) for cell in frame["d"]]
    frame["e"] = frame["e"].fillna(-999)
    assert_allclose(impute(frame, "misspa", missing_values=-999), expected)


def test_samples_in_columns_with_an_annotation_column(frame, expected):
    table = frame.T.assign(symbol=list("uvwxyz"))
    with pytest.warns(MisspaWarning, match="symbol"):
        filled = impute(table, "misspa", sample_dim="columns")
    assert_allclose(filled.drop(columns="symbol"), expected.T)


def test_series_is_one_feature():
    series = pd.Series([1, None, 2, 6], list("abcd"))
    pd.testing.assert_series_equal(impute(series, "misspa"), series.fillna(3))


def test_one_new_row_whose_gap_has_no_type(frame):
    fitted = MissPA().fit(frame)
    row = dict(zip(GENES, [0.0, None, 6.0, 9.0, 12.0, 15.0], strict=True))
    assert fitted.transform(pd.DataFrame([row]))["01005"].item() == pytest.approx(3, abs=0.3)
    with pytest.raises(MisspaError, match="'01005' held numbers at fit"):
        fitted.transform(pd.DataFrame([{**row, "01005": "low"}]))


def test_numbered_columns_are_labels_too(gaps, expected):
    frame = pd.DataFrame(gaps)
    assert_allclose(MissPA().fit(frame).transform(frame.iloc[:, ::-1]), expected[:, ::-1])


def test_repeated_labels_work_only_in_the_same_order(frame, expected):
    frame.columns = list("aabcde")
    fitted = MissPA().fit(frame)
    assert_allclose(fitted.transform(frame), expected)
    with pytest.raises(MisspaError, match="'a' repeat"):
        fitted.transform(frame.iloc[:, ::-1])


def test_draws_have_an_outer_index_level(frame):
    fitted = MissPA().fit(frame)
    draws = fitted.draw(frame, 3)
    assert draws.index.names == ["draw", "id"]
    assert_frame_equal(draws.loc[2].where(frame.notna()), frame)
    assert_array_equal(draws.loc[0] != draws.loc[1], frame.isna())
    assert_frame_equal(fitted.filled_mask(frame), frame.isna())


def test_a_table_of_text_is_refused(frame):
    with pytest.raises(MisspaError, match="to_numeric"):
        impute(frame.astype(str))
