"""Jobs that can never work are given up, with a remedy."""

import dask
import pytest

from misspa_dask import MisspaError, start_cluster


def test_a_working_folder_that_only_the_head_sees(system, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        pytest.raises(MisspaError, match=rf"3 jobs in a row.*jobqueue.{system}.shared-temp-directory"),
        start_cluster(system, jobs=1, memory="1GiB"),
    ):
        pass


def test_workers_that_cannot_be_reached(system, folder):
    settings = {
        f"jobqueue.{system}.worker-extra-args": ["--host", "127.0.0.1"],
        "distributed.comm.timeouts.connect": "5s",
    }
    with (
        dask.config.set(settings),
        pytest.raises(
            MisspaError, match=r"tls://127.0.0.1:\d+ has joined, but cannot be reached.*--interface"
        ),
        start_cluster(system, jobs=1, memory="1GiB"),
    ):
        pass
