"""Inputs on a web server, in a zip file and on S3, against the same inputs on disk."""

import pickle
import shutil
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from misspa_dask import MissPA, load
from misspa_dask._cli.main import main
from misspa_dask._errors import MisspaError
from misspa_dask._storage.fingerprint import fingerprint_files
from misspa_dask._storage.location import Location
from tests.support.factors import correlated

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr (format |V)3 specification")
FRAME = pd.DataFrame({"id": list("abcdef"), "x": [1, np.nan, 3, 4, 5, 6], "y": np.arange(6.0)})


def make_group(path, zarr_format, consolidated=True):
    x = correlated(30, 4)[1]
    dataset = xr.Dataset(
        {"x": (("s", "f"), x), "dose #1 é": ("s", np.r_[np.full(10, np.nan), 1:21]), "k": 7},
        {"s": np.arange(100, 130), "f": np.array(list("abcd"), object)},
    )
    chunks = {"x": {"chunks": (10, 4)}, "dose #1 é": {"chunks": (10,)}}  # the first is never written
    dataset.to_zarr(path, zarr_format=zarr_format, consolidated=False, encoding=chunks)
    xr.Dataset({"y": ("k", [1.0, 2])}).to_zarr(
        path, group="more", zarr_format=zarr_format, consolidated=False
    )
    if consolidated:
        zarr.consolidate_metadata(path)
    return dataset.assign(x=dataset.x.fillna(7.25))


def write_anndata(data, path, zarr_format):
    import anndata

    with (
        warnings.catch_warnings(action="ignore"),
        anndata.settings.override(allow_write_nullable_strings=True),
    ):
        anndata.io.write_elem(zarr.open_group(path, zarr_format=zarr_format), "/", data)
        zarr.consolidate_metadata(path)


def assert_whole(output, expected):
    xr.testing.assert_identical(xr.open_zarr(output), expected)
    assert xr.open_zarr(output, group="more").y.values.tolist() == [1, 2]


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    ("listing", "consolidated"), [("whole", False), ("no dot files", False), (404, True), (403, True)]
)
def test_a_group_on_the_web_comes_back_whole(files, web, zarr_format, listing, consolidated):
    expected, web.listing = make_group(files.folder / "in.zarr", zarr_format, consolidated), listing
    assert_whole(files.fill(f"{web.url}/in.zarr", "out.zarr"), expected)


def test_a_listing_shows_what_the_consolidated_metadata_are_too_old_for(files, web):
    expected = make_group(path := files.folder / "in.zarr", 2)
    (path / "k").rename(path / "new")
    assert_whole(files.fill(f"{web.url}/in.zarr", "out.zarr"), expected.rename(k="new"))
    web.listing = 404
    with pytest.raises(MisspaError, match="k is absent, although the consolidated"):
        files.open(f"{web.url}/in.zarr")


@pytest.mark.parametrize("has_home_page", [False, True])
def test_a_group_whose_members_cannot_be_found_is_refused(files, web, has_home_page):
    make_group(path := files.folder / "in.zarr", 3, consolidated=False)
    web.listing = 404
    if has_home_page:
        (path / "index.html").write_text('<a href="about.html">About us</a>')
    with pytest.raises(MisspaError, match="consolidate_metadata"):
        files.open(f"{web.url}/in.zarr")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_anndata_with_no_listing(files, web, zarr_format):
    anndata = pytest.importorskip("anndata")
    data = anndata.AnnData(np.eye(3), layers={"counts": np.ones((3, 3))}, uns={"more": {"k": 4}})
    data.obs["site"] = pd.Categorical(list("aba"))
    write_anndata(data, files.folder / "in.zarr", zarr_format)
    web.listing = 404
    back = anndata.read_h5ad(files.convert(f"{web.url}/in.zarr", "out.h5ad"))
    assert_array_equal(back.X, data.X)
    assert (list(filter(None, back.layers)), back.uns["more"], list(back.obs.site)) == (
        ["counts"],
        {"k": 4},
        list("aba"),
    )


def test_shards_from_a_server_that_ignores_ranges(files, web):
    values = np.arange(80.0).reshape(20, 4)
    zarr.create_array(files.folder / "in.zarr", data=values, chunks=(5, 4), shards=(20, 4))
    source = pickle.loads(pickle.dumps(files.open(f"{web.url}/in.zarr").matrices[0].values))
    assert_array_equal(source.read(slice(6, 9), slice(None)), values[6:9])


@pytest.mark.parametrize("status", [401, 500])
def test_a_refusal_is_never_taken_for_an_absent_file(files, web, status):
    make_group(files.folder / "in.zarr", 2)
    FRAME.to_csv(files.folder / "in.csv")
    web.refusals = {"in.csv": status, "2": status}
    for name in ("in.csv", "in.zarr"):
        with pytest.raises(MisspaError, match=str(status)):
            files.fill(f"{web.url}/{name}", "out.zarr")
    assert not (files.folder / "out.zarr").exists()


def test_a_file_from_a_server_that_forbids_what_it_lacks(files, web):
    files.put("a\n1\n", "table")
    web.refusals = dict.fromkeys(["zarr.json", ".zarray", ".zgroup", ".zmetadata"], 403)
    assert files.open(f"{web.url}/table").matrices[0].values.tolist() == [[1]]
    assert fingerprint_files(Location.of(f"{web.url}/table"))


def test_resume_notices_an_input_that_changed_on_the_web(files, web, capsys):
    make_group(path := files.folder / "in.zarr", 3)
    web.listing = 404
    command = ["impute", f"{web.url}/in.zarr", str(files.folder / "out.zarr"), "--method=misspa", "--resume"]
    assert main(command) == main(command) == 0
    assert "already finished" in capsys.readouterr().err
    zarr.open_array(path / "x", mode="r+")[0, 0] = 0.125
    assert main(command) == 1
    assert "already finished" not in capsys.readouterr().err


@pytest.mark.parametrize("name", ["in.csv", "in.csv?version=1", "parts", "zip://in.csv::{folder}/in.zip"])
def test_a_change_of_the_same_size_changes_the_fingerprint(files, web, name):
    url = name.format(folder=files.folder) if "::" in name else f"{web.url}/{name}"
    (files.folder / "parts").mkdir()

    def digest(text):
        files.put(text, "in.csv"), files.put(text, "parts/in.csv")
        shutil.make_archive(files.folder / "in", "zip", files.folder / "parts")
        return fingerprint_files(Location.of(url))

    assert digest("a\n1\n") == digest("a\n1\n") != digest("a\n2\n")


@pytest.mark.parametrize("url", ["http://127.0.0.1:1/in.csv", "https://127.0.0.1:1/in.zarr"])
def test_the_extra_for_http_is_named(files, monkeypatch, url):
    registry = sys.modules["fsspec.registry"]
    for protocol in ("http", "https"):
        monkeypatch.delitem(registry._registry, protocol, raising=False)
    monkeypatch.delitem(sys.modules, "fsspec.implementations.http", raising=False)
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    with pytest.raises(MisspaError, match="Install the extra `http`"):
        files.open(url)


def test_a_saved_model_is_read_from_the_web(files, web):
    x = correlated(30, 4)[1]
    (fitted := MissPA().fit(x)).save(files.folder / "model.zarr")
    web.listing = 404
    assert_array_equal(load(f"{web.url}/model.zarr").transform(x), fitted.transform(x))


def test_a_web_server_is_not_written_to(files, web, capsys):
    assert main(["convert", str(files.put("a\n1\n")), f"{web.url}/out.zarr"]) == 1
    assert "only read" in capsys.readouterr().err


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("inner", ["", "in.zarr"])
def test_a_store_in_a_zip_file(files, monkeypatch, zarr_format, inner):
    expected = make_group(files.folder / "all/in.zarr", zarr_format, consolidated=False)
    shutil.make_archive(files.folder / "z.zarr", "zip", files.folder / ("all" if inner else "all/in.zarr"))
    monkeypatch.chdir(files.folder)
    assert_whole(files.fill(f"zip://{inner}::z.zarr.zip", "out.zarr"), expected)
    sent = pickle.dumps(files.open(f"zip://{inner}::z.zarr.zip").matrices[0].values)
    monkeypatch.chdir("all")  # as a worker has another working folder
    assert_array_equal(np.nan_to_num(pickle.loads(sent).read(slice(None), slice(None)), nan=7.25), expected.x)


def write_parts(folder):
    folder.mkdir()
    for part in range(3):
        FRAME[2 * part : 2 * part + 2].to_parquet(folder / f"part.{part}.parquet", index=False)
    (folder / "_SUCCESS").touch()
    return folder


def test_a_parquet_folder_on_the_web(files, web):
    write_parts(files.folder / "in.parquet")
    output = files.fill(f"{web.url}/in.parquet", "out.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(output), FRAME.fillna(7.25))


def test_a_parquet_folder_and_a_zipped_store_on_s3(files, bucket):
    for part in write_parts(files.folder / "in.parquet").iterdir():
        (bucket / "in.parquet" / part.name).write(part.read_bytes())
    options = {"storage_options": bucket.options}
    output = files.fill(f"{bucket.url}/in.parquet", "out.parquet", **options)
    pd.testing.assert_frame_equal(pd.read_parquet(output), FRAME.fillna(7.25))
    (bucket / "in.parquet/year=2024/part.0.parquet").write(part.read_bytes())
    with pytest.raises(MisspaError, match="partitioned"):
        files.open(f"{bucket.url}/in.parquet", **options)

    expected = make_group(files.folder / "in.zarr", 3)
    bucket.fs.put_file(
        shutil.make_archive(files.folder / "z", "zip", files.folder / "in.zarr"), (bucket / "z.zip").path
    )
    assert_whole(files.fill(f"zip://::{bucket.url}/z.zip", "out.zarr", **options), expected)
