"""Parquet as Spark and pandas write it."""

import datetime

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

from misspa_dask import MisspaWarning

X = {"x": [1.5, None, 3.5], "y": [4.0, 5.0, 6.0]}
FAR = [datetime.datetime(9999, 12, 31, 23, 59, 59, 999999), None, datetime.datetime(1, 1, 1, 3, 4, 5)]
SPARK = {"use_deprecated_int96_timestamps": True, "store_schema": False}


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (pa.array(FAR, pa.timestamp("us")), "us"),
        (pa.array([1, None, -(10**18) - 1], pa.timestamp("ns")), "ns"),
        (pa.array([[{"at": time}] for time in FAR]), "us"),
    ],
)
def test_the_times_of_spark_pass_through(files, times, unit):
    pq.write_table(
        pa.table({**X, "until": times}), path := files.folder / "in.parquet", compression="zstd", **SPARK
    )
    after = pq.ParquetFile(files.fill(path, "out.parquet"), coerce_int96_timestamp_unit=unit)
    assert after.read()["until"].to_pylist() == times.to_pylist()
    column = after.metadata.row_group(0).column(2)
    assert (column.physical_type, column.compression) == ("INT96", "ZSTD")


def test_such_times_are_converted_and_a_loss_is_told(files):
    table = pa.table({**X, "until": pa.array(FAR, pa.timestamp("us"))})
    pq.write_table(table, path := files.folder / "in.parquet", **SPARK)
    text = files.convert(path, "out.csv").read_text()
    assert text.splitlines()[1:3] == ["1.5,4,9999-12-31T23:59:59.999999", ",5,"]
    pq.write_table(table.append_column("fine", pa.array([1, 2, 3], pa.timestamp("ns"))), path, **SPARK)
    with pytest.warns(MisspaWarning, match="nanoseconds"):
        files.fill(path, "out.parquet")


def test_sparks_record_of_the_types_never_contradicts_them(files):
    key = b"org.apache.spark.sql.parquet.row.metadata"
    for cells, is_kept in (([1, 2], True), ([1, None], False)):
        pq.write_table(pa.table({"n": cells}, metadata={key: "long"}), path := files.folder / "in.parquet")
        assert (key in (pq.read_schema(files.fill(path, "out.parquet")).metadata or {})) == is_kept


@pytest.mark.parametrize("name", [None, "patient"])
@pytest.mark.parametrize("parts", [1, 2])
def test_an_index_that_lies_in_the_metadata_is_kept(files, name, parts):
    frame = pd.DataFrame({**X, "site": list("abc")}, pd.RangeIndex(1001, 1007, 2, name=name))
    (folder := files.folder / "in.parquet").mkdir()
    for number, part in enumerate([frame] if parts == 1 else [frame[:2], frame[2:]]):
        part.to_parquet(folder / f"part.{number}.parquet")
    lines = files.fill(folder, "out.csv").read_text().splitlines()
    assert lines[:3] == [f"{name or 'sample'},x,y,site", "1001,1.5,4,a", "1003,7.25,5,b"]
    assert xr.open_zarr(files.fill(folder, "out.zarr")).sample.values.tolist() == [1001, 1003, 1005]
    pd.testing.assert_frame_equal(pd.read_parquet(files.fill(folder, "out.parquet")), frame.fillna(7.25))


def test_such_an_index_stands_beside_other_labels_and_a_default_one_is_none(files):
    frame = pd.DataFrame({"name": list("abc"), **X})
    for index, line in ((pd.RangeIndex(3), "a,1.5,4"), (pd.RangeIndex(5, 8, name="n"), "5,a,1.5,4")):
        frame.set_axis(index).to_parquet(path := files.folder / "in.parquet")
        assert files.fill(path, "out.csv").read_text().splitlines()[1] == line
        assert list(files.open(path).matrices[0].samples) == list("abc")
