"""Fixtures for the whole suite: the public data folder, a real two-worker cluster, and those of `support`."""

import gc
import logging
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Python's collector would walk the libraries' objects again and again, here and in each process started.
gc.set_threshold(50_000, 10, 10)
os.environ["PYTHONPATH"] = os.pathsep.join(
    [str(Path(__file__).with_name("at_start")), *filter(None, [os.environ.get("PYTHONPATH")])]
)
# OpenBLAS's idle threads would spin after each call, and take cores from the other test processes.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

pytest_plugins = [f"tests.support.{name}" for name in ("containers", "files", "kernels", "servers", "web")]
SLOW_FOLDERS = ("end_to_end", "cli", "workflow", "storage")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no process is left alone with one at the end."""
    items.sort(key=lambda item: item.path.parent.name not in SLOW_FOLDERS)


def pytest_collection_finish():
    # Imported early, Dask cuts these loggers off from the root. pytest then puts its handlers on them, where
    # a quiet cluster raises their level and so empties `caplog`.
    for logger in map(logging.getLogger, ("distributed", "bokeh")):
        logger.handlers, logger.propagate = [], True
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("MISSPA_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "matrices").is_dir():
        pytest.skip("the public data sets are absent; set MISSPA_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def cluster():
    import dask

    from misspa_dask._cluster.local import local_cluster

    # It is idle for most of the run, when watching its memory ten times a second is all that it does.
    calm = {"distributed.worker.memory.monitor-interval": "1s"}
    with dask.config.set(calm), local_cluster(workers=2, memory_limit="1GiB") as running:
        yield running


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster) as active:
        yield active
