"""Saved models: they fill as the fitted ones do, and no damage goes unseen."""

import json
import shutil

import dask.array as da
import numpy as np
import pytest
import zarr

from misspa_dask import AutoImputer, MissPA, MisspaError, MissPALasso, load
from misspa_dask._storage import model as storage
from misspa_dask._storage.output import WriteOptions
from tests.support.cases import low_rank


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model"
    MissPA().fit(low_rank(60, 4)[1]).save(path)
    return path


@pytest.mark.parametrize("shape", [(90, 6), (25, 400)], ids=["tall", "wide"])
@pytest.mark.parametrize("estimator", [AutoImputer(), MissPA(ridge=0.1), MissPALasso(penalty=0.1)], ids=repr)
def test_a_loaded_model_gives_the_same_outputs_without_its_files(estimator, shape, tmp_path):
    values = low_rank(*shape)[1]
    estimator.fit(values[5:]).save(tmp_path / "model")
    assert zarr.open_group(tmp_path / "model", mode="r").attrs["version"] == storage.VERSION
    loaded = load(tmp_path / "model")
    shutil.rmtree(tmp_path / "model")
    for output in ("transform", "standard_error", "filled_mask"):
        np.testing.assert_allclose(
            getattr(loaded, output)(values), getattr(estimator, output)(values), atol=1e-12
        )
    assert loaded.summary_ == estimator.summary_


def test_a_large_wide_model_is_written_and_read_by_the_workers(client, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "LOADED_BYTES", 0)
    lazy = da.from_array(low_rank(20, 600)[1], chunks=(20, 250))
    estimator = MissPALasso(penalty=0.1, max_predictors=10).fit(lazy, panels=np.arange(600) // 200)
    estimator.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    np.testing.assert_allclose(loaded.transform(lazy), estimator.transform(lazy), atol=1e-12)
    shutil.rmtree(tmp_path / "model/fit-0/part-2/small")
    with pytest.raises(MisspaError, match=r"damaged.*part-2"):
        loaded.transform(lazy).compute(scheduler="synchronous")


def test_the_loss_or_garbling_of_any_file_is_an_error(saved):
    files = [path for path in saved.rglob("*") if path.is_file() and path.name != ".zgroup"]
    assert len(files) > 9
    expected = load(saved).covariance_
    for path in files:
        content = path.read_bytes()
        for damage in (path.unlink, lambda: path.write_bytes(content[: len(content) // 2])):  # noqa: B023
            damage()
            try:
                found = load(saved).covariance_
            except MisspaError as error:
                assert "damaged" in str(error)
            else:  # an array's empty attributes, or a chunk of zeros
                assert content == b"{}" or path.name[0] != "."
                np.testing.assert_array_equal(found, expected)
        path.write_bytes(content)


def test_a_changed_number_a_pickle_and_a_newer_format_are_refused(saved, tmp_path):
    def edited(name, change):
        shutil.copytree(saved, tmp_path / name)
        change(tmp_path / name)
        return tmp_path / name

    def update(file, **fields):
        file.write_text(json.dumps({**json.loads(file.read_text()), **fields}))

    def change_a_number(path):
        zarr.open_array(path / "fit-0/part-0/small")[0] ^= 1

    pickled_text = {
        "dtype": "|O",
        "fill_value": None,
        "filters": [{"id": "vlen-utf8"}],
        "compressor": {"id": "pickle"},
    }
    changes = {
        "checksum": change_a_number,
        "encoded with pickle": lambda path: update(path / "fit-0/small/.zarray", **pickled_text),
        "newer release 9": lambda path: update(path / ".zattrs", version=storage.VERSION + 1, release="9"),
    }
    for number, (cause, change) in enumerate(changes.items()):
        with pytest.raises(MisspaError, match=cause):
            load(edited(str(number), change))


def test_small_arrays_share_one_and_come_back_as_they_were(tmp_path):
    arrays = [
        np.arange(3, dtype=np.int8),
        np.asfortranarray(np.arange(6.0).reshape(2, 3)),
        np.array(["né", "b"]),
        np.empty((0, 4), np.float32),
        np.array(True),
        np.arange(10_000.0),
    ]
    storage.save_model(str(tmp_path / "model"), arrays, [], WriteOptions())
    assert sorted(path.name for path in (tmp_path / "model/header").glob("[!.]*")) == ["5", "small"]
    for found, given in zip(storage.load_model(str(tmp_path / "model"))[0], arrays, strict=True):
        np.testing.assert_array_equal(found, given, strict=True)


def test_a_model_is_replaced_only_on_request(saved):
    with pytest.raises(MisspaError, match="exists"):
        load(saved).save(saved)
    before = load(saved).mean_
    load(saved).save(saved, overwrite=True)
    np.testing.assert_array_equal(load(saved).mean_, before)
