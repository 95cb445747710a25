import dask.array as da
import numpy as np
import pyarrow
import pytest
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from numpy.testing import assert_allclose, assert_array_equal

from misspa_dask import AutoImputer, MissPA, MisspaError, MissPALasso, MisspaWarning, impute
from misspa_dask._data.arrays.array_files import SlicedSource
from misspa_dask._data.gaps import flatten, unflatten


@pytest.mark.parametrize(
    ("method", "imputer"), [("auto", AutoImputer), ("misspa", MissPA), ("MissPALasso", MissPALasso)]
)
def test_impute_runs_the_named_method(gaps, method, imputer):
    assert_array_equal(impute(gaps, method), imputer().fit_transform(gaps))


def test_impute_takes_settings_from_an_estimator_and_leaves_it_alone(gaps):
    estimator = MissPA(ridge=0.5)
    assert_array_equal(impute(gaps, estimator, max_value=9), impute(gaps, "misspa", ridge=0.5, max_value=9))
    assert estimator.max_value is None
    assert not hasattr(estimator, "mean_")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((3, 2)), {"method": "knn"}, "'auto', 'misspa', 'lasso'"),
        (np.ones((3, 2)), {"penalty": 0.1}, "AutoImputer has no option 'penalty'"),
        (np.ones((3, 2)), {"sample_dim": "gene"}, "no axis"),
        (np.ones((3, 2)), {"missing_values": "n.d."}, "not a number"),
        (np.ones((3, 2)), {"layer": "counts"}, "AnnData"),
        (np.ones((3, 2)), {"resume": True}, "checkpoint"),
        (np.ones(3), {}, "Reshape"),
        (np.ones((3, 2), complex), {}, "Complex"),
        (np.array([[2**60 + 1, 1]]), {}, "no exact floating-point form"),
        ([["a", "b"]], {}, "not numbers"),
        ([[1, 2], [3]], {}, "equal length"),
        ({"a": [1, 2]}, {}, "A dict cannot be filled"),
        ("data.csv", {}, "got a path"),
        (zarr.group(), {}, "Zarr group"),
        (da.ones((4, 2))[da.ones(4) > 0], {}, "compute_chunk_sizes"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(MisspaError, match=message):
        impute(data, **options)


def test_lists_with_none(gaps, expected):
    rows = [[None if np.isnan(cell) else cell for cell in row] for row in gaps]
    assert_array_equal(impute(rows, "misspa"), expected)


@pytest.mark.parametrize("sample_dim", [1, -1, "columns"])
def test_samples_in_columns(gaps, expected, sample_dim):
    assert_allclose(impute(gaps.T, "misspa", sample_dim=sample_dim), expected.T)


def test_further_axes_are_features(gaps, expected):
    cube = gaps.reshape(120, 2, 3).transpose(1, 0, 2)
    assert_allclose(impute(cube, "misspa", sample_dim=1), expected.reshape(120, 2, 3).transpose(1, 0, 2))


@given(array_shapes(min_dims=2, max_dims=4, max_side=4), st.data())
def test_a_region_of_a_file_is_that_of_the_flattened_array(shape, data):
    array = np.arange(np.prod(shape), dtype=float).reshape(shape)
    axis = data.draw(st.integers(0, len(shape) - 1))
    matrix = flatten(array, axis)
    starts = [data.draw(st.integers(0, length - 1)) for length in matrix.shape]
    region = tuple(
        slice(a, data.draw(st.integers(a + 1, n))) for a, n in zip(starts, matrix.shape, strict=True)
    )
    assert_array_equal(SlicedSource(array, axis, (), None, "file").read(*region), matrix[region])
    assert_array_equal(unflatten(np.stack([matrix] * 2), shape, axis), [array] * 2)


def test_several_markers_in_float32(gaps):
    values = gaps.astype(np.float32)
    marked = np.where(np.isnan(values), np.float32([-999.9, 0, np.nan] * 2), values)
    assert_array_equal(impute(marked, "misspa", missing_values=[-999.9, 0]), impute(values, "misspa"))


def test_integers_without_a_gap_and_big_endian_floats_keep_their_type(gaps, expected):
    integers = np.nan_to_num(100 * gaps).astype(np.int16)
    assert_array_equal(impute(integers, "misspa"), integers, strict=True)
    assert_array_equal(impute(gaps.astype(">f8"), "misspa"), expected.astype(">f8"), strict=True)


def test_masked_array_stays_masked_where_nothing_was_filled(gaps):
    gaps[:, 0] = np.nan
    masked = np.ma.array(np.nan_to_num(gaps, nan=1e30), mask=np.isnan(gaps))
    with pytest.warns(MisspaWarning):
        filled = impute(masked, "misspa")
    assert_array_equal(filled.mask.sum(axis=0), [120, 0, 0, 0, 0, 0])
    assert filled.max() < 30


def test_dask_output_is_lazy_and_chunked_like_the_input(gaps, expected, no_compute):
    lazy = da.from_array(gaps, (32, 4))
    fitted = MissPA().fit(lazy)
    with no_compute():
        outputs = [fitted.transform(lazy), fitted.standard_error(lazy), fitted.filled_mask(lazy)]
        draws = fitted.draw(lazy, 3)
    assert all(output.chunks == lazy.chunks for output in outputs)
    assert_allclose(outputs[0], expected)
    assert_allclose(outputs[1], fitted.standard_error(gaps))
    assert_array_equal(outputs[2], np.isnan(gaps))
    assert_allclose(draws, fitted.draw(gaps, 3))


def test_zarr_array_gives_a_lazy_array(gaps, expected, tmp_path):
    stored = zarr.create_array(
        tmp_path / "in.zarr", data=np.nan_to_num(gaps.T, nan=-1), chunks=(4, 50), dimension_names=["g", "s"]
    )
    filled = impute(stored, "misspa", sample_dim="s", missing_values=-1)
    filled.to_zarr(tmp_path / "out.zarr")
    assert_allclose(zarr.open_array(tmp_path / "out.zarr")[:], expected.T)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.csc_array, scipy.sparse.coo_array])
def test_sparse_zeros_are_observed(gaps, kind):
    gaps[gaps < 0] = 0
    fitted = MissPA().fit(kind(gaps))
    filled = fitted.transform(kind(gaps))
    assert type(filled) is kind
    assert_allclose(filled.toarray(), impute(gaps, "misspa"))
    assert_array_equal(fitted.filled_mask(kind(gaps)).toarray(), np.isnan(gaps))
    assert [type(draw) for draw in fitted.draw(kind(gaps), 2)] == [kind] * 2


def test_sparse_matrix_too_large_to_make_dense():
    with pytest.raises(MisspaError, match=r"2,000,000 x 1,000,000 takes 14\.55 TiB"):
        impute(scipy.sparse.csr_array((2_000_000, 1_000_000)))


def test_arrow_table_is_matched_by_name_and_comes_in_the_order_of_the_fit(gaps, expected):
    table = pyarrow.table(
        {name: pyarrow.array(gaps[:, i], from_pandas=True) for i, name in enumerate("abcdef")}
    )
    assert_allclose(MissPA().fit(table).transform(table.select(list("fedcba"))), expected)
