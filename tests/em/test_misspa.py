import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from misspa_dask import MissPA, MisspaError, MisspaWarning
from tests.support import oracles
from tests.support.chains import correlated

VARIANTS = {
    "EM": {"n_waves": 1},
    "waves": {"n_waves": 5},
    "M-step": {"schedule": "patterns", "m_step": 1},
    "M-Step2": {"schedule": "patterns", "m_step": 2},
}
variants = pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)


@variants
@pytest.mark.parametrize("centred", [False, True])
def test_it_converges_to_textbook_em(variant, centred):
    x = correlated(70, 5, 0.2)[1]
    mean, covariance, filled = oracles.textbook_em(x, centred)
    fitted = MissPA(tol=1e-10, assume_centered=centred, **variant).fit(x)
    np.testing.assert_allclose(fitted.mean_, mean, atol=1e-6)
    np.testing.assert_allclose(fitted.covariance_, covariance, atol=1e-6)
    np.testing.assert_allclose(fitted.transform(x), filled, atol=1e-6)
    assert fitted.log_likelihood_.shape == (fitted.n_iter_,)
    assert fitted.log_likelihood_[-1] == pytest.approx(oracles.log_likelihood(x, mean, covariance), abs=1e-5)


@variants
def test_a_single_pattern_has_its_closed_form(variant):
    x = correlated(60, 5)[0]
    x[40:, 3:] = np.nan
    design = np.column_stack([np.ones(60), x[:, :3]])
    b = np.linalg.lstsq(design[:40], x[:40, 3:])[0]
    residual = np.cov((x[:40, 3:] - design[:40] @ b).T, bias=True)
    observed = np.cov(x[:, :3].T, bias=True)
    expected = np.block(
        [[observed, observed @ b[1:]], [b[1:].T @ observed, residual + b[1:].T @ observed @ b[1:]]]
    )

    fitted = MissPA(tol=1e-10, **variant).fit(x)
    np.testing.assert_allclose(fitted.transform(x)[40:, 3:], design[40:] @ b, atol=1e-6)
    np.testing.assert_allclose(fitted.covariance_, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Stopped after")
@pytest.mark.parametrize("m_step", [1, 2])
@pytest.mark.parametrize("cycles", [1, 2, 3, 6])
def test_the_literal_schedule_is_algorithm_1_cycle_by_cycle(m_step, cycles):
    x = correlated(40, 5, 0.2)[1]
    fitted = MissPA(schedule="patterns", m_step=m_step, assume_centered=True, max_iter=cycles, tol=0).fit(x)
    np.testing.assert_allclose(fitted.covariance_, oracles.algorithm_1(x, cycles, m_step), atol=1e-6)


def test_em_climbs_and_patterns_climb_faster():
    x = correlated(60, 8, 0.3)[1]
    em, by_pattern = MissPA(n_waves=1).fit(x), MissPA(schedule="patterns").fit(x)
    assert (np.diff(em.log_likelihood_) > -1e-8).all()
    assert by_pattern.n_iter_ < em.n_iter_


def test_on_complete_data_the_ridge_is_ridge_regression():
    x = correlated(30, 40)[0]
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    beta = np.linalg.solve(z[:, 1:].T @ z[:, 1:] / 30 + 0.3 * np.eye(39), z[:, 1:].T @ z[:, 0] / 30)
    new = x[:4].copy()
    new[:, 0] = np.nan
    expected = x[:, 0].mean() + x[:, 0].std() * z[:4, 1:] @ beta
    np.testing.assert_allclose(MissPA(0.3).fit(x).transform(new)[:, 0], expected, atol=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_units_and_origins_do_not_matter(seed):
    x = correlated(50, 4, seed=seed)[1]
    random = np.random.default_rng(seed)
    unit = 10.0 ** random.uniform(-9, 9, 4) * random.choice([-1, 1], 4)
    origin = random.normal(size=4) * 100
    moved = MissPA().fit_transform((x + origin) * unit)
    np.testing.assert_allclose(moved / unit - origin, MissPA().fit_transform(x), atol=1e-8)


def test_stopping_early_warns_with_figures():
    with pytest.warns(MisspaWarning, match=r"after 2 cycle.*change was \d.*tolerance is 1e-09") as caught:
        MissPA(max_iter=2, tol=1e-9).fit(correlated(50, 4)[1])
    assert issubclass(caught[0].category, ConvergenceWarning)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"m_step": 1}, "needs schedule='patterns'"),
        ({"schedule": "patterns", "n_waves": 2}, "Leave one of them out"),
        ({"ridge": -1}, "ridge must be a finite number of at least 0"),
        ({"max_iter": 0}, "max_iter must be a whole number"),
        ({"schedule": "rows"}, "'waves', 'patterns'"),
        ({"min_value": [0, 1]}, "4 numbers"),
        ({"min_value": 2, "max_value": 1}, "exceeds max_value"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(MisspaError, match=message):
        MissPA(**options).fit(correlated(50, 4)[1])


def test_very_wide_data_are_refused_for_their_shape_not_for_memory():
    with pytest.raises(MisspaError, match="more samples than features"):
        MissPA().fit(np.random.default_rng(0).normal(size=(5, 200_000)))
