import numpy as np
import pandas as pd
import pytest

from misspa_dask import AutoImputer, MissPA, MissPALasso, impute
from misspa_dask._evaluation.simulation import covariance, simulate
from tests.support import oracles
from tests.support.chains import correlated, error


@pytest.mark.parametrize("shape", [(600, 20), (50, 300)], ids=["tall", "wide"])
def test_it_is_near_the_true_covariance_on_old_and_new_samples(shape):
    n, p = shape
    truth, x = simulate(4, n + 40, p, 0.1, 0)
    best = np.array([oracles.conditional(row, np.zeros(p), covariance(4, p))[0] for row in x])
    fitted = AutoImputer().fit(x[:n])
    for rows in slice(n), slice(n, None):
        ours = error(fitted.transform(x[rows]), truth[rows], x[rows])
        assert ours < 1.15 * error(best[rows], truth[rows], x[rows])
    assert fitted.held_out_error_ == pytest.approx(ours, abs=0.06)
    assert fitted.mean_fill_error_ == pytest.approx(1, abs=0.05)
    assert all(choice["weight"] >= 0 for choice in fitted.choices_.values())
    assert fitted.summary_["convergence"]["changes"]

    mixed = np.random.default_rng(0).permutation(n + 40)[:25]
    np.testing.assert_allclose(fitted.transform(x[mixed]), fitted.transform(x)[mixed], atol=1e-4)


def test_it_finds_replicates_that_no_linear_model_can():
    random = np.random.default_rng(0)
    truth = np.repeat(random.normal(size=(60, 20)), 6, axis=0) + 0.2 * random.normal(size=(360, 20))
    x = np.where(random.random(truth.shape) < 0.1, np.nan, truth)
    fitted = AutoImputer().fit(x)
    assert fitted.choices_["neighbour_centred"]["weight"] > 0.8
    assert error(fitted.transform(x), truth, x) < 0.5 * error(impute(x, "misspa"), truth, x)


@pytest.mark.parametrize("shape", [(200, 15), (25, 300)], ids=["tall", "wide"])
def test_it_does_not_fit_noise(shape):
    random = np.random.default_rng(1)
    truth = random.normal(size=shape)
    x = np.where(random.random(shape) < 0.2, np.nan, truth)
    assert error(impute(x), truth, x) < 1.01 * error(np.nanmean(x, axis=0), truth, x)


@pytest.mark.parametrize("estimator", [AutoImputer, MissPALasso])
def test_wide_data_in_other_units_give_the_same_fills(estimator):
    x = correlated(25, 520, 0.1)[1]
    unit = 2.0 ** np.random.default_rng(0).integers(-30, 30, 520)
    np.testing.assert_allclose(
        estimator().fit_transform(x * unit) / unit, estimator().fit_transform(x), atol=1e-6
    )


def read(shared, name):
    return pd.read_csv(shared / "matrices" / f"{name}.csv.gz", index_col=0).to_numpy(float)


def test_nearly_collinear_spectra_give_no_wild_value(shared):
    truth = read(shared, "spectra")[::3, ::3]
    x = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, np.nan, truth)
    assert np.abs((impute(x) - truth) / truth.std(axis=0)).max() < 0.3


@pytest.mark.parametrize("name", ["isoprenoid", "colon", "lymphoma", "yeast"])
def test_the_lasso_fills_the_paper_s_complete_genes(shared, name):
    truth = read(shared, name)
    truth = truth[:, ~np.isnan(truth).any(axis=0)]
    x = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, np.nan, truth)
    assert error(MissPALasso(0.08).fit_transform(x), truth, x) < 0.85 * error(np.nanmean(x, axis=0), truth, x)


def test_the_default_beats_plain_misspa_on_skewed_laboratory_values(shared):
    truth = read(shared, "nhanes")
    truth = truth[~np.isnan(truth).any(axis=1)][:600]
    x = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, np.nan, truth)
    assert error(impute(x), truth, x) < error(MissPA().fit_transform(x), truth, x)
