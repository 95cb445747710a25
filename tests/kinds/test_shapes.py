"""Draws, intervals and standard errors that follow each feature's own law."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import misspa_dask
from misspa_dask import AutoImputer, MissPA, MisspaError
from misspa_dask._cli.main import main
from misspa_dask._kinds.shape import row_terms
from misspa_dask._tuning.binning import Binning

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")
ATOM = 0.1 / np.sqrt(2)


@pytest.fixture(scope="module")
def study():
    """Each feature's law given `z` is known. A third of each is missing."""
    rng, n = np.random.default_rng(0), 1500
    z, *e = rng.normal(size=(5, n))
    truth = pd.DataFrame(
        {
            "z": z,
            "floor": np.where(z + e[0] > 0, ATOM + rng.gamma(2, size=n), ATOM),
            "modes": 3 * np.sign(z + e[1]) + 0.4 * rng.normal(size=n),
            "share": 100 * stats.beta.ppf(stats.norm.cdf(0.6 * z + 0.8 * e[2]), 0.6, 0.6),
            "fan": 2 * z + np.exp(0.6 * z) * e[3],
        }
    )
    gaps = (rng.random(truth.shape) < 1 / 3) & (truth.columns != "z")
    data = truth.mask(gaps)
    fitted = AutoImputer().fit(data)
    return truth, data, fitted, fitted.draw(data, 4)


def drawn(study, name):
    truth, data, _, draws = study
    gaps = data[name].isna().to_numpy()
    return draws[name].to_numpy().reshape(4, -1)[:, gaps].ravel(), truth[name][gaps].to_numpy()


@pytest.mark.parametrize("name", ["floor", "modes", "share", "fan"])
def test_draws_are_distributed_as_the_missing_values(study, name):
    assert stats.ks_2samp(*drawn(study, name)).statistic < 0.07


def test_draws_repeat_a_value_exactly_and_keep_out_of_where_there_is_none(study):
    floor, modes, share = (drawn(study, name)[0] for name in ("floor", "modes", "share"))
    assert 0.44 < np.mean(floor == ATOM) < 0.56 and floor.min() == ATOM
    assert np.mean(np.abs(modes) < 1.5) < 0.03
    assert share.min() >= 0 and share.max() < 100.01


def test_intervals_and_errors_follow_the_row(study):
    truth, data, fitted, _ = study
    gaps, (lower, upper) = data.fan.isna(), fitted.interval(data)
    errors, fills = fitted.standard_error(data).fan[gaps], fitted.transform(data)
    inside = ((lower <= truth) & (truth <= upper)).fan[gaps]
    assert inside.groupby(pd.qcut(fills.fan[gaps], 3), observed=True).mean().between(0.83, 0.96).all()
    assert np.median(np.abs(np.log(errors / np.exp(0.6 * truth.z[gaps])))) < 0.2
    assert ((lower <= fills) & (fills <= upper)).all(axis=None)
    assert lower.where(data.notna()).equals(data) and upper.where(data.notna()).equals(data)
    narrow = fitted.interval(data, 0.5)
    assert ((lower <= narrow[0]) & (narrow[1] <= upper)).all(axis=None)
    assert ((narrow[0] <= truth) & (truth <= narrow[1])).fan[gaps].mean() == pytest.approx(0.5, abs=0.08)


def test_the_held_out_ranks_are_uniform(study):
    held = study[2]._fit.validation
    assert stats.kstest(held.ranks[held.feature == 4], "uniform").statistic < 0.05


def test_a_saved_model_and_other_chunks_give_the_same(study, tmp_path):
    _, data, fitted, draws = study
    fitted.save(tmp_path / "model")
    loaded, lazy = misspa_dask.load(tmp_path / "model"), da.from_array(data.to_numpy(), (333, 2))
    np.testing.assert_allclose(loaded.draw(lazy, 1)[0], draws.loc[0], atol=1e-6)
    np.testing.assert_allclose(loaded.interval(lazy)[1], fitted.interval(data)[1], atol=1e-6)


def test_a_curve_in_a_missing_covariate_survives():
    rng, n = np.random.default_rng(1), 2000
    x = rng.normal(size=n)
    y = 0.5 * x**2 + rng.normal(size=n)
    data = np.column_stack([y, np.where(rng.random(n) < 0.5, np.nan, x)])
    curves = [np.polyfit(one[:, 1], y, 2)[0] for one in AutoImputer().fit(data).draw(data, 3)]
    assert np.mean(curves) == pytest.approx(0.5, abs=0.06)


def test_the_bins_derivatives_are_those_of_their_likelihood():
    rng = np.random.default_rng(2)
    truth, importance = rng.normal(size=60), rng.uniform(0.5, 1.5, 60)
    binning, rows = Binning(truth, truth, importance), row_terms(truth / 2, rng.normal(size=(60, 1)))
    terms, own = binning._terms, np.searchsorted(binning.edges, truth)

    def at(weights):
        logits = weights[: len(terms), None] + terms @ weights[len(terms) :].reshape(-1, len(rows)) @ rows
        chances = np.exp(logits) / np.exp(logits).sum(axis=0)
        return importance @ np.log(chances[own, range(60)]), *binning._derivatives(chances, rows)

    weights, step = rng.normal(size=(2, len(terms) + terms.shape[1] * len(rows))) * [[0.1], [1e-6]]
    (_, slope, information), after, before = at(weights), at(weights + step), at(weights - step)
    assert (after[0] - before[0]) / 2 == pytest.approx(slope @ step, rel=1e-5)
    np.testing.assert_allclose((before[1] - after[1]) / 2, information @ step, rtol=1e-4, atol=1e-11)


def test_misspa_keeps_its_normal_law(study):
    data = study[1]
    fitted = MissPA().fit(data)
    (lower, upper), fills = fitted.interval(data, 0.8), fitted.transform(data)
    reach = stats.norm.ppf(0.9) * fitted.standard_error(data)
    np.testing.assert_allclose([lower, upper], [fills - reach, fills + reach], atol=1e-9)
    assert (fitted.draw(data, 1).loc[0].floor < ATOM).any()


def test_a_censored_gap_s_interval_lies_below_the_limit():
    rng = np.random.default_rng(3)
    truth = rng.normal(size=(400, 1)) + rng.normal(size=(400, 3))
    gaps = (truth < -0.8) & [True, False, False]
    data = np.where(gaps, np.nan, truth)
    lower, upper = MissPA(lower_limit=[-0.8, np.nan, np.nan]).fit(data).interval(data)
    assert upper[gaps].max() <= -0.8
    assert 0.8 < np.mean(((lower <= truth) & (truth <= upper))[gaps]) < 0.99


def test_a_shift_moves_the_named_gaps_alone(study):
    _, data, fitted, draws = study
    moved = fitted.draw(data, 1, shift={"share": -30}).loc[0] - draws.loc[0]
    np.testing.assert_allclose(moved, -30 * data.isna() * (data.columns == "share"), atol=1e-9)
    bounded = MissPA(min_value={"share": 0}).fit(data).draw(data, 1, shift={"share": -30})
    assert bounded.share.min() == 0


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda fitted, data: fitted.interval(data, 90), "between 0 and 1"),
        (lambda fitted, data: fitted.draw(data, 1, shift=2.0), "must name its features"),
        (lambda fitted, data: fitted.draw(data, 1, shift={"fun": 1}), "'fun', which is not a feature"),
        (lambda fitted, data: fitted.draw(data, 1, shift={"fan": np.nan}), "finite number"),
    ],
)
def test_bad_requests_are_refused(study, call, text):
    with pytest.raises(MisspaError, match=text):
        call(study[2], study[1])


def test_levels_groups_and_formulas():
    rng = np.random.default_rng(4)
    a, b = rng.normal(size=(2, 200))
    table = pd.DataFrame({"a": a, "b": a + b, "total": 2 * a + b, "sex": rng.choice(["f", "m"], 200)})
    data = table.mask(np.outer(np.arange(200) < 60, [0, 1, 1, 1]) > 0).assign(site=["u", "v"] * 100)
    fitted = MissPA(categorical=["sex"], codebook={"total": {"formula": "a + b"}}).fit(data, groups="site")
    lower, upper = fitted.interval(data)
    assert lower.sex.isna().all() and upper.sex.isna().all()
    assert 0.75 < table.b[:60].between(lower.b[:60], upper.b[:60]).mean() < 1
    np.testing.assert_allclose([lower.total, upper.total], [lower.b + a, upper.b + a], atol=1e-6)
    moved = fitted.draw(data, 1, shift={"b": 1}).total - fitted.draw(data, 1).total
    np.testing.assert_allclose(moved, np.arange(200) < 60, atol=1e-9)
    with pytest.raises(MisspaError, match="has levels"):
        fitted.draw(data, 1, shift={"sex": 1})


@pytest.mark.parametrize("ending", ["csv", "zarr"])
def test_the_command_writes_intervals_and_shifted_draws(study, tmp_path, ending):
    data, out = study[1].rename_axis("sample").rename(index="s{}".format), tmp_path / f"out.{ending}"
    data.to_csv(tmp_path / "in.csv")
    flags = ["--method", "misspa", "--interval", "0.8", "--draws", "1", "--shift", "fan=5"]
    assert main(["impute", str(tmp_path / "in.csv"), str(out), *flags]) == 0
    if ending == "csv":
        found = [
            pd.read_csv(tmp_path / f"out.{role}.csv", index_col=0) for role in ("lower", "upper", "draw-1")
        ]
    else:
        stored = pytest.importorskip("xarray").open_zarr(out, consolidated=False)
        found = [stored.values_lower, stored.values_upper, stored.values_draws[0]]
    fitted = MissPA().fit(data)
    expected = [*fitted.interval(data, 0.8), fitted.draw(data, 1, shift={"fan": 5})]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
