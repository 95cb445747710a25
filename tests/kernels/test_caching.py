"""The cache of compiled kernels: it is shared, and whatever befalls it, it never gives a wrong kernel."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from misspa_dask._kernels import caching
from misspa_dask._kernels.caching import announce, announce_for_workers
from misspa_dask._kernels.compiling import lean_kernel

SCRIPT = """
import logging, sys
import numpy as np
from misspa_dask._kernels import gaps

logging.basicConfig(stream=sys.stdout, format="%(message)s")
logging.getLogger("misspa_dask").setLevel(logging.INFO)
print("ready", flush=True)
input()
assert gaps.gap_bits(np.full((2000, 64), np.nan)).min() == 2**64 - 1
print("compiled", sum(gaps._mark_gaps.stats.cache_misses.values()))
"""


def at_once(count, cache):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    workers = [
        subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, **options) for _ in range(count)
    ]
    assert [worker.stdout.readline() for worker in workers] == ["ready\n"] * count
    for worker in workers:
        print(file=worker.stdin, flush=True)
    return sorted((worker.communicate(timeout=120)[0] for worker in workers), key=lambda text: text[-2:])


def test_processes_that_start_together_compile_once_and_say_so(tmp_path):
    waiting, compiling = at_once(2, tmp_path)
    assert waiting.endswith("compiled 0\n")
    assert compiling.endswith("compiled 1\n")
    assert compiling.startswith("Compiling kernels")
    assert str(tmp_path) in compiling
    assert at_once(1, tmp_path) == ["compiled 0\n"]


def test_the_driver_says_that_workers_will_compile_while_its_cache_is_empty(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    caplog.set_level("INFO", "misspa_dask")
    for expected, next_file in (1, "of-another-release"), (1, f"kernel-{caching._SOURCES}"), (0, "more"):
        caplog.clear()
        announce.cache_clear()
        announce_for_workers()
        assert caplog.text.count("Compiling kernels") == expected
        (next(tmp_path.iterdir()) / f"{next_file}.nbc").touch()


def halved(x):
    return x / 2


def compiles(x):
    """Run the kernel as a new process would. Whether it had to be compiled."""
    kernel = lean_kernel(halved)
    assert kernel(x) == x / 2
    return bool(kernel.stats.cache_misses)


@pytest.fixture
def entries(tmp_path, monkeypatch):
    """Lists the files of an empty cache, but for its locks."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: sorted(path for path in tmp_path.glob("*/*") if path.suffix != ".lock")


def test_an_empty_or_damaged_entry_is_a_miss_and_is_mended(entries):
    assert compiles(3)
    (entry,) = entries()
    whole = entry.read_bytes()
    for damaged in b"", whole[:-100], whole[:1000] + bytes([whole[1000] ^ 1]) + whole[1001:]:
        entry.write_bytes(damaged)
        assert [compiles(3), compiles(3)] == [True, False]


def test_a_failed_save_leaves_nothing_that_a_later_run_would_load(entries, monkeypatch, caplog):
    def over_quota(path, content):
        path.write_text("half")
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    assert compiles(3)
    monkeypatch.setattr(caching, "_SOURCES", "older")
    with monkeypatch.context() as patch, caplog.at_level("INFO", "misspa_dask"):
        patch.setattr(caching, "_source_digest", lambda _: "older")
        patch.setattr(Path, "write_bytes", over_quota)
        assert compiles(3.5)
    assert "Disk quota exceeded" in caplog.text
    assert entries() == []
    assert compiles(3.5)


def test_each_processor_and_type_has_its_own_entry_and_loads_no_other(entries, monkeypatch):
    codegen = type(lean_kernel(halved).targetctx.codegen())
    assert [compiles(3), compiles(3.5)] == [True, True]
    ours = entries()
    with monkeypatch.context() as patch:
        patch.setattr(codegen, "magic_tuple", lambda _: ("another", "processor", ""))
        assert [compiles(3), compiles(3)] == [True, False]
    assert [compiles(3), compiles(3.5)] == [False, False]
    (theirs,) = set(entries()) - set(ours)
    for entry in ours:
        entry.write_bytes(theirs.read_bytes())
    assert [compiles(3), compiles(3.5)] == [True, True]


def test_a_process_that_outlives_an_upgrade_neither_saves_nor_deletes(entries, monkeypatch):
    assert compiles(3)
    before = entries()
    monkeypatch.setattr(caching, "_SOURCES", "older")
    assert compiles(3)
    assert entries() == before
