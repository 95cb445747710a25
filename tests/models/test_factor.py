"""The factor model, and the search that it leads where many gaps make the dense model dear."""

import dask.array as da
import numpy as np
import pytest

from misspa_dask import AutoImputer, load
from misspa_dask._em.factors import fit_factors
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._execution import tuning
from misspa_dask._models.dense import Dense
from misspa_dask._models.factor import is_dear
from misspa_dask._tuning import search
from tests.support import oracles


def simulate(n, p, share, chain=0.0, seed=0):
    """Three factors, and noise that follows the feature before. With the best possible fills' error."""
    random, steps = np.random.default_rng(seed), np.arange(p)
    loadings = random.normal(size=(p, 3))
    covariance = loadings @ loadings.T + chain ** np.abs(steps[:, None] - steps)
    truth = random.normal(size=(n, p)) @ np.linalg.cholesky(covariance).T
    x = np.where(random.random((n, p)) < share, np.nan, truth)
    best = np.array([oracles.conditional(row, np.zeros(p), covariance)[0] for row in x])
    return truth, x, error(best, truth, x)


def error(filled, truth, x):
    return np.sqrt(np.mean((filled - truth)[np.isnan(x)] ** 2))


@pytest.fixture
def few_folds(monkeypatch):
    monkeypatch.setattr(search, "_CELLS_TO_SEARCH", 1000)


@pytest.mark.parametrize("share", [0.0, 0.3, 0.9])
def test_shorter_ways_give_the_conditional_law(share):
    random = np.random.default_rng(0)
    mean, loadings = random.normal(size=90), random.normal(size=(90, 4))
    covariance = loadings @ loadings.T + np.diag(random.uniform(0.1, 1, 90))
    x = np.where(random.random((60, 90)) < share, np.nan, random.normal(size=(60, 90)))
    x[1], x[2], x[3, 5] = 1.0, np.nan, np.nan
    rows, residuals = zip(
        *(oracles.conditional(row, mean, covariance + 0.1 * np.eye(90)) for row in x), strict=True
    )
    values, variances = np.array(rows)[np.isnan(x)], np.einsum("ijj->ij", np.array(residuals))[np.isnan(x)]
    by_scores = Dense(mean, covariance, 0.1, loadings).predict(x, np.empty(0))
    np.testing.assert_allclose(by_scores, (values, variances), atol=1e-6)
    for_one, own = (
        Gaussian(mean, covariance, 0.1).predict_for(x, slice(5, 6)),
        np.nonzero(np.isnan(x))[1] == 5,
    )
    np.testing.assert_allclose(for_one.values, values, atol=1e-6)
    np.testing.assert_allclose(for_one.variances[own], variances[own], atol=1e-6)
    assert share < 0.5 or not for_one.variances[~own].any()


def test_the_rank_and_the_means_are_found_where_gaps_depend_on_other_values():
    random = np.random.default_rng(0)
    truth = (random.normal(size=(1000, 3)) @ random.normal(size=(3, 60)) + random.normal(size=(1000, 60))) / 2
    seen = random.logistic(size=truth.shape) > 3 * truth[:, :1]
    seen[:, 0] = True
    centre = np.average(truth, 0, seen)
    y = ((truth - centre) * seen).astype(np.float32)
    found = fit_factors(y, seen.astype(np.float32), 16, np.ones(1000))
    assert np.count_nonzero(np.mean(found.loadings**2, axis=0) > 0.02) == 3
    assert np.std(centre + found.mean - truth.mean(axis=0)) < 0.2 * np.std(centre - truth.mean(axis=0))


def test_only_many_patterns_with_many_gaps_are_dear():
    lots = np.random.default_rng(0).random((2000, 200))
    blocks = np.zeros(lots.shape)
    blocks[::2, 50:] = np.nan
    assert [is_dear(np.where(lots < share, np.nan, 0), False) for share in (0.1, 0.5, 0.9)] == [
        False,
        True,
        True,
    ]
    assert not is_dear(blocks, False) and not is_dear(np.where(lots < 0.5, np.nan, 0)[:100, :8], False)


@pytest.mark.usefixtures("few_folds")
@pytest.mark.parametrize(("n", "p", "chain"), [(400, 100, 0.0), (400, 100, 0.8), (130, 200, 0.0)])
def test_fills_come_near_the_best_possible_and_cycles_run_only_where_they_gain(n, p, chain, tmp_path):
    truth, x, best = simulate(n, p, 0.55, chain)
    imputer = AutoImputer()
    filled = imputer.fit_transform(x[30:])
    assert (imputer.summary_["choices"]["dense"]["cycles"] > 1) == (chain > 0)
    assert error(filled, truth[30:], x[30:]) < (1.25 if chain else 1.1) * best
    if not chain:
        assert all(len(tried) <= 4 for tried in imputer.summary_["trials"].values())
    imputer.save(tmp_path / "model")
    imputer = load(tmp_path / "model")
    new = imputer.transform(x[:30])
    assert error(new, truth[:30], x[:30]) < (1.25 if chain else 1.15) * best
    covered = (np.abs(new - truth[:30]) < 1.645 * imputer.standard_error(x[:30]))[np.isnan(x[:30])]
    assert 0.85 < covered.mean() < 0.95


@pytest.mark.usefixtures("few_folds")
def test_near_copies_are_found_and_neither_pauses_nor_chunks_matter(monkeypatch):
    truth, x, _ = simulate(400, 100, 0.7)
    truth[:, 1] = truth[:, 0]
    x[:, 1] = truth[:, 1] + 0 * x[:, 1]
    imputer = AutoImputer()
    filled, copied = imputer.fit_transform(x), np.isnan(x[:, 1]) & ~np.isnan(x[:, 0])
    assert "cycles" in imputer.summary_["choices"]["dense"]
    np.testing.assert_allclose(filled[copied, 1], truth[copied, 1], atol=1e-3)
    draws = np.array(imputer.draw(x, 2))
    assert 0.8 < error(draws[0], draws[1], x) / error(filled, truth, x) / 2**0.5 < 1.2
    monkeypatch.setattr(tuning, "_SECONDS_A_PART", 0)
    np.testing.assert_allclose(
        AutoImputer().fit_transform(da.from_array(x, (90, 40))).compute(), filled, atol=1e-6
    )


def test_more_rows_than_the_sample_get_more_cycles(monkeypatch):
    monkeypatch.setattr(tuning, "sample_size", lambda p: 512)
    truth, x, best = simulate(2048, 100, 0.55)
    imputer = AutoImputer()
    assert error(imputer.fit_transform(x), truth, x) < 1.05 * best
    assert imputer.summary_["tuning_samples"] == 512 and imputer.summary_["choices"]["dense"]["cycles"] >= 1
