"""Fill a file or store with workers that Slurm runs. Needs the extra `hpc`.

    python slurm.py IN.zarr OUT.zarr INTERFACE

INTERFACE is the network between the nodes, such as ib0. The stores and the working folder must be
visible from all nodes. Queue and account come from Dask's jobqueue.yaml. If the script is stopped or
killed, run it again: it goes on from its checkpoint, to the same result.
"""

import logging
import sys

import misspa_dask


def main(source: str, destination: str, interface: str) -> None:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("misspa_dask").setLevel(
        logging.INFO
    )  # shows the plan, and the jobs as they come and go

    summary = misspa_dask.impute_file(
        source,
        destination,
        resume=True,  # with no checkpoint, it starts from the beginning
        cluster="slurm",
        jobs=2,
        cores=1,
        memory="2GiB",
        walltime="30m",
        interface=interface,
    )
    print(f"Error on held-out cells: {summary['held_out_error']:.2f}")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
