"""The script of continuous integration, with stand-ins for what it starts."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest


def run_ci(folder, slurm_start=0, hosts_possible=0, make_hosts=0, make_lint=0):
    """The numbers are the statuses with which those steps end."""
    shutil.copytree(Path(__file__).parents[2] / ".ci", folder / ".ci")
    (folder / "deploy").mkdir()
    scripts = {
        "deploy/one-node-slurm.sh": f'[ "$1" != start ] || exit {slurm_start}',
        "deploy/three-hosts.sh": f'[ "$1" != possible ] || exit {hosts_possible}',
        "Rscript": "exit 1",
        "apt-get": 'echo "$@"',
        "make": f'echo "made $*"; case $1 in hosts) exit {make_hosts};; lint) exit {make_lint};; esac',
    }
    for name, text in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    settings = {"PATH": f"{folder}:{os.environ['PATH']}", "TMPDIR": str(folder)}
    return subprocess.run(["bash", folder / ".ci/run"], env=settings, capture_output=True, text=True)


@pytest.mark.parametrize("status", [0, 1])
def test_a_slurm_that_does_not_start_fails_the_run(tmp_path, status):
    done = run_ci(tmp_path, slurm_start=status)
    assert (done.returncode, "made test" in done.stdout) == (status, not status)
    assert "--no-install-recommends r-cran-mice" in done.stdout


@pytest.mark.parametrize("status", [0, 1])
def test_the_three_hosts_decide_the_run_where_they_can_be_made(tmp_path, status):
    done = run_ci(tmp_path, make_hosts=status)
    assert done.returncode == status and "made hosts" in done.stdout


@pytest.mark.parametrize("status", [0, 1])
def test_the_linters_and_the_manual_decide_the_run(tmp_path, status):
    done = run_ci(tmp_path, make_lint=status)
    assert done.returncode == status and "made lint docs" in done.stdout


def test_the_run_says_where_they_cannot(tmp_path):
    done = run_ci(tmp_path, hosts_possible=1)
    assert done.returncode == 0 and "made hosts" not in done.stdout and "NOT been run" in done.stderr
