"""Outputs are whole or absent, on a file system and on an object store."""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

from misspa_dask._data.document import ReadOptions, WriteOptions
from misspa_dask._data.formats.opening import open_document
from misspa_dask._data.formats.zarr.output import write_array
from misspa_dask._errors import MisspaError
from misspa_dask._storage import lock
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import check_target, claim, whole_file, whole_store, work_folder
from tests.support.processes import Running

VALUES = np.random.default_rng(0).random((6000, 8))


def options_for(place, **options):
    return WriteOptions(storage_options=place.options, **options)


def opened(place):
    return zarr.open_array(place.url, mode="r", storage_options=dict(place.options) or None)


def blocks(seen, fail_after=None, rows=1000):
    def work(block, block_info=None):
        start = block_info[0]["array-location"][0][0]
        if fail_after is not None and len(seen) >= fail_after:
            raise KeyboardInterrupt
        seen.append(start)
        return block

    return da.from_array(VALUES, chunks=(rows, -1)).map_blocks(work, meta=VALUES[:0])


def test_a_file_replaces_the_old_one_only_when_whole(place):
    target = place / "out.csv"
    with whole_file(target.url, options_for(place)) as path:
        path.write_text("old")
    with pytest.raises(MisspaError, match="--overwrite"), whole_file(target.url, options_for(place)):
        pass
    with pytest.raises(KeyboardInterrupt), whole_file(target.url, options_for(place, overwrite=True)) as path:
        path.write_text("half")
        raise KeyboardInterrupt
    assert (target.read(), place.children()) == (b"old", ["out.csv"])
    with whole_file(target.url, options_for(place, overwrite=True)) as path:
        path.write_text("new")
        assert (path.name, target.read()) == ("out.csv", b"old")
    assert (target.read(), place.children()) == (b"new", ["out.csv"])


def test_a_store_replaces_the_old_one_only_when_whole(place):
    target = place / "out [1].zarr"
    write_array(target.url, da.ones((9000, 8), chunks=(1000, 8)), options_for(place))
    with pytest.raises(KeyboardInterrupt):
        write_array(target.url, blocks([], fail_after=3), options_for(place, overwrite=True))
    assert (opened(target)[:] == 1).all()
    write_array(target.url, blocks([]), options_for(place, overwrite=True))
    np.testing.assert_array_equal(opened(target), VALUES)
    assert (len(target.files()), place.children()) == (7, [target.name])


@pytest.mark.parametrize("rows", [1000, 700])
def test_a_stopped_write_opens_nowhere_and_goes_on_with_any_blocks(place, rows):
    target, first, second = place / "out.zarr", [], []
    with suppress(KeyboardInterrupt), claim(target) as held, dask.config.set(scheduler="synchronous"):
        held.keep = True
        write_array(
            target.url, blocks(first, fail_after=4, rows=1000), options_for(place, job="a", claim=held)
        )
    names = place.files()
    assert not any(name.endswith("zarr.json") for name in names)
    with pytest.raises(MisspaError, match="unfinished"):
        open_document(target.url, ReadOptions(storage_options=place.options))
    done = {1000 * int(name.split("/")[-2]) for name in names if "/c/" in name}
    assert done

    write_array(target.url, blocks(second, rows=rows), options_for(place, job="a", resume=True))
    np.testing.assert_array_equal(opened(target), VALUES)
    needed = {row // rows * rows for row in range(6000) if row // 1000 * 1000 not in done}
    assert sorted(second) == sorted(needed)


def test_the_blocks_of_another_job_are_not_reused(tmp_path):
    target = Location.of(tmp_path / "out.zarr")
    with suppress(KeyboardInterrupt), claim(target) as held, dask.config.set(scheduler="synchronous"):
        held.keep = True
        write_array(target.url, blocks([], fail_after=4) + 1, WriteOptions(job="a", claim=held))
    write_array(target.url, blocks([]), WriteOptions(job="b", resume=True))
    np.testing.assert_array_equal(opened(target), VALUES)


def test_a_broken_copy_to_an_object_store_does_not_open_and_can_be_repeated(bucket, monkeypatch):
    target = bucket / "out.zarr"
    write_array(target.url, np.ones((3, 3)), options_for(bucket))
    copy = bucket.fs.cp_file

    def copy_most(origin, destination):
        if destination.endswith("c/4/0"):
            raise ConnectionError("the line is down")
        copy(origin, destination)

    with monkeypatch.context() as patch, pytest.raises(MisspaError, match="the line is down"):
        patch.setattr(bucket.fs, "cp_file", copy_most)
        write_array(target.url, blocks([]), options_for(bucket, overwrite=True))
    assert target.files()
    with pytest.raises(FileNotFoundError):
        opened(target)
    write_array(target.url, blocks([]), options_for(bucket))
    np.testing.assert_array_equal(opened(target), VALUES)


def test_the_input_and_a_users_folder_are_never_a_target(tmp_path):
    source = tmp_path / "data" / "in.zarr"
    zarr.create_array(source, data=VALUES)
    (tmp_path / "link.zarr").symlink_to(source)
    (tmp_path / "in.csv").write_text("1")
    os.link(tmp_path / "in.csv", tmp_path / "hard.csv")
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "thesis.tex").write_text("")
    causes = {
        "data/../data/in.zarr/": "is the input",
        "link.zarr": "is the input",
        "hard.csv": "is the input",
        "data/in.zarr/out.zarr": "lies inside the input",
        "data": "contains the input",
        "notes": "not a Zarr store",
        "pipe": "device or a pipe",
        "absent/out.zarr": "does not exist",
    }
    for name, cause in causes.items():
        with pytest.raises(MisspaError, match=cause):
            check_target(f"{tmp_path}/{name}", [str(source), str(tmp_path / "in.csv")], overwrite=True)
    check_target(f"{source}2", [str(source)])


HOLD = """
import json, sys, time
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import claim
with claim(Location.of(sys.argv[1], json.loads(sys.argv[2]))):
    print("held", flush=True)
    time.sleep(600)
"""


def test_a_second_run_is_refused_until_the_first_is_dead(place):
    target = place / "out.zarr"
    with Running(target.url, json.dumps(place.options), command=[sys.executable, "-c", HOLD]) as first:
        first.until(lambda: "held" in first.log)
        with pytest.raises(MisspaError, match=f"Another run .process {first.pid}"):
            write_array(target.url, VALUES, options_for(place))
    write_array(target.url, VALUES, options_for(place))
    assert place.children() == ["out.zarr"]


def test_a_run_on_another_host_is_judged_by_its_heartbeat(place, monkeypatch):
    target = place / "out.zarr"
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.3)
    with monkeypatch.context() as patch:
        patch.setattr(lock.socket, "gethostname", lambda: "node17")
        other = lock.Lock(work_folder(target), target)
    other.acquire()
    with pytest.raises(MisspaError, match="on node17"):
        write_array(target.url, VALUES, options_for(place))
    other._released.set()  # stalled, with its lock left behind
    with claim(target), pytest.raises(MisspaError, match="took over"):
        other.confirm()


@pytest.mark.parametrize(
    "unlike",
    [{"processes": "of another container", "pid": 2**22 + 1}, {"started": 0.0}],
    ids=["container", "reset clock"],
)
def test_so_is_a_run_with_this_hosts_name_whose_process_cannot_be_found(tmp_path, monkeypatch, unlike):
    target = Location.of(tmp_path / "out.zarr")
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.2)
    other = lock.Lock(work_folder(target), target)
    other._holder.update(unlike)
    other.acquire()
    with pytest.raises(MisspaError, match="Another run"), claim(target):
        pass
    other._released.set()
    with claim(target):
        assert not other.is_held()


def test_of_runs_that_start_together_one_writes(place):
    target, barrier, outcomes = place / "out.zarr", threading.Barrier(6), []

    def run():
        barrier.wait()
        try:
            with claim(target):
                outcomes.append("held")
                barrier.wait()
        except MisspaError:
            outcomes.append("refused")
            barrier.wait()

    threads = [threading.Thread(target=run) for _ in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(outcomes) == ["held"] + ["refused"] * 5


def test_an_output_that_appears_meanwhile_is_left_alone(tmp_path):
    with pytest.raises(MisspaError, match="exists"), whole_store(str(tmp_path / "out"), WriteOptions()):
        (tmp_path / "out").write_text("mine")
    assert (tmp_path / "out").read_text() == "mine"


FILL_THE_DISK = """
import resource, sys
import numpy as np
from misspa_dask._data.document import WriteOptions
from misspa_dask._data.formats.zarr.output import write_array
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
write_array(sys.argv[1], np.random.default_rng(0).random((6000, 8)), WriteOptions(overwrite=True))
"""


def test_a_full_disk_leaves_the_old_output(tmp_path):
    target = Location.of(tmp_path / "out.zarr")
    write_array(target.url, np.ones((2, 2)), WriteOptions())
    run = subprocess.run([sys.executable, "-c", FILL_THE_DISK, target.url], capture_output=True, text=True)
    assert "MisspaError: Cannot write" in run.stderr and "free space" in run.stderr
    assert (opened(target).shape, os.listdir(tmp_path)) == ((2, 2), ["out.zarr"])


def test_credentials_are_not_shown():
    place = Location.of("https://ann:hunter2@127.0.0.1/a.zarr?X-Amz-Signature=abc123", {"secret": "s3cr3t"})
    assert f"{place} {place!r}" == "https://127.0.0.1/a.zarr https://127.0.0.1/a.zarr"
    with pytest.raises(MisspaError) as refusal, place.reporting("read"):
        raise PermissionError(f"s3cr3t is wrong for {place.url}")
    assert "*** is wrong for https://127.0.0.1/a.zarr." in str(refusal.value)
