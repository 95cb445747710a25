"""BLAS is serial inside a task, in whichever thread that runs, and as the user had it afterwards."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from misspa_dask import MissPA
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._execution.threads import blas_threads, serial_blas
from tests.support.chains import correlated


@pytest.fixture
def counts():
    libraries = ThreadpoolController().select(user_api="blas")
    if not libraries:
        pytest.skip("this BLAS has no limit that can be set")
    with threadpool_limits(2, "blas"):
        yield lambda: {library["num_threads"] for library in libraries.info()}


def test_tasks_in_other_threads_are_serial_after_some_in_this_one(counts, monkeypatch):
    x, seen, fill = correlated(60, 8)[1], set(), Gaussian.fill
    monkeypatch.setattr(Gaussian, "fill", lambda *args: seen.update(counts()) or fill(*args))
    MissPA().fit(x)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(MissPA().fit, x, panels=[0, 1] * 4).result()
        assert (seen, counts()) == ({1}, {2})


def test_the_last_thread_to_leave_lifts_the_limit_though_another_set_it(counts):
    first, second = serial_blas(), serial_blas()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert other.submit(counts).result() == {1}
        assert blas_threads() == 2
        other.submit(second.__exit__, None, None, None).result()
        assert counts() == {2}
