"""Tests that run on the head of deploy/three-hosts.sh, by `make hosts`, and nowhere else."""

import os
import subprocess
import tempfile
from pathlib import Path

import dask
import pytest

from tests.hosts.network import ADDRESSES
from tests.support.cases import make_case
from tests.support.processes import wait_until

collect_ignore_glob = [] if "THREE_HOSTS" in os.environ else ["test_*.py"]


@pytest.fixture(scope="module")
def system():
    """The batch system's name. This process and those that it starts give Dask the head's address."""
    name = os.environ["THREE_HOSTS_SYSTEM"]
    # Two jobs get a node each only if no earlier one is still ending.
    wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"] if name == "slurm" else "qstat"))
    settings = {
        f"jobqueue.{name}.scheduler_options": {"host": ADDRESSES["head"]},
        "jobqueue.sge.job_extra_directives": ["-V"],  # which passes the environment on, as Slurm does
    }
    with pytest.MonkeyPatch.context() as patch, dask.config.set(settings):
        for key, value in settings.items():
            patch.setenv(f"DASK_{key.upper().replace('.', '__')}", repr(value))
        yield name


@pytest.fixture(scope="module")
def folder():
    """The working folder, which all hosts see. Unlike it, `tmp_path` is the head's own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path := tempfile.mkdtemp(dir=os.environ["THREE_HOSTS"]))
        yield Path(path)


@pytest.fixture(scope="session")
def tall():
    return shared_case("tall")


@pytest.fixture(scope="session")
def wide():
    return shared_case("wide")


def shared_case(kind):
    with dask.config.set(scheduler="threads"):
        return make_case(kind, Path(tempfile.mkdtemp(dir=os.environ["THREE_HOSTS"])))
