"""The supervised cluster, for a block of the user's code or for one job."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Unpack

from misspa_dask._cluster.local import main_script_hidden
from misspa_dask._cluster.placement import Placement
from misspa_dask._execution.resources import Resources, active_client
from misspa_dask._options.cluster import System, Workers
from misspa_dask._options.declaring import with_keywords
from misspa_dask._workflow.options import Options
from misspa_dask._workflow.signals import exiting_on_signals

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
@with_keywords()
def start_cluster(cluster: System = None, **options: Unpack[Workers]) -> Iterator["Client"]:
    """Run workers until the block ends, and yield the Dask client, which all of this package then uses.

    Lost workers and ended jobs are replaced. The block starts when the first worker has come, and all
    jobs are cancelled however it ends. Without `cluster` the workers are processes on this machine, which a
    script must start under `if __name__ == "__main__":`.
    """
    from misspa_dask._cluster.connection import connected

    given = Options("start_cluster", {"cluster": cluster, **options})
    placement = given.placement()
    given.finish()
    with exiting_on_signals(), connected(placement) as client:
        yield client


@contextmanager
def workers_for_job(placement: Placement, local: Resources | None = None) -> Iterator[None]:
    """Use the workers that the placement names, else the active client, else start `local`, if given."""
    if not (placement.scheduler or placement.to_start or (local and active_client() is None)):
        yield
        return
    from misspa_dask._cluster.connection import connected  # a small job is spared the import of distributed

    with main_script_hidden(), connected(placement, local):
        yield
