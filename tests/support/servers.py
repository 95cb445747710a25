"""Real servers on loopback, a one-node Slurm and S3, and jobs to run on them."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.cases import make_case
from tests.support.processes import DEPLOY, wait_until


@pytest.fixture(scope="session")
def slurm_conf():
    """The Slurm that CI has started, or else one of the tests' own. Never the site's."""
    if "MISSPA_SLURM_CONF" in os.environ:
        yield os.environ["MISSPA_SLURM_CONF"]
        return
    path = f"{os.environ['PATH']}:/usr/sbin"
    if not all(shutil.which(program, path=path) for program in ("slurmctld", "slurmd", "sbatch", "munged")):
        pytest.skip("Slurm is not installed; see deploy/one-node-slurm.sh")
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder:
        script = DEPLOY / "one-node-slurm.sh"
        started = subprocess.run([script, "start", folder], capture_output=True, text=True)
        try:
            if started.returncode:
                pytest.skip(started.stderr.strip())
            yield str(Path(folder, "slurm.conf"))
        finally:
            subprocess.run([script, "stop", folder], check=True)


@pytest.fixture
def slurm(slurm_conf, monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_CONF", slurm_conf)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def s3_endpoint():
    pytest.importorskip("s3fs")
    pytest.importorskip("moto")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:

        def listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        try:
            wait_until(listening)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()


@pytest.fixture
def bucket(s3_endpoint, monkeypatch, tmp_path):
    """An empty bucket, as a Location whose options open it."""
    from misspa_dask._storage.location import Location

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    options = {"endpoint_url": s3_endpoint, "key": "dummy-key-id", "secret": "dummy-secret-value"}
    place = Location.of(f"s3://{tmp_path.name.lower().replace('_', '-')}", options)
    place.fs.mkdir(place.path)
    return place


@pytest.fixture(params=["folder", "bucket"])
def place(request, tmp_path):
    """Somewhere to write, on a file system and on an object store."""
    from misspa_dask._storage.location import Location

    return Location.of(tmp_path) if request.param == "folder" else request.getfixturevalue("bucket")


@pytest.fixture(scope="session")
def tall(tmp_path_factory):
    return make_case("tall", tmp_path_factory.mktemp("tall"))


@pytest.fixture(scope="session")
def wide(tmp_path_factory):
    return make_case("wide", tmp_path_factory.mktemp("wide"))


@pytest.fixture(params=["tall", "wide"])
def case(request):
    return request.getfixturevalue(request.param)
