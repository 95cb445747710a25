"""Any format to any other, and tables that do not fit in memory."""

import os
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from misspa_dask._cli.main import main
from misspa_dask._data.document import Filled, WriteOptions
from misspa_dask._data.formats.writing import output_paths, write_document
from misspa_dask._data.tables import scratch
from misspa_dask._errors import MisspaError, MisspaWarning
from misspa_dask._execution.source import Source

TABLE = 'name,01005,NA,"SEPT2, b"\n007,0.30000000000000004,,3\n=x,1e-300,5,\nNA,,,\n'
VALUES = [[0.1 + 0.2, np.nan, 3], [1e-300, 5, np.nan], [np.nan] * 3]
ENDINGS = [
    *(".csv", ".tsv.gz", ".txt", "_series_matrix.txt", ".gct", ".pcl", ".cdt"),
    *(".xlsx", ".parquet", ".npy", ".zarr", ".nc", ".h5ad"),
]


@pytest.mark.filterwarnings("ignore:.*has no place for the annotations")
@pytest.mark.parametrize("first", ENDINGS)
def test_every_format_converts_to_every_other(files, first):
    start = files.convert(files.put(TABLE), f"first{first}")
    for second in ENDINGS:
        output = files.convert(start, f"second{second}")
        from_genes = first in ("_series_matrix.txt", ".gct", ".pcl", ".cdt")
        is_plain = second in (".csv", ".tsv.gz", ".txt", ".xlsx")
        matrix = files.open(output, samples_in="columns" if from_genes and is_plain else None).matrices[0]
        # Where no format says otherwise, a column with no value is no sample.
        samples = 2 if first in ("_series_matrix.txt", ".gct") and is_plain and second != ".txt" else 3
        assert_array_equal(files.values(matrix), VALUES[:samples], err_msg=second)
        if ".npy" not in (first, second):
            assert list(matrix.samples) == ["007", "=x", "NA"][:samples], second
            assert list(matrix.features) == ["01005", "NA", "SEPT2, b"], second


@pytest.mark.parametrize("middle", ["m.zarr", "m.nc", "m.h5ad", "m.parquet"])
@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("a,id,b,kind/sort,c\n1,x,,case,3\n4,y,5.5,control,6\n", []),
        ("sample,feature,a,values\nx,p,1,\ny,q,2,3\n", []),
        ("gene,symbol,s1,s2,s3\ng1,A,1,,3\ng2,B,4,5,6\n", ["--samples-in", "columns"]),
    ],
)
def test_a_table_converts_back_as_it_lay(files, middle, text, flags):
    middle, back = str(files.folder / middle), files.folder / "back.csv"
    assert main(["convert", str(files.put(text)), middle, *flags]) == 0
    assert main(["convert", middle, str(back)]) == 0
    assert back.read_text() == text


def test_the_store_is_labelled_for_xarray(files):
    path = files.put("gene,chr,s1,s2\nLabel,,case,control\ng1,1,1,\ng2,X,4,5\ng3,X,6,7\n")
    store = files.convert(path, "out.zarr", samples_in="columns")
    values = xr.open_zarr(store)["values"]
    assert values.dims == ("sample", "feature")
    assert values.sel(sample="s1", feature="g2") == 4
    assert (list(values.chr.values), list(values.Label.values)) == (["1", "X", "X"], ["case", "control"])
    assert files.convert(store, "back.csv").read_text() == path.read_text()


def test_annotations_without_a_place_are_named(files):
    path = files.put("#1.3\n1\t2\t1\t1\nid\tsymbol\ts1\ts2\ndose\t\t0\t5\ng\tA\t1\t\n", "in.gct")
    with pytest.warns(MisspaWarning, match="'dose'"):
        assert files.convert(path, "out.csv").read_text() == "id,symbol,s1,s2\ng,A,1,\n"
    assert files.convert(files.convert(path, "m.zarr"), "back.gct").read_text() == path.read_text()


def test_convert_replaces_nothing_unasked(files, capsys):
    path, output = files.put(TABLE), files.put("old", "out.tsv")
    assert main(["convert", str(path), str(output)]) == 1
    assert main(["convert", str(path), str(path), "--overwrite"]) == 1
    assert (path.read_text(), output.read_text()) == (TABLE, "old")
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("source", ["in.csv", "in.xlsx", "in.parquet"])
@pytest.mark.parametrize("ending", [".csv.gz", ".xlsx", ".parquet", ".npy"])
def test_further_outputs_lie_beside_the_target(files, source, ending):
    document = files.open(files.convert(files.put("id,a,b\nx,1,\ny,3,4\nz,,6\n", "first.csv"), source))
    gaps = np.isnan(values := document.matrices[0].values)
    result = Filled(np.where(gaps, 2, values), gaps * 0.5, gaps, np.where(gaps, [[[8]], [[9]]], values))
    target = str(files.folder / f"out{ending}")
    write_document(document, target, [result], WriteOptions())
    paths = output_paths(document, target, standard_error=True, mask=True, draws=2)
    roles = ["", ".standard_error", ".mask", ".draw-1", ".draw-2"]
    assert [os.path.basename(path) for path in paths] == [f"out{role}{ending}" for role in roles]
    for path, expected in zip(paths, [result.values, gaps * 0.5, gaps, *result.draws], strict=True):
        is_boolean = ending == ".parquet" and expected is gaps
        found = pd.read_parquet(path)[["a", "b"]] if is_boolean else files.open(path).matrices[0].values
        assert_array_equal(found, expected)


def test_a_url_and_a_pipe_are_read_like_a_file(files):
    with fsspec.open("memory://tables/in.csv", "w") as file:
        file.write(TABLE)
    assert_array_equal(files.open("memory://tables/in.csv").matrices[0].values, VALUES)
    os.mkfifo(pipe := files.folder / "pipe")
    threading.Thread(target=pipe.write_text, args=(TABLE,), daemon=True).start()
    assert_array_equal(files.open(pipe).matrices[0].values, VALUES)


def large_frame(rows, columns):
    values = np.random.default_rng(0).normal(size=(rows, columns))
    frame = pd.DataFrame(np.where(values > 1.3, np.nan, values)).add_prefix("f")
    frame.insert(2, "note", [f"line one\nline two, of {row}" for row in range(rows)])
    frame.insert(0, "id", [f"s{row}" for row in range(rows)])
    return frame


def read_frame(path):
    return pd.read_csv(path, float_precision="round_trip") if path.suffix == ".csv" else pd.read_parquet(path)


@pytest.mark.parametrize("shape", [(700, 5), (12, 300)])
@pytest.mark.parametrize("samples_in", ["rows", "columns"])
@pytest.mark.parametrize("ending", [".csv", ".parquet"])
def test_a_large_table_is_streamed(files, little_memory, shape, samples_in, ending):
    frame, path = large_frame(*shape), files.folder / f"in{ending}"
    frame.to_csv(path, index=False) if ending == ".csv" else frame.to_parquet(path, row_group_size=101)
    document = files.open(path, samples_in=samples_in)
    source, numbers = document.matrices[0].values, frame.select_dtypes("number").to_numpy()
    assert isinstance(source, Source)
    values = numbers.T if samples_in == "columns" else numbers
    assert_array_equal(source.read(slice(1, None), slice(2, 5)), values[1:, 2:5])
    # Blocks of work line up with nothing in the file.
    uneven = tuple((1, size // 3, size - size // 3 - 1) for size in values.shape)
    result = Filled(da.from_array(np.nan_to_num(values, nan=7.25), chunks=uneven))
    for name in ("out.csv", "out.parquet"):
        write_document(document, str(files.folder / name), [result], WriteOptions())
        pd.testing.assert_frame_equal(read_frame(files.folder / name), frame.fillna(7.25), check_exact=True)
    document.close()
    assert {path.name for path in files.folder.iterdir()} == {path.name, "out.csv", "out.parquet"}


def test_a_large_array_is_read_in_place(files, little_memory):
    values = large_frame(100, 30).select_dtypes("number").to_numpy()
    np.save(path := files.folder / "in.npy", values)
    assert isinstance(files.open(path).matrices[0].values, Source)
    assert_array_equal(np.load(files.fill(path, "out.npy")), np.nan_to_num(values, nan=7.25))


def test_workers_read_the_working_copy_or_say_that_they_cannot(files, little_memory, client):
    frame, path = large_frame(300, 8), files.folder / "in.csv"
    frame.to_csv(path, index=False)
    pd.testing.assert_frame_equal(
        read_frame(files.fill(path, "out.csv")), frame.fillna(7.25), check_exact=True
    )
    document = files.open(path)
    document.close()
    with pytest.raises(MisspaError, match="--scratch"):
        client.submit(document.matrices[0].values.read, slice(0, 1), slice(0, 1)).result()


@pytest.mark.parametrize("samples_in", ["rows", "columns"])
def test_a_lost_or_cut_chunk_of_the_working_copy_is_an_error(files, little_memory, samples_in):
    source = files.read(large_frame(300, 8).to_csv(index=False), samples_in=samples_in).values
    chunk = Path(source.path, "c/1/0")
    for damage in partial(os.truncate, chunk, 80), partial(os.truncate, chunk, 0), chunk.unlink:
        damage()
        with pytest.raises(MisspaError, match=r"lost or damaged.*--scratch"):
            source.read(slice(None), slice(None))
        assert source.read(slice(0, 2), slice(0, 2)).shape == (2, 2)


def test_the_working_copy_of_a_dead_run_is_removed_and_no_other(files, little_memory, monkeypatch):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        pass
    dead, live = (
        files.folder / f"{scratch._folder_prefix()}{pid}-abcdefgh" for pid in (ended.pid, os.getpid())
    )
    with monkeypatch.context() as patch:
        patch.setattr(scratch, "process_table", lambda: "of another container")
        unknown = files.folder / f"{scratch._folder_prefix()}{ended.pid}-abcdefgh"
    dead.mkdir(), live.mkdir(), unknown.mkdir()
    files.read(large_frame(300, 8).to_csv(index=False))
    assert (dead.exists(), live.exists(), unknown.exists()) == (False, True, True)
