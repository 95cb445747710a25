"""Parquet files, and folders of them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from misspa_dask._data.formats.parquet import parts as parquet_parts
from misspa_dask._errors import MisspaError


def test_a_data_frame_comes_back_with_its_index_and_types(files):
    frame = pd.DataFrame(
        {
            "single": np.array([0.1, np.nan, 0.3], np.float32),
            "group": pd.Categorical(["a", "b", "a"]),
            "counts": pd.array([1, 2, None], "Int64"),
            "whole": np.array([4, 5, 6], np.int16),
            "seen": pd.to_datetime(["2024-01-01", None, "2024-01-03"], utc=True),
            "marked": [7, -999, 9],
            "price": [Decimal("1.10"), Decimal("2.20"), Decimal("3.30")],
            "flag": [True, False, True],
        },
        index=pd.Index([30, 10, 20], name="mouse"),
    )
    frame.to_parquet(path := files.folder / "in.parquet", row_group_size=2)
    matrix = files.open(path).matrices[0]
    assert list(matrix.features) == ["single", "counts", "whole", "marked", "price"]
    assert (list(matrix.samples), list(matrix.sample_notes["group"])) == ([30, 10, 20], ["a", "b", "a"])
    expected = frame.assign(single=frame.single.fillna(7.25), counts=[1, 2, 7.25], marked=[7, 7.25, 9])
    output = files.fill(path, "out.parquet", missing_values=("-999",))
    pd.testing.assert_frame_equal(pd.read_parquet(output), expected, check_exact=True)


def test_the_parts_of_a_folder_are_read_in_order(files):
    (folder := files.folder / "in.parquet").mkdir()
    for part in range(12):
        pq.write_table(pa.table({"a": pa.array([part], pa.float32())}), folder / f"part.{part}.parquet")
    values = files.open(folder).matrices[0].values
    assert (values.dtype, values.ravel().tolist()) == (np.float32, list(range(12)))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"a": ["1", "2"]}, {}, "no column of numbers"),
        ({"a": ["1", "2"], "b": [1.0, 2.0]}, {"columns": ("*",)}, "'a' .* holds string"),
        ({"a": [2**60 + 1, 1]}, {}, "column 'a'.*no exact"),
        ({"a": pa.array([], pa.float64())}, {}, "no rows"),
        ({"a": [1.0]}, {"separator": ","}, "--separator does not apply"),
    ],
)
def test_an_unfit_parquet_table_is_refused(files, table, options, message):
    pq.write_table(pa.table(table), files.folder / "in.parquet")
    with pytest.raises(MisspaError, match=message):
        files.open(files.folder / "in.parquet", **options)


def test_a_parquet_file_that_declares_too_much_for_its_size_is_refused(files, monkeypatch):
    monkeypatch.setattr(parquet_parts, "FREE_CELLS", 0)
    monkeypatch.setattr(parquet_parts, "MAX_CELLS_A_BYTE", 100)
    pq.write_table(pa.table({"a": pa.nulls(10**6, pa.float64())}), files.folder / "in.parquet")
    with pytest.raises(MisspaError, match="declares 1,000,000 x 1 cells"):
        files.open(files.folder / "in.parquet")
