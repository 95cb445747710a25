import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import spearmanr

from misspa_dask import AutoImputer, MisspaWarning, impute
from misspa_dask._detection.mechanism import ABSENT, Signs, Verdict
from tests.support.chains import correlated
from tests.support.intensities import by_curve, by_limits, by_slope, intensities, rmse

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


@pytest.mark.parametrize("share", [0.04, 0.4])
@pytest.mark.parametrize("shape", [(200, 40), (10, 200)])
def test_the_error_does_not_jump_where_the_default_turns_to_a_curve(shape, share):
    """At the last slope that is called random, and the first that is not, the other choice is no better."""
    cases = [by_slope(intensities(*shape), slope, share) for slope in (0, 0.05, 0.1, 0.2, 0.4, 0.8, 2, 50)]
    found = [bool(verdict(values).why) for _, values in cases]
    turn = found.index(True)
    assert turn > 0 and all(found[turn:])
    for (truth, values), other in (cases[turn - 1], "censored"), (cases[turn], "random"):
        errors = [rmse(impute(values, mechanism=name), truth, values) for name in ("auto", other)]
        assert errors[0] < 1.1 * errors[1]


def test_weak_but_certain_dependence_on_the_level_counts():
    truth = intensities(6, 900)
    values = by_slope(truth, 0.3, 0.04)[1]
    assert spearmanr(np.nanmean(values, axis=0), np.isnan(values).sum(axis=0))[0] > -0.3
    assert verdict(values).why and verdict(values).shared


def test_levels_that_lie_close_together_count():
    truth = intensities(200, 100)
    found = verdict(by_slope(truth - 0.8 * truth.mean(axis=0), 2, 0.4)[1])
    assert found.why and found.shared


def test_gaps_at_high_values_lower_the_level_and_raise_no_alarm():
    z = correlated(30, 600)[0]
    assert shows_nothing(np.where(z > np.random.default_rng(0).uniform(0, 2, 600), np.nan, z))


@pytest.mark.parametrize("name", ["spike-ins/ups100", "matrices/plasma"])
def test_public_intensities_with_weak_signs_are_censored(shared, name):
    found = Verdict.of(pd.read_csv(shared / f"{name}.csv.gz", index_col=0).to_numpy(float), True, True)
    assert found.why and found.shared


def cut(count, n, related):
    """The first of some normal columns are cut near their 30th percentile. The last six have random gaps."""
    random = np.random.default_rng(count)
    truth = random.normal(size=(n, count + 6)) + related * random.normal(size=(n, 1))
    truth /= truth.std(axis=0)
    gaps = np.where(np.arange(count + 6) < count, truth < -0.5, random.random(truth.shape) < 0.1)
    return truth, np.where(gaps, np.nan, truth)


@pytest.mark.parametrize("related", [0, 1])
@pytest.mark.parametrize(("count", "n"), [(1, 1000), (3, 2000), (12, 1000)])
def test_a_few_columns_with_hard_limits_are_found_or_named_and_no_others(count, n, related):
    found = verdict(cut(count, n, related)[1])
    chosen = found.alone if related else found.alone | found.suspected
    assert not found.why and np.array_equal(chosen, np.arange(count + 6) < count)


@pytest.mark.parametrize("lognormal", [False, True])
def test_a_lone_assay_is_filled_below_its_limit_and_the_others_as_before(lognormal):
    truth, values = cut(1, 600, 1)
    given = np.column_stack([np.exp(values[:, 0]), values[:, 1:]]) if lognormal else values
    filled, plain, gaps = impute(given), impute(given, mechanism="random"), np.isnan(values[:, 0])
    assay = np.log(filled[gaps, 0]) if lognormal else filled[gaps, 0]
    assert assay.max() < -0.45 and assay.mean() == pytest.approx(truth[gaps, 0].mean(), abs=0.1)
    errors = [rmse(one[:, 1:], truth[:, 1:], values[:, 1:]) for one in (filled, plain)]
    assert errors[0] < 1.01 * errors[1]


def test_a_limit_that_nothing_confirms_is_named_with_an_option_that_works():
    truth, values = (one[:, :3] for one in cut(1, 300, 0))
    frame = pd.DataFrame(values, columns=["crp", "age", "weight"])
    with pytest.warns(MisspaWarning, match=r"Perhaps cut off.*1 feature \('crp'\)") as caught:
        impute(frame)
    limit = float(re.search(r"--lower-limit crp=(\S+)\)", str(caught[0].message))[1])
    fills = impute(frame, lower_limit={"crp": limit}).crp[frame.crp.isna()]
    assert fills.mean() == pytest.approx(truth[frame.crp.isna(), 0].mean(), abs=0.2)


@pytest.mark.parametrize("share", [0.1, 0.3, 0.5])
def test_skewed_bounded_and_rounded_columns_with_random_gaps_show_nothing(share):
    random, n = np.random.default_rng(0), 1000
    normal = random.normal(size=(4, n))
    skewed = random.exponential(size=n), random.gamma(2, size=n), np.exp(normal[0]), np.abs(normal[1])
    bounded = random.uniform(18, 80, n), random.beta(2, 5, n), np.maximum(normal[2], -0.5)
    rounded = np.round(4 * normal[3]), random.negative_binomial(2, 0.15, n)
    values = np.column_stack([*skewed, *bounded, *rounded])
    assert shows_nothing(np.where(random.random(values.shape) < share, np.nan, values))


@pytest.mark.parametrize(("lacking", "absent"), [(1, True), (20, True), (60, False), (200, False)])
def test_a_small_block_is_switched_off_and_a_large_one_was_not_measured(lacking, absent):
    values = intensities(12, 400)
    values[6:, :lacking] = np.nan
    assert (verdict(values).why == ABSENT) if absent else shows_nothing(values)
