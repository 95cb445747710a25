"""Zarr in and out, against NumPy, Zarr and xarray as oracles."""

import tracemalloc
from pathlib import Path

import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.storage import MemoryStore

from misspa_dask._data.document import Filled, LabelledMatrix, ReadOptions, WriteOptions
from misspa_dask._data.formats.opening import open_document
from misspa_dask._data.formats.zarr import block_writer
from misspa_dask._data.formats.zarr.output import as_dataset, write_array, write_dataset
from misspa_dask._data.formats.zarr.source import zarr_source
from misspa_dask._errors import MisspaError
from misspa_dask._execution.blocks import as_dask
from misspa_dask._storage.chunking import choose_chunks

ALL = slice(None)
pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr (format |V)3 specification")


def read(path, **options):
    return open_document(str(path), ReadOptions(**options)).matrices[0].values.read(ALL, ALL)


def files_of(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


@given(st.data())
def test_any_region_of_any_layout_equals_numpy(data):
    shape = data.draw(st.lists(st.integers(1, 6), min_size=1, max_size=4))
    chunks = [data.draw(st.integers(1, length + 1)) for length in shape]
    axis = data.draw(st.integers(0, len(shape) - 1))
    values = np.arange(np.prod(shape), dtype="f4").reshape(shape)
    source = zarr_source(zarr.create_array(MemoryStore(), data=values, chunks=chunks), sample_axis=axis)
    expected = np.moveaxis(values, axis, 0).reshape(shape[axis], -1)
    rows, columns = (slice(*sorted(data.draw(st.integers(0, n)) for _ in "ab")) for n in expected.shape)
    np.testing.assert_array_equal(source.read(rows, columns), expected[rows, columns], strict=True)
    np.testing.assert_array_equal(as_dask(source, 16).compute(), expected, strict=True)


def test_a_thin_region_across_large_chunks_is_read_in_bounded_memory(tmp_path):
    array = zarr.create_array(tmp_path, shape=(2**21, 12), chunks=(2**21, 1), dtype="f8")
    for column in range(12):
        array[:, column] = column + 1
    tracemalloc.start()
    values = zarr_source(array).read(slice(5, 7), ALL)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values.tolist() == [list(range(1, 13))] * 2
    assert peak < 3 * 2**24  # three of the twelve chunks


def test_features_by_samples_are_read_without_a_copy(tmp_path):
    array = zarr.create_array(tmp_path, data=np.ones((40, 5)), chunks=(8, 5))
    assert zarr_source(array, sample_axis=1).read(ALL, ALL).flags.f_contiguous


@pytest.mark.parametrize("labelled", [False, True])
def test_zeros_stay_observed_under_a_fill_value_of_zero(tmp_path, labelled):
    values = np.array([[0, 0], [0, 0], [np.nan, 3]])
    attributes = {"_ARRAY_DIMENSIONS": ["s", "f"]} if labelled else {}
    group = zarr.open_group(tmp_path, zarr_format=2)
    group.create_array("x", data=values, chunks=(2, 2), fill_value=0, attributes=attributes)
    group.create_array("s", data=np.arange(3), fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["s"]})
    matrix = open_document(str(tmp_path if labelled else tmp_path / "x"), ReadOptions()).matrices[0]
    np.testing.assert_array_equal(matrix.values.read(ALL, ALL), values)
    assert not labelled or matrix.samples.tolist() == [0, 1, 2]


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -32768},
        {"dtype": "uint16", "scale_factor": 0.01, "_FillValue": 0},
        {"dtype": "float32", "_FillValue": -999.9},
        {"dtype": "int8", "_Unsigned": "true", "scale_factor": 0.05, "_FillValue": -1},
    ],
)
def test_packed_values_are_decoded_and_the_output_inherits_no_packing(tmp_path, zarr_format, encoding):
    values = np.array([[1.25, np.nan, 9.5], [np.nan, 2.0, 7.75]])
    dataset = xr.Dataset({"x": (("s", "f"), values, {"units": "K"})})
    dataset.to_zarr(tmp_path / "in", zarr_format=zarr_format, encoding={"x": encoding})
    expected = xr.open_zarr(tmp_path / "in").x.values
    assert np.isnan(expected).sum() == 2
    for name in ("in", "in/x"):
        np.testing.assert_array_equal(read(tmp_path / name), expected)
        filled = np.nan_to_num(expected, nan=1e6 + 0.125)
        open_document(str(tmp_path / name), ReadOptions()).write(
            str(tmp_path / "out"), [Filled(filled)], WriteOptions(overwrite=True)
        )
        stored = zarr.open_array(tmp_path / ("out/x" if name == "in" else "out"))
        np.testing.assert_array_equal(stored[:], filled, strict=True)
        assert not {"scale_factor", "add_offset", "_Unsigned"} & set(stored.attrs)
        assert (stored.attrs["units"], stored.metadata.zarr_format) == ("K", zarr_format)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_group_comes_back_with_all_else_byte_for_byte(tmp_path, zarr_format):
    dosage = np.array([[0, -1, 2], [1, 1, -1], [2, 0, 0], [-1, 1, 2]], dtype="i1")
    dataset = xr.Dataset(
        {
            "call_dosage": (("variants", "samples"), dosage, {"comment": "dosages"}),
            "call_dosage_mask": (("variants", "samples"), dosage < 0),
            "variant_contig": ("variants", [0, 0, 1, 1]),
            "sample_id": ("samples", np.array(["a", "b", "NA"], dtype=object)),
        },
        coords={"day": ("samples", np.array(["2020-01-01", "2020-01-02", "2021-05-05"], "M8[ns]"))},
        attrs={"source": "test"},
    )
    dataset.to_zarr(tmp_path / "in", zarr_format=zarr_format)
    xr.Dataset({"y": ("k", [1.0, 2.0])}).to_zarr(tmp_path / "in", group="more", zarr_format=zarr_format)
    options = ReadOptions(variables=("call_dosage",), sample_dim="samples", missing_values=("-1",))
    document = open_document(str(tmp_path / "in"), options)
    (matrix,) = document.matrices
    assert matrix.feature_notes["variant_contig"].tolist() == [0, 0, 1, 1]
    values = as_dask(matrix.values)
    filled = da.where(da.isnan(values), 0.5, values)
    result = Filled(filled, mask=da.isnan(values), draws=da.stack([filled, filled + 1]))
    document.write(str(tmp_path / "out"), [result], WriteOptions(provenance={"settings": {"ridge": 1}}))

    out = xr.open_zarr(tmp_path / "out", consolidated=True)
    np.testing.assert_array_equal(out.call_dosage, np.where(dosage < 0, 0.5, dosage))
    np.testing.assert_array_equal(out.call_dosage_mask_2, dosage < 0)
    np.testing.assert_array_equal(out.call_dosage_draws.sel(draw=1), out.call_dosage + 1)
    assert out.call_dosage.attrs == {"comment": "dosages"}
    assert out.attrs == {"source": "test", "misspa_settings": '{"ridge": 1}'}
    assert "day" in out.coords
    for name in ("call_dosage_mask", "variant_contig", "sample_id", "day", "more/y"):
        assert files_of(tmp_path / "out" / name) == files_of(tmp_path / "in" / name)


def test_further_outputs_of_an_array_lie_beside_it_in_its_orientation(tmp_path):
    values = np.arange(12.0).reshape(4, 3)
    zarr.create_array(tmp_path / "in.zarr", data=values, dimension_names=("gene", "cell"))
    document = open_document(str(tmp_path / "in.zarr"), ReadOptions(sample_dim="cell"))
    cells = as_dask(document.matrices[0].values)
    result = Filled(cells, standard_error=cells / 2, draws=da.stack([cells, -cells]))
    document.write(str(tmp_path / "out.zarr"), [result], WriteOptions())
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out.zarr"), values)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out.standard_error.zarr"), values / 2)
    draws = zarr.open_array(tmp_path / "out.draws.zarr")
    np.testing.assert_array_equal(draws, [values, -values])
    assert draws.metadata.dimension_names == ("draw", "gene", "cell")


def test_labelled_matrices_reopen_with_no_option(tmp_path):
    values = np.array([[1.0, np.nan], [3.0, 4.0]], dtype="f4")
    matrix = LabelledMatrix(
        "a/b",
        values,
        np.array(["01005", "NA"]),
        np.array(["SEPT2", "é"], dtype=object),
        {"sample": np.array(["x", None], dtype=object), "Ratio H/L": np.array([1, 2])},
        attributes={"layout": {"rows": "samples"}},
    )
    write_dataset(str(tmp_path / "out"), as_dataset([matrix], [Filled(values)]), WriteOptions())
    (back,) = open_document(str(tmp_path / "out"), ReadOptions()).matrices
    np.testing.assert_array_equal(back.values.read(ALL, ALL), values, strict=True)
    assert (back.samples.tolist(), back.features.tolist()) == (["01005", "NA"], ["SEPT2", "é"])
    assert back.sample_notes["sample_2"].tolist() == ["x", ""]
    assert xr.open_zarr(tmp_path / "out").a_b.attrs == {"layout": {"rows": "samples"}}


def test_a_dataset_is_written_decoded(tmp_path):
    dataset = xr.Dataset(
        {
            "x": (("t", "f"), da.ones((3, 2), chunks=1) / 3),
            "when": ("t", np.arange(3).astype("M8[D]")),
            "k": 4,
        },
        coords={"t": [0, 1, 2]},
    )
    dataset.x.encoding = {"dtype": "int8", "scale_factor": 1.0, "chunks": (2, 2)}
    write_dataset(str(tmp_path / "out"), dataset, WriteOptions())
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "out"), dataset)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=5), st.integers(1, 12))
def test_every_chunk_has_one_writer(lengths, chunk):
    cells = da.arange(sum(lengths), chunks=(tuple(lengths),))
    aligned = block_writer.align(cells, (chunk,))
    assert all(border % chunk == 0 for border in np.cumsum(aligned.chunks[0])[:-1])
    np.testing.assert_array_equal(aligned, cells)


@pytest.mark.parametrize(
    ("shape", "blocks"),
    [((10_000_000, 200), (40_000, 200)), ((1000, 680_000), (1000, 29_566)), ((50_000, 10_000), (4096, 2000))],
)
def test_regular_blocks_are_written_without_moving_data(shape, blocks):
    cells = da.empty(shape, chunks=blocks, dtype="f4")
    chunks = choose_chunks(cells)
    assert 2**20 <= np.prod(chunks) * 4 <= 2**27
    assert block_writer.align(cells, chunks) is cells


def test_ragged_blocks_give_right_values_on_a_cluster(tmp_path, client):
    values = np.random.default_rng(0).random((100, 3000))
    write_array(str(tmp_path / "out"), da.from_array(values, ((100,), (700, 1, 1300, 999))), WriteOptions())
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out"), values)


@pytest.mark.parametrize(("shards", "key"), [(None, "c/2/0"), ((20, 4), "c/1/0")])
def test_a_chunk_that_cannot_be_decoded_is_named(tmp_path, shards, key):
    zarr.create_array(tmp_path / "in", data=np.ones((40, 4)), chunks=(10, 4), shards=shards)
    (tmp_path / "in" / key).write_bytes(b"not a chunk")
    source = open_document(str(tmp_path / "in"), ReadOptions()).matrices[0].values
    with pytest.raises(MisspaError, match=f"chunk {key} of {tmp_path / 'in'}"):
        write_array(str(tmp_path / "out"), source, WriteOptions())
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_what_is_not_a_matrix_is_refused_with_its_cause(tmp_path):
    zarr.create_array(tmp_path / "text", shape=(2, 2), dtype=str)
    zarr.create_array(
        tmp_path / "pickled", shape=(2, 2), dtype=str, zarr_format=2, compressors=numcodecs.Pickle()
    )
    zarr.open_group(tmp_path / "plain").create_array("x", shape=(2, 2), dtype="f8")
    zarr.create_array(tmp_path / "packed", shape=(2, 2), dtype="i2", attributes={"scale_factor": "ten"})
    (tmp_path / "folder").mkdir()
    (tmp_path / "cut").mkdir()
    (tmp_path / "cut" / "zarr.json").write_text('{"zarr_format": 3, ')
    causes = {
        "text": "not numbers",
        "pickled": "encoded with pickle",
        "plain": "no dimension names",
        "packed": "must be numbers",
        "folder": "not a Zarr store",
        "cut": "metadata",
        "absent": "does not exist",
    }
    for name, cause in causes.items():
        with pytest.raises(MisspaError, match=cause):
            read(tmp_path / name)
