import numpy as np
import pytest
from scipy.special import expit

from misspa_dask import AutoImputer
from misspa_dask._detection.mechanism import Signs, Verdict
from tests.support.chains import correlated
from tests.support.intensities import by_curve, by_limits, intensities

SHAPES = [(600, 40), (30, 600)]


def verdict(values):
    return Verdict.of(values, False, True)


def shows_nothing(values):
    found = verdict(values)
    return not (found.why or found.alone.any() or found.suspected.any())


def ignorable_gaps(truth, random):
    (n, p), z = truth.shape, (truth - truth.mean(axis=0)) / truth.std(axis=0)
    lots, odd = random.random((n, p)), np.arange(p) % 2 == 1
    low_panel = truth.mean(axis=0) < np.median(truth.mean(axis=0))
    return {
        "everywhere": lots < 0.2,
        "by sample": lots < random.uniform(0, 0.5, (n, 1)),
        "by feature": lots < random.uniform(0, 0.5, p),
        "by one feature": (lots < expit(-2 * z[:, :1] - 1.5)) & (np.arange(p) > 0),
        "by the neighbour": (lots < expit(-2 * np.roll(z, 1, axis=1) - 1)) & odd,
        "below the neighbour's limit": (np.roll(z, 1, axis=1) < -0.5) & odd,
        "a panel of low features": (np.arange(n) < n // 3)[:, None] & low_panel,
    }


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(2))
def test_gaps_that_are_missing_at_random_raise_no_alarm(shape, seed):
    chain = correlated(*shape, seed=seed)[0]
    for truth in chain, np.exp(chain / 2), intensities(*shape, seed):
        for cause, gaps in ignorable_gaps(truth, np.random.default_rng(seed)).items():
            assert shows_nothing(np.where(gaps, np.nan, truth)), cause


@pytest.mark.parametrize("shape", SHAPES)
def test_a_curve_and_hard_limits_are_told_apart(shape):
    truth = intensities(*shape)
    assert verdict(by_curve(truth)[1]).shared and verdict(by_curve(truth)[1]).why
    for values in truth, correlated(*shape)[0]:
        signs = Signs.of(by_limits(values)[0])
        assert signs.censored and "end abruptly" in signs.describe() and not signs.shared


def test_samples_of_unlike_size_with_features_of_their_own_raise_no_alarm():
    values = np.random.default_rng(0).normal(50, 1, (4, 40)) * [[1], [1], [1e4], [1e4]]
    values[2:, :25] = np.nan
    assert shows_nothing(values)


def test_equal_shares_under_the_limits_are_noticed():
    truth = correlated(600, 40)[0]
    found = verdict(np.where(truth < np.quantile(truth, 0.2, axis=0), np.nan, truth))
    assert found.why or found.alone.all()


@pytest.mark.parametrize(
    "values", [np.full((5, 20), np.nan), np.ones((1, 20)), np.where(np.eye(20), np.nan, 1)]
)
def test_degenerate_matrices_show_nothing(values):
    assert shows_nothing(values)


def test_the_default_is_the_random_fit_where_it_finds_nothing():
    values = correlated(200, 12)[1]
    imputer = AutoImputer()
    assert np.array_equal(
        imputer.fit_transform(values), AutoImputer(mechanism="random").fit_transform(values)
    )
    assert imputer.summary_["mechanism"]["found"] == "random"
