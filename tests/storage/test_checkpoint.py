"""The checkpoint on storage, and the digests that tie it to one job."""

import json
import os
from contextlib import suppress

import dask.array as da
import numpy as np
import pytest
import zarr

from misspa_dask._data.formats.zarr.source import zarr_source
from misspa_dask._errors import MisspaError
from misspa_dask._storage.checkpoint import checkpoint
from misspa_dask._storage.fingerprint import fingerprint, fingerprint_files
from misspa_dask._storage.location import Location


def interrupted(folder, steps):
    with suppress(KeyboardInterrupt), checkpoint(folder.url, "job", False, folder.options) as kept_steps:
        for step, result in steps.items():
            kept_steps.keep(step, result)
        raise KeyboardInterrupt


def test_steps_come_back_and_a_finished_step_drops_those_beneath_it(place):
    folder, gram = place / "checkpoint", np.arange(6, dtype="f4").reshape(2, 3)
    steps = {"fit/c-1/w-1": 1, "fit/c-10/w-1": {"gram": gram, "tol": np.inf}, "fit/c-1": 0, "../a b/": "odd"}
    interrupted(folder, steps)
    assert (place.children(), len(folder.files())) == (["checkpoint"], 4)
    with checkpoint(folder.url, "job", True, folder.options) as kept_steps:
        assert [kept_steps.recall(step) for step in ("fit/c-1/w-1", "fit/c-1", "../a b/")] == [None, 0, "odd"]
        np.testing.assert_array_equal(kept_steps.recall("fit/c-10/w-1")["gram"], gram, strict=True)
    assert place.children() == []


def test_a_damaged_step_is_done_again(tmp_path, caplog):
    interrupted(Location.of(tmp_path / "c"), {"flipped": np.zeros(1000), "cut": 1, "empty": 2})
    steps = tmp_path / "c" / "steps"
    content = bytearray((steps / "flipped.npz").read_bytes())
    content[4000] ^= 1
    (steps / "flipped.npz").write_bytes(content)
    os.truncate(steps / "cut.npz", 100)
    os.truncate(steps / "empty.npz", 0)
    with checkpoint(tmp_path / "c", "job", True) as kept_steps:
        assert [kept_steps.remember(step, lambda: 7) for step in ("flipped", "cut", "empty")] == [7] * 3
    assert caplog.text.count("is damaged") == 3


def test_a_checkpoint_is_neither_misused_nor_lost(tmp_path):
    folder = tmp_path / "c"
    interrupted(Location.of(folder), {"survey": 1})
    (tmp_path / "file").write_text("")
    for arguments, cause in [
        ((folder, "other", True), "other data or options"),
        ((folder, "job", False), "resume=True"),
        ((tmp_path, "job", True), "not a checkpoint"),
        ((tmp_path / "file", "job", False), "not a checkpoint"),
    ]:
        with pytest.raises(MisspaError, match=cause), checkpoint(*arguments):
            pass
    assert (folder / "steps" / "survey.npz").exists()
    job = json.loads((folder / "job.json").read_text())
    (folder / "job.json").write_text(json.dumps({**job, "release": "99.0"}))
    with suppress(KeyboardInterrupt), checkpoint(folder, "job", True) as kept_steps:
        assert kept_steps.recall("survey") is not None
        raise KeyboardInterrupt
    (folder / "job.json").write_text(json.dumps({**job, "release": "99.0", "version": 99}))
    with pytest.raises(MisspaError, match=r"format of release 99\.0"), checkpoint(folder, "job", True):
        pass


def test_a_fingerprint_follows_the_content(tmp_path):
    values = np.random.default_rng(0).random((50, 4))
    stored = zarr.create_array(tmp_path, data=values, chunks=(10, 4))

    def digests():
        forms = (values, da.from_array(values, 7, name=False), zarr_source(stored))
        return [*map(fingerprint, forms), fingerprint_files(Location.of(tmp_path))]

    before = digests()
    assert digests() == before
    assert fingerprint(np.asfortranarray(values)) == before[0]
    stored[49, 3] = values[49, 3] = np.nan
    assert not set(digests()) & set(before)
    assert fingerprint([1, 2], [3]) != fingerprint([1], [2, 3])
