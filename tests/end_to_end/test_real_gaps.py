"""The command, with no option, on public matrices whose gaps are their own."""

import numpy as np
import pandas as pd
import pytest
import zarr

from misspa_dask._cli.main import main


def read(path):
    return pd.read_csv(path, index_col=0, float_precision="round_trip")


def check(filled, values):
    gaps = np.isnan(values)
    assert gaps.any()
    assert np.isfinite(filled).all()
    np.testing.assert_array_equal(filled[~gaps], values[~gaps])
    scores = (filled - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)
    assert 0.2 < scores[gaps].std() < 1.5
    assert np.abs(scores[gaps]).max() < 2 * np.abs(scores[~gaps]).max()


@pytest.mark.parametrize("name", ["yeast", "lymphoma"])
def test_whole_expression_matrices_are_filled(shared, name, tmp_path):
    source = shared / "matrices" / f"{name}.csv.gz"
    assert main(["impute", str(source), str(tmp_path / "out.csv")]) == 0
    before, after = read(source), read(tmp_path / "out.csv")
    assert after.index.equals(before.index)
    assert after.columns.equals(before.columns)
    seen = before.notna().any()
    assert after.loc[:, ~seen].isna().all(axis=None)
    varied = before.std() > 0
    check(after.loc[:, varied].to_numpy(), before.loc[:, varied].to_numpy())


def test_nhanes_is_filled_alike_from_csv_and_from_zarr_on_a_cluster(shared, cluster, tmp_path):
    source = shared / "matrices" / "nhanes.csv.gz"
    values = read(source).to_numpy(float)
    zarr.create_array(tmp_path / "in.zarr", data=values, chunks=(1000, 30))
    for given, output in (source, "out.csv"), (tmp_path / "in.zarr", "out.zarr"):
        assert (
            main(["impute", str(given), str(tmp_path / output), "--scheduler", cluster.scheduler_address])
            == 0
        )
    filled = zarr.open_array(tmp_path / "out.zarr")[:]
    check(filled, values)
    np.testing.assert_allclose(read(tmp_path / "out.csv"), filled, rtol=1e-5, atol=1e-6)
