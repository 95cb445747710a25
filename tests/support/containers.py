"""One small matrix, and the fill that every container of it must get."""

from contextlib import contextmanager

import dask
import pytest

from misspa_dask import MissPA
from tests.support.factors import correlated


@pytest.fixture
def gaps():
    return correlated()[1]


@pytest.fixture(scope="session")
def expected():
    """What `MissPA` makes of `gaps` as a plain array. Every container must give the same."""
    return MissPA().fit_transform(correlated()[1])


@pytest.fixture
def no_compute():
    def refuse(*args, **kwargs):
        raise AssertionError("something lazy was computed")

    @contextmanager
    def block():
        with dask.config.set(scheduler=refuse):
            yield

    return block
