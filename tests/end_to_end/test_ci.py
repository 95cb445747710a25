"""The script of continuous integration, with stand-ins for what it starts."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.mark.parametrize("status", [0, 1])
def test_a_slurm_that_does_not_start_fails_the_run(tmp_path, status):
    shutil.copytree(Path(__file__).parents[2] / ".ci", tmp_path / ".ci")
    (tmp_path / "deploy").mkdir()
    scripts = {"deploy/one-node-slurm.sh": f'[ "$1" != start ] || exit {status}', "make": 'echo "made $1"'}
    scripts |= {"Rscript": "exit 1", "apt-get": 'echo "$@"'}
    for name, text in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    settings = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TMPDIR": str(tmp_path)}
    done = subprocess.run(["bash", tmp_path / ".ci/run"], env=settings, capture_output=True, text=True)
    assert (done.returncode, "made test" in done.stdout) == (status, not status)
    assert "--no-install-recommends r-cran-mice" in done.stdout
