"""Each kind of input on two nodes, against this process alone; and storage that only the head sees."""

import socket
import subprocess

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

from misspa_dask import MisspaError, impute_file, start_cluster
from misspa_dask._data.formats.netcdf import document as netcdf
from misspa_dask._data.tables import scratch
from tests.hosts.network import ADDRESSES
from tests.support import populations
from tests.support.cases import low_rank, save


@pytest.fixture(scope="module")
def nodes(system, folder):
    if system == "slurm":  # node2 takes its own name for loopback, as Debian sets a host up
        (folder / "hosts").write_text(f"127.0.0.1 localhost\n127.0.1.1 node2\n{ADDRESSES['head']} head\n")
        subprocess.run(["srun", "-w", "node2", "mount", "--bind", folder / "hosts", "/etc/hosts"], check=True)
    with start_cluster(system, jobs=2, memory="2GiB") as client:
        client.wait_for_workers(2)
        yield client


def alone():
    return dask.config.set(scheduler="threads")


def tasks_given(client):
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


def on_nodes(client, *paths, **options):
    before = tasks_given(client)
    impute_file(*paths, **options)
    assert tasks_given(client) > before


def test_the_hosts_are_apart_and_talk_by_tls_on_their_own_addresses(nodes, tmp_path):
    def look():
        sockets = psutil.Process().net_connections()
        listening = {one.laddr.ip for one in sockets if one.status == "LISTEN"} - {"127.0.0.1"}
        with open("/proc/net/route") as routes:
            return socket.gethostname(), listening, tmp_path.exists(), len(routes.readlines()) - 1

    found = {nodes.scheduler.address: look(), **nodes.run(look)}
    assert sorted(host for host, *_ in found.values()) == sorted(ADDRESSES)
    for address, (host, listening, sees_the_heads_tmp, routes) in found.items():
        assert address.startswith(f"tls://{ADDRESSES[host]}:") and listening == {ADDRESSES[host]}
        assert sees_the_heads_tmp == (host == "head") and routes == 1


def test_a_store(nodes, case):
    on_nodes(nodes, case.store, "out.zarr", overwrite=True, **case.options)
    case.check("out.zarr")


@pytest.mark.parametrize("is_streamed", [True, False])
def test_a_csv_file_on_the_heads_own_disk(nodes, tmp_path, monkeypatch, is_streamed):
    """The workers read a working copy beside the output, or get the cells in their tasks."""
    table = pd.DataFrame(low_rank(300, 4)[1], columns=list("abcd"))
    table["sex"] = pd.Series(np.where(table.a > 0, "f", "m")).mask(table.a.isna())
    table.to_csv(source := tmp_path / "in.csv", index=False)
    if is_streamed:
        monkeypatch.setattr(scratch, "IN_MEMORY_BYTES", 100)
    with alone():
        impute_file(source, tmp_path / "alone.csv", categorical=["sex"])
    target = "out.csv" if is_streamed else tmp_path / "out.csv"
    on_nodes(nodes, source, target, categorical=["sex"])
    assert not pd.read_csv(target).isna().any(axis=None)
    pd.testing.assert_frame_equal(pd.read_csv(target), pd.read_csv(tmp_path / "alone.csv"), atol=1e-8)


def test_genotypes(nodes):
    truth = populations.mosaics(variants=240, samples=60)
    calls, hidden = populations.hide(truth)
    save(populations.dataset(calls, contig=np.repeat(np.int8([0, 1]), 120)), "in.vcz", zarr_format=2)
    with alone():
        impute_file("in.vcz", "alone.vcz")
    on_nodes(nodes, "in.vcz", "out.vcz")
    filled, expected = (xr.open_zarr(name, chunks=None) for name in ("out.vcz", "alone.vcz"))
    xr.testing.assert_allclose(filled, expected, atol=1e-6)
    assert populations.wrong(filled.call_genotype.values, truth, hidden) < 0.15


@pytest.mark.parametrize(
    ("source", "target", "options", "said"),
    [
        (
            "/tmp/in.zarr",
            "refused.zarr",
            {},
            "read the input /tmp/in.zarr: that host does not see it. Put it",
        ),
        ("/tmp/in.nc", "refused.zarr", {}, "read the input /tmp/in.nc: .*No such file"),
        ("/tmp/in.npy", "refused.zarr", {}, "read the input /tmp/in.npy: .*No such file"),
        ("in.zarr", "/tmp/out.zarr", {}, "work folder /tmp/out.zarr.misspa-partial: .* Put the output"),
        ("in.zarr", "/tmp/out.csv", {}, "scratch folder /tmp/out.csv.misspa-partial/scratch: .* --scratch"),
        ("in.csv", "refused.zarr", {"scratch": "/tmp"}, "read the input .*in.csv: .*--scratch"),
        ("in.zarr", "refused.npy", {"scratch": "/tmp"}, "scratch folder /tmp: that host does not see it"),
    ],
)
def test_the_heads_own_disk_is_refused_before_any_task(nodes, monkeypatch, source, target, options, said):
    monkeypatch.setattr(scratch, "IN_MEMORY_BYTES", 100)
    monkeypatch.setattr(netcdf, "LARGEST_IN_MEMORY", 100)
    values = xr.DataArray(low_rank(60, 4)[1], dims=("s", "f"), name="x")
    writers = {
        "zarr": lambda: save(values, source, mode="w"),
        "nc": lambda: values.to_netcdf(source, engine="h5netcdf"),
        "npy": lambda: np.save(source, values.values),
        "csv": lambda: pd.DataFrame(values.values, columns=list("abcd")).to_csv(source, index=False),
    }
    writers[source.rpartition(".")[2]]()
    before = tasks_given(nodes)
    with pytest.raises(MisspaError, match=rf"on node\d cannot .*{said}"):
        impute_file(source, target, **options)
    assert tasks_given(nodes) == before
