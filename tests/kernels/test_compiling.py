import os
import subprocess
import sys

import numba

from misspa_dask._kernels.compiling import _announce, announce_for_workers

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
    for expected in 1, 0:
        caplog.clear()
        _announce.cache_clear()
        announce_for_workers()
        assert caplog.text.count("Compiling kernels") == expected
        (next(tmp_path.iterdir()) / "kernel.nbi").touch()
