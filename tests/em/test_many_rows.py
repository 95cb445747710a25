"""With many rows: sums by pattern in place of passes, no more rows than are enough, and rare features."""

import re
from collections import Counter

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from misspa_dask import AutoImputer, MissPA, MissPALasso, patterns
from misspa_dask._em import pattern_sums
from misspa_dask._execution import plan, streaming
from tests.support.chains import correlated, error


def in_studies(n, scattered=0.0):
    truth, x = correlated(n, 8, scattered)
    lacking = np.random.default_rng(1).random((n, 4)) < [0, 0.3, 0.6, 0.9]
    return truth, np.where(np.repeat(lacking, 2, axis=1), np.nan, x)


def counting(x, rows):
    """A lazy copy, and a list that gains an entry for each chunk read."""
    reads = []
    lazy = da.from_array(x, (rows, -1))
    return lazy.map_blocks(lambda block: reads.append(1) or block, meta=lazy._meta), reads


@pytest.fixture
def streamed(monkeypatch):
    monkeypatch.setattr(plan, "_SMALL_WINDOW", 0)


@pytest.mark.parametrize(("scattered", "held"), [(0, 2**22), (0.03, 2**22), (0.03, 0)])
def test_sums_by_pattern_give_the_estimate_of_the_rows(streamed, monkeypatch, scattered, held):
    monkeypatch.setattr(pattern_sums, "_FEWEST_ROWS", 0)
    monkeypatch.setattr(pattern_sums, "_HELD_CELLS", held)
    x = in_studies(4000, scattered)[1]
    lazy, reads = counting(x, 4000)
    options = {"n_waves": 1, "max_iter": 12, "tol": 0}
    with pytest.warns(UserWarning, match="without converging"):
        summed = MissPA(**options).fit(lazy)
        assert (len(reads) == 3) == bool(held)
        monkeypatch.setattr(pattern_sums, "_FEWEST_ROWS", 10**9)
        plain = MissPA(**options).fit(x)
    np.testing.assert_allclose(summed.covariance_, plain.covariance_, atol=1e-9)
    np.testing.assert_allclose(summed.log_likelihood_, plain.log_likelihood_, rtol=1e-9)


@pytest.mark.parametrize("estimator", [MissPA(tol=1e-9, max_iter=999), MissPALasso(0.01, tol=1e-9)], ids=repr)
def test_waves_and_draws_from_sums_agree_with_those_from_rows(monkeypatch, estimator):
    x, found = in_studies(2000, 0.01)[1], []
    for fewest in 0, 10**9:
        monkeypatch.setattr(pattern_sums, "_FEWEST_ROWS", fewest)
        found.append((estimator.fit(x).mean_, estimator.draw(x, 1)))
    for summed, plain in zip(*found, strict=True):
        np.testing.assert_allclose(summed, plain, atol=1e-6 if isinstance(estimator, MissPA) else 0.1)


def test_each_pattern_s_step_is_a_task_on_a_cluster(streamed, monkeypatch, request):
    from distributed import get_task_stream

    monkeypatch.setattr(streaming, "_WORTH_TASKS", 0)
    x, estimator = in_studies(2**16)[1], MissPA(n_waves=1, tol=0.05)
    expected = estimator.fit(x).covariance_
    with get_task_stream(request.getfixturevalue("client")) as stream:
        np.testing.assert_allclose(
            estimator.fit(da.from_array(x, (30_000, 8))).covariance_, expected, atol=1e-9
        )
    tasks = [task for task in stream.data if re.match(r"\W*pattern-[0-9a-f]{32}", str(task["key"]))]
    assert len(tasks) >= 7 * estimator.n_iter_


def test_the_default_fits_to_enough_rows_from_all_batches(streamed, monkeypatch):
    monkeypatch.setattr(pattern_sums, "_FEWEST_ROWS", 10**9)
    truth, x = correlated(120_000, 5, 0.1)
    shift = np.repeat(2 * np.random.default_rng(1).normal(size=(6, 5)), 20_000, axis=0)
    truth, x, rows, reduce = truth + shift, x + shift, [], streaming.StreamedRows.reduce

    def watched(self, step, work, spans, phase):
        rows.extend(row for span in spans for row in span)
        return reduce(self, step, work, spans, phase)

    whole = error(MissPA().fit_transform(x), truth, x)
    monkeypatch.setattr(streaming.StreamedRows, "reduce", watched)
    fitted = AutoImputer().fit(x)
    assert 30_000 < len(set(rows)) < 50_000
    assert not fitted.choices_.keys() & {"sparse", "weighted_ridge"}
    assert error(fitted.transform(x), truth, x) < 1.003 * whole


@pytest.mark.parametrize("estimator", [MissPA, AutoImputer])
def test_a_feature_that_few_rows_have_is_learned_from_them(estimator):
    truth, x = correlated(40_000, 5, 0.05)
    x[np.arange(len(x)) % 200 != 7, 2] = np.nan
    rows, others = ~np.isnan(x[:, 2]), [0, 1, 3, 4]
    design = np.column_stack([np.ones(len(x)), truth[:, others]])
    by_regression = design @ np.linalg.lstsq(design[rows], truth[rows, 2])[0]
    scored = ~np.isnan(x[:, others]).any(axis=1) & ~rows
    filled = estimator().fit_transform(x)[:, 2]
    assert np.std((filled - truth[:, 2])[scored]) < 1.03 * np.std((by_regression - truth[:, 2])[scored])


def test_a_rare_feature_costs_one_pass_and_no_cycles_over_all_rows(streamed, monkeypatch):
    monkeypatch.setattr(pattern_sums, "_FEWEST_ROWS", 10**9)
    truth, x = correlated(100_000, 12, 0.15)
    x[np.arange(len(x)) % 250 != 7, 2] = np.nan
    rows, reduce = Counter(), streaming.StreamedRows.reduce

    def watched(self, step, work, spans, phase):
        rows[phase] += sum(map(len, spans))
        return reduce(self, step, work, spans, phase)

    whole = MissPA(tol=1e-3).fit_transform(x)
    monkeypatch.setattr(streaming.StreamedRows, "reduce", watched)
    fitted = AutoImputer().fit(x)
    assert rows.pop("start") == len(x) > 2 * max(rows.values())
    assert "sparse" not in fitted.summary_["trials"]
    filled = fitted.transform(x)
    for columns in slice(None), [2]:
        ours, theirs = (error(one[:, columns], truth[:, columns], x[:, columns]) for one in (filled, whole))
        assert ours < 1.01 * theirs


@settings(max_examples=10)
@given(st.integers(1, 300), st.integers(1, 12), st.sampled_from([0, 0.1, 0.5]), st.integers(20, 300))
def test_patterns_are_those_that_pandas_counts(n, p, share, chunk):
    random = np.random.default_rng(n)
    x = np.where(random.random((n, p)) < share, np.nan, random.normal(size=(n, p)))
    found = patterns(da.from_array(x, (chunk, 5)), most=3)
    assert [one.count for one in found] == pd.DataFrame(np.isnan(x)).value_counts().iloc[:3].tolist()
    for one in found:
        rows = (np.isnan(x) == np.isin(np.arange(p), one.missing)).all(axis=1)
        np.testing.assert_array_equal(one.rows, x[rows])
        np.testing.assert_array_equal(one.samples, np.flatnonzero(rows))


def test_a_common_pattern_is_found_among_rows_that_are_each_their_own():
    x = np.where(np.random.default_rng(0).random((20_000, 60)) < 0.5, np.nan, 1.0)
    x[::400] = np.where(np.arange(60) < 2, np.nan, 1.0)
    first, second = patterns(pd.DataFrame(x).add_prefix("f"), most=2)
    assert (first.count, first.share, list(first.labels), second.count) == (50, 1 / 400, ["f0", "f1"], 1)
    assert patterns(da.from_array(x, (1500, 60)), most=1)[0].count == 50
