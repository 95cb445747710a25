import logging
import pickle
from contextlib import suppress

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from misspa_dask import AutoImputer, MissPA, MisspaError, MissPALasso, impute
from misspa_dask._cli.main import main
from misspa_dask._evaluation.simulation import simulate
from misspa_dask._execution import plan, tuning
from misspa_dask._execution.checkpoint import Checkpoint
from misspa_dask._execution.fit import Deferred
from misspa_dask._execution.resources import Resources
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.windows import cut
from misspa_dask._models.method import Method
from misspa_dask._models.model import Model
from misspa_dask._records import decode, encode
from tests.support.chains import correlated, error

ESTIMATORS = pytest.mark.parametrize("estimator", [MissPA(), MissPALasso(0.05), AutoImputer()], ids=repr)
GIB = 2**30


@pytest.fixture
def streamed(monkeypatch):
    """Small matrices take the path of large ones: waves of blocks, with the driver keeping T."""
    monkeypatch.setattr(plan, "_SMALL_WINDOW", 0)
    monkeypatch.setattr(plan, "_SMALLEST_BLOCK", 1)


@ESTIMATORS
def test_streamed_waves_on_a_cluster_give_what_one_task_does(estimator, request, tmp_path):
    x = correlated(2500, 8)[1]
    x[:, 2] = np.where(np.isnan(x[:, 2]), np.nan, 7.0)
    expected = impute(x, estimator)
    request.getfixturevalue("streamed")
    client = request.getfixturevalue("client")
    from distributed import get_task_stream

    with get_task_stream(client) as stream:
        filled = impute(zarr.create_array(tmp_path / "x", data=x, chunks=(333, 3)), estimator).compute()
    np.testing.assert_allclose(filled, expected, atol=1e-6)
    assert len({task["worker"] for task in stream.data if "e-step" in str(task["key"])}) == 2


def test_a_costly_m_step_is_spread_over_the_workers(streamed, request, monkeypatch):
    x, lasso = correlated(200, 24)[1], MissPALasso(0.02, max_iter=2, tol=1)
    expected = impute(x, lasso)
    monkeypatch.setattr("misspa_dask._em.penalised._FEATURES_A_PART", 3)
    monkeypatch.setattr("misspa_dask._execution.spreading._SECONDS_A_GRAPH", -1)
    from distributed import get_task_stream

    with get_task_stream(request.getfixturevalue("client")) as stream:
        filled = impute(da.from_array(x, chunks=(100, 24)), lasso).compute()
    np.testing.assert_allclose(filled, expected, atol=1e-8)
    assert len({task["key"] for task in stream.data if "m-step-part" in str(task["key"])}) >= 12


def test_wide_panels_on_a_cluster_give_what_this_process_does(request):
    x = correlated(20, 150)[1]
    panels = np.arange(150) % 3
    expected = impute(x, panels=panels)
    request.getfixturevalue("client")
    np.testing.assert_allclose(impute(da.from_array(x, chunks=(9, 40)), panels=panels), expected, atol=1e-6)
    np.testing.assert_allclose(impute(x, panels=panels), expected, atol=1e-6)


@settings(max_examples=8)
@given(st.integers(15, 130), st.integers(1, 5))
def test_chunks_do_not_change_the_result(streamed, rows, columns):
    x = correlated(120, 5)[1]
    estimator = MissPA(n_waves=3, tol=1e-2)
    chunked = da.from_array(x, chunks=(rows, columns))
    np.testing.assert_allclose(impute(chunked, estimator), impute(x, estimator), atol=1e-10)


def test_a_large_matrix_is_warmed_up_on_a_sample_and_sorted_rows_do_no_harm():
    truth, x = correlated(140_000, 16, 0.1)
    order = np.argsort(truth[:, 0])
    for estimator in MissPA(), MissPALasso(0.01):
        shuffled = error(estimator.fit_transform(x), truth, x)
        assert estimator.summary_["plan"]["passes"].count("a cycle") == 1
        assert error(estimator.fit_transform(x[order]), truth[order], x[order]) == pytest.approx(
            shuffled, rel=1e-3
        )


def test_a_matrix_large_both_ways_has_an_explicit_t_for_each_window(streamed, monkeypatch):
    monkeypatch.setattr("misspa_dask._execution.windows.WIDEST_EXPLICIT", 16)
    truth, x = simulate(4, 1200, 48, 0.05, 0)
    fitted = AutoImputer().fit(da.from_array(x, chunks=(500, 20)))
    assert fitted.summary_["plan"]["panels"] == 3
    assert error(fitted.transform(x), truth, x) < 0.37


def test_many_tall_panels_are_fitted_on_demand_or_refused(monkeypatch):
    assert planned((5000, 700_000), 4 * GIB, AutoImputer()).on_demand
    with pytest.raises(MisspaError, match=r"windows need about [\d.]+ TiB in this process, which has"):
        planned((10**5, 10**8), 4 * GIB, AutoImputer())

    x, panels = correlated(300, 12)[1], np.arange(12) // 4
    expected = impute(x, "lasso", panels=panels)
    monkeypatch.setattr(plan, "_MOST_KEPT", 0)
    lazy = da.from_array(x, chunks=(100, 5))
    np.testing.assert_allclose(impute(lazy, "lasso", panels=panels), expected, atol=1e-9)
    fitted = MissPALasso().fit(lazy, panels=panels)
    assert all(isinstance(part, Deferred) for part in fitted._fit.parts)
    np.testing.assert_allclose(fitted.transform(x), expected, atol=1e-9)


def test_a_feature_is_predicted_from_its_own_panel_alone():
    x = correlated(80, 9)[1]
    panels = np.array(list("abcabcabc"))
    filled = impute(x, "misspa", panels=panels)
    for label in "abc":
        own = x[:, panels == label]
        rows = ~np.isnan(own).all(axis=1)
        np.testing.assert_allclose(
            filled[np.ix_(rows, panels == label)], impute(own, "misspa")[rows], atol=1e-9
        )


def test_transform_computes_nothing_and_the_fit_holds_no_rows(streamed):
    sizes = []
    for n in 9000, 27_000:
        x = da.from_array(correlated(n, 4)[1], chunks=(3000, 4))
        fitted = MissPA(tol=1e-2).fit(x)
        sizes.append(len(pickle.dumps(fitted)))
    assert sizes[1] < 1.1 * sizes[0]

    def refuse(*_):
        raise AssertionError("computed")

    with Callback(start=refuse), dask.config.set(scheduler=refuse):
        assert isinstance(fitted.transform(x), da.Array)


class Notebook(Checkpoint):
    """Keeps steps in their stored form, and fails after some of them."""

    def __init__(self):
        self.steps, self.order, self.limit = {}, [], np.inf

    def recall(self, step):
        return decode(*self.steps[step]) if step in self.steps else None

    def keep(self, step, result):
        if len(self.order) >= self.limit:
            raise KeyboardInterrupt
        self.steps[step] = encode(result)
        self.order.append(step)


@ESTIMATORS
def test_a_fit_resumes_from_each_step_without_redoing_any(streamed, estimator):
    x, notebook = correlated(1100, 6)[1], Notebook()
    for notebook.limit in range(3, 200, 3):
        try:
            filled = impute(x, estimator, checkpoint=notebook)
            break
        except KeyboardInterrupt:
            continue
    np.testing.assert_array_equal(filled, impute(x, estimator))
    assert len(set(notebook.order)) == len(notebook.order) > 6


@pytest.mark.parametrize("estimator", [MissPALasso(max_predictors=10), AutoImputer()], ids=repr)
@pytest.mark.parametrize("shape", [(400, 60), (40, 600)])
def test_tuning_resumes_from_each_trial_and_chooses_the_same(monkeypatch, estimator, shape):
    x, notebook, trials, trial = correlated(*shape)[1], Notebook(), [], Model.trial
    monkeypatch.setattr(
        Model, "trial", lambda self, *args: trials.append((self.name, args[1])) or trial(self, *args)
    )
    monkeypatch.setitem(dask.config.config, "num_workers", 1)
    expected = clone(estimator).fit(x)
    unbroken, trials[:] = trials.copy(), []

    def keep_and_stop(step, result):
        Notebook.keep(notebook, step, result)
        raise KeyboardInterrupt

    monkeypatch.setattr(tuning, "_SECONDS_A_PART", 0)
    notebook.keep, fitted = keep_and_stop, None
    while fitted is None:
        with suppress(KeyboardInterrupt):
            fitted = clone(estimator).fit(x, checkpoint=notebook)
    assert trials == unbroken
    assert sum("/part-" in step for step in notebook.order) >= len(set(map(str, trials))) > 3
    assert fitted.summary_["trials"] == expected.summary_["trials"]
    np.testing.assert_array_equal(fitted.transform(x), expected.transform(x))
    np.testing.assert_array_equal(fitted.standard_error(x), expected.standard_error(x))


def test_models_that_are_tried_side_by_side_may_pause_too(monkeypatch):
    x, notebook = correlated(420, 40)[1], Notebook()
    with dask.config.set(num_workers=1):
        expected = AutoImputer().fit(x)
    monkeypatch.setattr(tuning, "_SECONDS_A_PART", 0)
    with dask.config.set(num_workers=2):
        fitted = AutoImputer().fit(x, checkpoint=notebook)
    models = [len(notebook.recall(step).trials) for step in notebook.order if "/part-" in step]
    assert set(models) == {1, 4}
    assert fitted.summary_["trials"] == expected.summary_["trials"]
    np.testing.assert_array_equal(fitted.transform(x), expected.transform(x))


@given(st.integers(1, 10**6), st.integers(1, 10**6), st.sampled_from(["auto", "lasso"]))
def test_windows_cover_the_features_and_stay_bounded(n, p, kind):
    windows, wide = cut(n, p, Method(kind), None)
    assert sum(windows.widths) == p
    assert min(windows.widths) > 0
    assert max(windows.widths) * n <= 2**24 * 1.01 if wide else max(windows.widths) <= 2048


def planned(shape, memory, estimator=None, chunks=None):
    return (estimator or MissPA())._plan_matrix(shape, np.float32, chunks, resources=Resources(2, 1, memory))


def test_blocks_follow_the_workers_memory():
    small, large = (planned((10**7, 200), int(share * GIB)) for share in (0.5, 4))
    assert small.block_rows < large.block_rows
    assert small.task_memory < 0.5 * GIB


@pytest.mark.parametrize(
    ("shape", "estimator", "chunks", "remedy"),
    [
        ((10**6, 20_000), MissPA(), None, "method='auto'"),
        ((10**7, 200), MissPA(schedule="patterns"), None, "schedule='waves'"),
        ((10**7, 200), MissPA(), (10**7, 200), "smaller chunks"),
    ],
)
def test_a_job_that_cannot_fit_is_refused_with_both_sizes(shape, estimator, chunks, remedy):
    with pytest.raises(
        MisspaError, match=rf"needs about [\d.]+ GiB in each worker, which has 1.00 GiB.*{remedy}"
    ):
        planned(shape, GIB, estimator, chunks)


def test_the_refusal_comes_before_any_reading():
    def unreadable(block):
        raise AssertionError("read")

    x = da.zeros((10**6, 20_000), chunks=(1000, 2000)).map_blocks(unreadable, meta=np.empty((0, 0)))
    with pytest.raises(MisspaError, match="needs about"):
        MissPA()._learn(x, runtime=Runtime(expected=Resources(2, 1, GIB)))


def test_the_plan_is_logged(caplog):
    with caplog.at_level(logging.INFO, "misspa_dask"):
        MissPA().fit(correlated(50, 4)[1])
    assert "Plan for 50 samples x 4 features" in caplog.text


def test_simulate_writes_the_model_and_its_truth(tmp_path):
    out, truth = tmp_path / "x.zarr", tmp_path / "truth.npy"
    command = [
        "simulate",
        str(out),
        "--model=3",
        "--samples=30",
        "--features=9",
        "--seed=4",
        f"--truth={truth}",
    ]
    assert main(command) == 0
    expected = simulate(3, 30, 9, 0.1, 4)
    np.testing.assert_array_equal(np.load(truth), expected[0].astype(np.float32))
    np.testing.assert_array_equal(zarr.open_array(out)[:], expected[1].astype(np.float32))
    assert main(command) == 1
