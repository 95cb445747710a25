import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from misspa_dask import AutoImputer, MissPA, MisspaError, MisspaWarning
from misspa_dask._cli.main import main
from tests.support.chains import correlated
from tests.support.intensities import by_limits, intensities, rmse


def tobit(values, limits):
    """The mean and covariance that maximise the likelihood, where no row has more than one gap."""
    p, gaps = values.shape[1], np.isnan(values)

    def parameters(x):
        root = np.zeros((p, p))
        root[np.tril_indices(p)] = x[p:]
        return x[:p], root @ root.T

    def cost(x):
        mean, covariance = parameters(x)
        total = stats.multivariate_normal.logpdf(values[~gaps.any(axis=1)], mean, covariance).sum()
        for j in range(p):
            o = np.arange(p) != j
            rows, inner = values[gaps[:, j]][:, o], covariance[np.ix_(o, o)]
            beta = np.linalg.solve(inner, covariance[o, j])
            sd = np.sqrt(covariance[j, j] - beta @ covariance[o, j])
            total += stats.multivariate_normal.logpdf(rows, mean[o], inner).sum()
            total += stats.norm.logcdf(limits[j], mean[j] + (rows - mean[o]) @ beta, sd).sum()
        return -total / len(values)

    start = np.append(np.nanmean(values, axis=0), np.eye(p)[np.tril_indices(p)])
    return parameters(optimize.minimize(cost, start, method="BFGS", options={"gtol": 1e-7}).x)


def test_misspa_maximises_the_tobit_likelihood():
    values, limits = by_limits(intensities(500, 3) - 22)
    values = values[np.isnan(values).sum(axis=1) <= 1]
    imputer = MissPA(lower_limit=limits, tol=1e-8).fit(values)
    mean, covariance = tobit(values, limits)
    assert np.allclose(imputer.mean_, mean, atol=1e-4)
    assert np.allclose(imputer.covariance_, covariance, atol=1e-4)


def test_several_gaps_agree_with_monte_carlo():
    values, limits = by_limits(correlated(1500, 5)[0])
    imputer = MissPA(lower_limit=limits).fit(values)
    mean, covariance, filled = imputer.mean_, imputer.covariance_, imputer.transform(values)
    random, differences = np.random.default_rng(0), []
    for i in np.flatnonzero(np.isnan(values).sum(axis=1) > 1)[:40]:
        m, o = np.isnan(values[i]), ~np.isnan(values[i])
        beta = np.linalg.solve(covariance[np.ix_(o, o)], covariance[np.ix_(o, m)])
        law = (
            mean[m] + (values[i, o] - mean[o]) @ beta,
            covariance[np.ix_(m, m)] - covariance[np.ix_(m, o)] @ beta,
        )
        drawn = random.multivariate_normal(*law, 100_000)
        if len(drawn := drawn[(drawn < limits[m]).all(axis=1)]) > 1000:
            differences += list((filled[i, m] - drawn.mean(axis=0)) / np.sqrt(covariance.diagonal()[m]))
    assert len(differences) > 50
    assert np.abs(differences).max() < 0.1 and np.abs(differences).mean() < 0.02


@pytest.mark.parametrize("shape", [(300, 6), (15, 60)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_fills_and_draws_lie_beyond_lower_and_upper_limits(shape, dtype):
    truth = intensities(*shape).astype(dtype)
    lower, upper = np.quantile(truth, (0.2, 0.85), axis=0)
    lower[::3], upper[1::3] = np.nan, np.nan
    gaps = (truth < lower) | (truth > upper)
    values = np.where(gaps, np.nan, truth)
    imputer = AutoImputer(lower_limit=lower, upper_limit=upper).fit(values)
    for filled in imputer.transform(values), imputer.draw(values, 1)[0]:
        assert np.array_equal((filled < lower) | (filled > upper), gaps)
    one_sided = np.arange(shape[1]) % 3 < 2
    assert rmse(*(part[:, one_sided] for part in (imputer.transform(values), truth, values))) < 0.4


def test_a_marked_cell_respects_its_limit_and_an_empty_one_is_random(tmp_path):
    truth = np.exp(correlated(200, 4)[0] / 2).round(4)
    limits = np.quantile(truth, 0.25, axis=0).round(3)
    low, empty = (
        truth < limits,
        (np.random.default_rng(0).random(truth.shape) < 0.05) & (truth > 1.5 * limits),
    )
    cells = np.where(low, np.char.add("<", limits.astype(str)), np.where(empty, "", truth.astype(str)))
    cells[low[:, 0], 0] = "<LOD"
    pd.DataFrame(cells, [f"s{i}" for i in range(200)], list("abcd")).to_csv(tmp_path / "in.csv")
    assert main(["impute", str(tmp_path / "in.csv"), str(tmp_path / "out.csv"), "--read-limits"]) == 0
    filled = pd.read_csv(tmp_path / "out.csv", index_col=0).to_numpy()
    limits[0] = truth[~low[:, 0], 0].min()
    assert (filled <= limits)[low].all() and (filled > 0).all()
    assert (filled > limits)[empty].mean() > 0.75


def test_bad_limits_are_refused_and_doubtful_ones_warned_of():
    values = correlated(60, 3)[1]
    for options, text in [
        ({"lower_limit": 1, "upper_limit": 0}, "not below its upper limit"),
        ({"lower_limit": [1, 2]}, "lower_limit must be"),
        ({"mechanism": "low"}, "mechanism must be one of"),
        ({"lower_limit": -9, "schedule": "patterns"}, "takes gaps as random"),
        ({"lower_limit": 0, "scale": "log"}, "no place on the log scale"),
    ]:
        with pytest.raises(MisspaError, match=text):
            MissPA(**options).fit(np.exp(values))
    with pytest.warns(MisspaWarning, match="Observed beyond their own detection limits"):
        MissPA(lower_limit=0).fit(values)
