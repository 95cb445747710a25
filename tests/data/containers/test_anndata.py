import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from misspa_dask import MissPA, MisspaError, impute
from misspa_dask._data.arrays import array_files
from misspa_dask._data.document import ReadOptions
from misspa_dask._data.formats import anndata as stored
from misspa_dask._data.formats.opening import open_document
from tests.data.formats.test_netcdf import misspa

pytestmark = pytest.mark.filterwarnings("ignore:.*[Zz]arr")


@pytest.fixture
def cells(gaps):
    data = anndata.AnnData(
        gaps,
        obs=pd.DataFrame({"batch": pd.Categorical(["a", "b"] * 60)}, [f"cell{i}" for i in range(120)]),
        var=pd.DataFrame({"chromosome": [1, 1, 1, 2, 2, 2]}, list("uvwxyz")),
        layers={"counts": scipy.sparse.csr_matrix(np.clip(gaps.round(), 0, None).astype(np.float32))},
        obsm={"pca": np.ones((120, 2))},
        uns={"notes": {"assay": "protein"}},
    )
    data.raw = data.copy()
    return data


def write(data, path):
    (data.write_h5ad if path.suffix == ".h5ad" else data.write_zarr)(path)
    return path


def read(path):
    return anndata.read_h5ad(path) if path.suffix == ".h5ad" else anndata.read_zarr(path)


def assert_intact(after, before):
    assert_array_equal(after.X, before.X)
    assert_array_equal(after.raw.X, before.raw.X)
    assert_array_equal(after.layers["counts"].toarray(), before.layers["counts"].toarray())
    assert_array_equal(after.obsm["pca"], before.obsm["pca"])
    pd.testing.assert_frame_equal(after.obs, before.obs)
    pd.testing.assert_frame_equal(after.var, before.var)
    assert after.uns["notes"] == before.uns["notes"]


def test_x_in_and_a_layer_out(cells, expected):
    filled = impute(cells, "misspa")
    assert_allclose(filled.layers["imputed"], expected)
    assert_intact(filled, cells)
    assert list(filter(None, cells.layers)) == ["counts"]


def test_sparse_layer_with_groups_and_panels(cells):
    filled = impute(cells, "misspa", layer="counts", groups="batch", panels="chromosome")
    dense = cells.layers["counts"].toarray()
    reference = impute(dense, "misspa", groups=cells.obs["batch"], panels=cells.var["chromosome"])
    assert_array_equal(filled.layers["counts_imputed"].toarray(), reference, strict=True)
    with pytest.raises(MisspaError, match="'X', 'counts'"):
        impute(cells, layer="logs")


def test_outputs_chain_and_genes_are_matched_by_name(cells, expected):
    fitted = MissPA().fit(cells)
    result = fitted.draw(fitted.standard_error(fitted.transform(cells[:, ::-1])), 2)
    assert_allclose(result.layers["imputed"], expected[:, ::-1])
    assert_array_equal(result.layers["imputed_standard_error"] > 0, np.isnan(result.X))
    assert {"imputed_draw_0", "imputed_draw_1"} < set(result.layers)


def test_lazy_and_backed(cells, gaps, expected, tmp_path):
    lazy = impute(anndata.AnnData(da.from_array(gaps.T, 50)), "misspa", sample_dim="var").layers["imputed"]
    assert_allclose(lazy.compute(), expected.T)
    backed = anndata.read_h5ad(write(cells, tmp_path / "in.h5ad"), backed="r")
    assert_allclose(impute(backed, "misspa").layers["imputed"], expected)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("target", ["out.h5ad", "out.zarr"])
@pytest.mark.parametrize("source", ["in.h5ad", "in.zarr"])
def test_command_adds_layers(cells, gaps, expected, tmp_path, monkeypatch, source, target, large):
    if large:
        for module in (stored, array_files):
            monkeypatch.setattr(module, "LARGEST_IN_MEMORY", 1000)
    misspa("impute", write(cells, tmp_path / source), tmp_path / target, "--method", "misspa", "--mask")
    after = read(tmp_path / target)
    assert_allclose(after.layers["imputed"], expected)
    assert_array_equal(after.layers["imputed_mask"], np.isnan(gaps))
    assert_intact(after, cells)
    assert "version" in after.uns["misspa"]


def test_command_keeps_a_sparse_layer_sparse(cells, tmp_path):
    source = write(cells, tmp_path / "in.h5ad")
    misspa("impute", source, tmp_path / "out.h5ad", "--method", "misspa", "--var", "counts")
    filled = read(tmp_path / "out.h5ad").layers["counts_imputed"]
    assert_array_equal(filled.toarray(), impute(cells.layers["counts"].toarray(), "misspa"))


def test_conversions(cells, gaps, tmp_path):
    misspa("convert", write(cells, tmp_path / "in.h5ad"), tmp_path / "same.zarr")
    assert_intact(read(tmp_path / "same.zarr"), cells)
    assert list(filter(None, read(tmp_path / "same.zarr").layers)) == ["counts"]
    cells.to_df().assign(tissue="liver").to_csv(tmp_path / "table.csv")
    misspa("convert", tmp_path / "table.csv", tmp_path / "table.h5ad")
    table = read(tmp_path / "table.h5ad")
    pd.testing.assert_frame_equal(table.to_df(), cells.to_df())
    assert set(table.obs["tissue"]) == {"liver"}


def test_sparse_file_too_large_to_make_dense(tmp_path, monkeypatch):
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2**34)
    path = write(
        anndata.AnnData(scipy.sparse.csr_matrix((100_000, 100_000), dtype=float)), tmp_path / "in.h5ad"
    )
    with pytest.raises(MisspaError, match=r"takes 74\.51 GiB when dense"):
        open_document(str(path), ReadOptions())


def test_damaged_files(cells, tmp_path):
    path = write(cells, tmp_path / "in.h5ad")
    with h5py.File(path, "r+") as file:
        file["layers/counts/indices"][0] = 10**6
    with pytest.raises(MisspaError, match="cannot be read as AnnData"):
        open_document(str(path), ReadOptions(variables=("counts",)))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(MisspaError, match="copied whole"):
        open_document(str(path), ReadOptions())
