"""Storage that the workers cannot use. Each process has a `memory://` of its own, as a node has its /tmp."""

import uuid

import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr

from misspa_dask import MisspaError, impute_file
from misspa_dask._data.tables import scratch
from misspa_dask._storage.location import Location
from misspa_dask._storage.sharing import Need, StorageCheck
from tests.support.cases import low_rank

VALUES = low_rank(60, 4)[1]


def store(name, values=VALUES):
    zarr.create_array(name, data=values)
    return name


@pytest.fixture
def private():
    yield (name := f"memory://{uuid.uuid4().hex}")
    if (files := fsspec.filesystem("memory")).exists(name):
        files.rm(name, recursive=True)


def refusal(*paths, **options):
    phases = []
    with pytest.raises(MisspaError) as caught:
        impute_file(*paths, progress=lambda phase, *_: phases.append(phase), **options)
    assert set(phases) <= {"reading"}
    return str(caught.value)


def test_an_unseen_input_and_output_are_named_together_before_any_work(client, private):
    first, second = refusal(store(f"{private}/in.zarr"), f"{private}/out.zarr").splitlines()
    assert f"cannot read the input {private}/in.zarr" in first and "all nodes share" in first
    assert f"work folder {private}/out.zarr.misspa-partial" in second and "Put the output" in second
    assert Location.of(private).children() == ["in.zarr"]


def test_other_values_under_the_inputs_name_are_refused(client, private, tmp_path):
    client.run(store, f"{private}/in.zarr", VALUES + 1)
    assert "has other values under this name" in refusal(store(f"{private}/in.zarr"), tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


def test_a_folder_that_one_worker_cannot_write_in_is_refused(client, tmp_path):
    def refuse_writing(refuse):
        def write(*_):
            raise OSError("Read-only file system")

        Location.kept = getattr(Location, "kept", Location.write)
        Location.write = write if refuse else Location.kept

    client.run(refuse_writing, True, workers=list(client.nthreads())[:1])
    try:
        said = refusal(store(tmp_path / "in.zarr"), tmp_path / "out.zarr")
    finally:
        client.run(refuse_writing, False)
    assert "Read-only file system. Put the output" in said and "input" not in said


def test_a_wide_model_must_be_saved_where_the_workers_can_write(client, private, tmp_path):
    source = store(tmp_path / "in.zarr", low_rank(20, 3000)[1])
    assert "--save-model" in refusal(source, tmp_path / "out.zarr", save_model=f"{private}/model")


@pytest.mark.parametrize("is_streamed", [False, True])
def test_what_the_workers_never_touch_may_be_private(client, private, tmp_path, monkeypatch, is_streamed):
    if is_streamed:
        monkeypatch.setattr(scratch, "IN_MEMORY_BYTES", 100)
    pd.DataFrame(VALUES, columns=list("abcd")).to_csv(f"{private}/in.csv", index=False)
    impute_file(f"{private}/in.csv", f"{private}/out.csv", "misspa", scratch=tmp_path)
    result, seen = pd.read_csv(f"{private}/out.csv").to_numpy(), ~np.isnan(VALUES)
    assert np.isfinite(result).all() and np.allclose(result[seen], VALUES[seen])
    assert not list(tmp_path.iterdir())


def test_a_worker_that_comes_later_is_tried_at_the_next_phase(client, private, monkeypatch):
    heard = []
    with monkeypatch.context() as patch:
        patch.setattr(client, "nthreads", dict)
        check = StorageCheck([Need("write in", Location.of(private), "Move it")], lambda *a: heard.append(a))
        check("survey", 0, 2)
    check("survey", 1, 2)
    with pytest.raises(MisspaError, match=r"that host does not see it. Move it"):
        check("tuning", 0, 1)
    assert heard == [("survey", 0, 2), ("survey", 1, 2)]
