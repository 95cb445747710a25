import dask.array as da
import numpy as np
import pytest
from sklearn.linear_model import Lasso

from misspa_dask import MissPALasso
from tests.support import oracles
from tests.support.chains import correlated, error


def reference(x, target, predictors, penalty):
    """scikit-learn's coefficients on standardised features, and the features so standardised."""
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    return Lasso(penalty, tol=1e-13, max_iter=10**6).fit(z[:, predictors], z[:, target]).coef_, z


@pytest.mark.parametrize("penalty", [0.02, 0.2])
@pytest.mark.parametrize(
    ("shape", "most", "atol"),
    [((60, 12), None, 1e-6), ((20, 30), None, 1e-5), ((20, 30), 29, 2e-3)],
    ids=["tall", "wide, T explicit", "wide, T implicit in float32"],
)
def test_the_m_step_is_the_lasso(shape, most, atol, penalty):
    x, p = correlated(*shape)[0], shape[1]
    fitted = MissPALasso(penalty, max_predictors=most, tol=1e-16).fit(x)
    sd = x.std(axis=0)
    for j in 0, 5:
        others = np.delete(np.arange(p), j)
        ours = fitted.coef_.toarray()[j, others] * sd[others] / sd[j]
        np.testing.assert_allclose(ours, reference(x, j, others, penalty)[0], atol=atol)

    missing = [4, 5, 9]
    observed, new = np.delete(np.arange(p), missing), x[:3] + 0.1
    new[:, missing] = np.nan
    filled, residuals = fitted.transform(new), []
    for j in missing:
        beta, z = reference(x, j, observed, penalty)
        expected = ((new - x.mean(axis=0)) / sd)[:, observed] @ beta
        np.testing.assert_allclose((filled[:, j] - x[:, j].mean()) / sd[j], expected, atol=10 * atol)
        residuals.append(sd[j] * (z[:, j] - z[:, observed] @ beta))
    expected = np.cov(residuals, bias=True)
    expected = expected if most is None else np.diag(expected.diagonal())
    np.testing.assert_allclose(fitted.residual_covariance(missing), expected, atol=10 * atol)


def test_with_few_candidates_a_gap_gets_the_lasso_on_those_that_are_observed():
    x = correlated(80, 40)[0]
    fitted = MissPALasso(0.05, max_predictors=6, tol=1e-16).fit(x)
    new = np.where(np.random.default_rng(0).random((3, 40)) < 0.3, np.nan, x[:3] + 0.1)
    z, filled = ((cells - x.mean(axis=0)) / x.std(axis=0) for cells in (new, fitted.transform(new)))
    candidates = np.argsort(-abs(np.corrcoef(x.T)))[:, 1:7]
    for i, j in np.argwhere(np.isnan(new)):
        seen = candidates[j][~np.isnan(new[i, candidates[j]])]
        assert filled[i, j] == pytest.approx(z[i, seen] @ reference(x, j, seen, 0.05)[0], abs=1e-5)


@pytest.mark.filterwarnings("ignore:Stopped after")
@pytest.mark.parametrize("cycles", [1, 2, 3, 6])
def test_the_literal_schedule_is_algorithm_2_cycle_by_cycle(cycles):
    x = correlated(15, 20, 0.25)[1]
    x /= np.sqrt(np.nanmean(x**2, axis=0))
    assert np.isnan(x).any(axis=1).all()
    t, filled = oracles.algorithm_2(x, cycles, 0.1)
    fitted = MissPALasso(0.1, schedule="patterns", assume_centered=True, max_iter=cycles, tol=1e-7).fit(x)
    assert fitted.n_iter_ == cycles
    np.testing.assert_allclose(fitted.gram_, t, atol=1e-6)
    np.testing.assert_allclose(fitted.transform(x), filled, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Stopped after")
def test_the_literal_schedule_stops_by_the_paper_s_rule():
    x = correlated(15, 20, 0.25)[1]
    x /= np.sqrt(np.nanmean(x**2, axis=0))
    cycles = MissPALasso(0.1, schedule="patterns", assume_centered=True).fit(x).n_iter_
    first, second, last = (oracles.algorithm_2(x, count, 0.1)[1] for count in range(cycles - 2, cycles + 1))
    assert (
        np.sum((last - second) ** 2) / np.sum(last**2)
        <= 1e-5
        < np.sum((second - first) ** 2) / np.sum(second**2)
    )


def test_without_a_penalty_it_is_em():
    x = correlated(70, 5, 0.2)[1]
    filled = MissPALasso(0.0, n_waves=1, tol=1e-18, max_iter=500).fit_transform(x)
    np.testing.assert_allclose(filled, oracles.textbook_em(x)[2], atol=1e-6)


@pytest.mark.parametrize("options", [{"n_waves": 4}, {"schedule": "patterns"}])
def test_decay_does_not_forget_complete_rows(options):
    truth = correlated(400, 4)[0]
    truth[:200] *= 3
    x = truth.copy()
    x[200:, 0] = np.nan
    variance = MissPALasso(0.01, **options).fit(x).gram_[3, 3]
    assert variance == pytest.approx(truth[:, 3] @ truth[:, 3], rel=0.3)


@pytest.mark.parametrize("most", [None, 30])
def test_waves_and_screening_cost_little_accuracy(most):
    truth, x = correlated(40, 80, 0.1)
    literal = error(MissPALasso(0.15, schedule="patterns").fit_transform(x), truth, x)
    for waves in 1, 4:
        ours = error(MissPALasso(0.15, n_waves=waves, max_predictors=most).fit_transform(x), truth, x)
        assert ours == pytest.approx(literal, abs=0.02)


@pytest.mark.parametrize("options", [{}, {"max_predictors": 20}, {"schedule": "patterns"}], ids=str)
def test_a_path_ends_where_cold_starts_do(options):
    x = correlated(30, 40, 0.1)[1]
    lasso, penalties = MissPALasso(tol=1e-10, **options), [1.0, 0.4, 0.2]
    fills = list(lasso.path(x, penalties))
    np.testing.assert_allclose(
        fills[0], np.where(np.isnan(x), np.nanmean(x, axis=0), x), atol=0.5 if "schedule" in options else 1e-3
    )
    for penalty, filled in zip(penalties, fills, strict=True):
        np.testing.assert_allclose(filled, lasso.set_params(penalty=penalty).fit_transform(x), atol=5e-3)


def test_the_default_penalty_is_near_the_best():
    truth, x = correlated(60, 50, 0.1)
    best = min(error(filled, truth, x) for filled in MissPALasso().path(x, np.geomspace(0.8, 0.01, 12)))
    fitted = MissPALasso().fit(x)
    assert error(fitted.transform(x), truth, x) < 1.03 * best
    assert fitted.coef_.nnz < 50 * 49 / 3
    assert MissPALasso([0.9, 0.1, 0.7]).fit(x).penalty_ == 0.1


def test_the_completed_t_of_wide_data_is_lazy():
    x = correlated(20, 60, 0.1)[1]
    fitted = MissPALasso(0.2, max_predictors=20).fit(
        da.from_array(x, chunks=(7, 25)), panels=np.arange(60) % 2
    )
    assert isinstance(fitted.gram_, da.Array)
    filled = fitted.transform(x)
    residual = fitted.gram_.compute() - filled.T @ filled
    np.testing.assert_allclose(residual, np.diag(residual.diagonal()), atol=1e-3)
    assert (residual.diagonal()[np.isnan(x).any(axis=0)] > 1e-2).all()
    rows, columns = fitted.coef_.nonzero()
    assert rows.size and ((rows - columns) % 2 == 0).all()
