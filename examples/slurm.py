"""Fill a Zarr array with workers that Slurm runs. Needs the extra `hpc`.

    python slurm.py IN.zarr OUT.zarr INTERFACE

INTERFACE is the network between the nodes, such as ib0. The stores and the working folder must be
visible from all nodes. Queue and account come from Dask's jobqueue.yaml. For long jobs prefer
`misspa impute --cluster slurm`, which also replaces workers and keeps checkpoints.
"""

import os
import sys

import zarr
from dask_jobqueue import SLURMCluster
from distributed import Client

from misspa_dask import AutoImputer


def main(source: str, target: str, interface: str) -> None:
    cluster = SLURMCluster(
        cores=1,
        memory="2GiB",
        walltime="00:30:00",
        interface=interface,
        security=True,  # TLS with temporary certificates: Dask runs whatever code it is sent
        shared_temp_directory=os.getcwd(),
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with cluster, Client(cluster) as client:
        cluster.scale(jobs=2)
        client.wait_for_workers(1, timeout=3600)  # the blocks of work are sized by a worker's memory

        stored = zarr.open_array(os.path.abspath(source), mode="r")
        imputer = AutoImputer().fit(stored)
        imputer.transform(stored).to_zarr(os.path.abspath(target))
    print(f"Error on held-out cells: {imputer.held_out_error_:.2f}")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
