"""Categories from file to file, through the engine, against the same table in memory."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from misspa_dask import apply_file, impute, impute_file


@pytest.fixture(scope="module")
def tables():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 200))
    truth = pd.DataFrame(
        {"x": x, "y": x + noise / 5, "side": np.where(x > 0, "right", "left").astype(object)}
    )
    given = truth.mask(random.random(truth.shape) < 0.1)
    return truth, given, impute(given, categorical=True)


def save(frame, path):
    if path.suffix in (".parquet", ".xlsx"):
        getattr(frame, "to_excel" if path.suffix == ".xlsx" else "to_parquet")(path, index=False)
    else:
        dataset = xr.Dataset(
            {name: ("s", cells.to_numpy()) for name, cells in frame.fillna({"side": ""}).items()}
        )
        dataset.to_netcdf(path, engine="h5netcdf")
    return path


def read(path):
    if path.suffix == ".nc":
        return xr.load_dataset(path, engine="h5netcdf").to_dataframe()
    return pd.read_excel(path) if path.suffix == ".xlsx" else pd.read_parquet(path)


@pytest.mark.parametrize("ending", [".parquet", ".xlsx", ".nc"])
def test_a_file_is_filled_as_the_frame_is_and_its_model_applies(tables, tmp_path, ending):
    truth, given, expected = tables
    source, target, model = (
        save(given, tmp_path / f"in{ending}"),
        tmp_path / f"out{ending}",
        tmp_path / "model",
    )
    impute_file(source, target, categorical=True, save_model=model)
    after = read(target)
    assert list(after.side) == list(expected.side)
    assert (after.side.to_numpy() == truth.side)[given.side.isna()].mean() > 0.8
    np.testing.assert_allclose(after[["x", "y"]], expected[["x", "y"]], rtol=1e-5)
    new = pd.DataFrame({"x": [-2.0, 2], "y": [-2.0, 2], "side": ["left", None]})
    apply_file(model, save(new, source), target, overwrite=True)
    assert list(read(target).side) == ["left", "right"]


def test_a_lazy_dataset_is_filled_as_the_frame_is(tables):
    _, given, expected = tables
    dataset = xr.Dataset({name: ("s", cells.to_numpy()) for name, cells in given.items()}).chunk(70)
    filled = impute(dataset, categorical=True)
    assert filled["side"].chunks == dataset["side"].chunks
    assert filled["side"].values.tolist() == list(expected.side)
