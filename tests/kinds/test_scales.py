import numpy as np
import pandas as pd
import pytest

from misspa_dask import AutoImputer, MissPA, MisspaError, impute
from misspa_dask._cli.main import main
from misspa_dask._data.containers import open_container
from misspa_dask._execution.job import Job
from misspa_dask._execution.runtime import Runtime
from misspa_dask._kinds.description import Description
from tests.support.chains import correlated, error
from tests.support.intensities import by_curve, intensities


@pytest.mark.parametrize(("scale", "root"), [("log", 0), ("square root", 2), ("cube root", 3)])
def test_the_mean_is_carried_back(scale, root):
    chosen, columns = np.array([True, False]), np.arange(2)
    powers = Description.of_numbers(2).where(chosen, "a test", scale=scale, floor=0.0, carries_mean=True)
    drawn = np.random.default_rng(0).normal(2, 0.3, 400_000)
    expected = np.mean(np.exp(drawn) if root == 0 else drawn**root)
    assert powers.back(np.full(2, 2.0), columns, np.full(2, 0.09))[0] == pytest.approx(
        [expected, 2], rel=2e-3
    )
    values = np.array([[5.0, -3.0], [np.nan, 1.0]])
    back = [powers.back(row, columns)[0] for row in powers.forward(values)]
    assert np.allclose(back, values, equal_nan=True)


def test_skewed_features_get_a_scale_where_it_helps():
    truth, values = correlated(600, 10)
    for part in truth, values:
        part[:, ::2] = np.exp(part[:, ::2] / 2)
    chosen, linear = AutoImputer(), AutoImputer(scale="linear")
    errors = [error(imputer.fit_transform(values), truth, values) for imputer in (chosen, linear)]
    assert chosen.summary_["scale"]["chosen"] and chosen.summary_["scale"]["features"] == 5
    assert linear.summary_["scale"] == {"name": "linear", "chosen": False, "features": 0}
    assert errors[0] < errors[1]
    new = values[:20].copy()
    new[:, 0] = -1.0
    assert np.isfinite(chosen.transform(new)).all()


def test_symmetric_features_stay_as_they_are():
    assert not AutoImputer().fit(correlated(200, 6)[1] + 10).summary_["scale"]["chosen"]


def lognormal(seed, acts_in_its_units=False, n=400):
    random = np.random.default_rng(seed)
    u, z, noise = random.normal(size=(3, n))
    y = np.exp(u) + 0.3 * noise if acts_in_its_units else 0.5 * u + 0.5 * z + noise
    table = pd.DataFrame({"y": y, "crp": np.exp(u), "z": z})
    return table.mask(random.random(table.shape) < [0.05, 0.3, 0.05])


def scales(table, **options):
    """Without the tuning, which these tests do not need."""
    imputer = AutoImputer(**options)
    matrix = open_container(table, imputer._reading()).matrices[0]
    fit = imputer._prepare(Job(matrix.values, Runtime()), imputer._method(), matrix, None, tuned=False)
    return {name: list(table.columns[chosen]) for name, chosen in fit.description.scaled.items()}


@pytest.mark.parametrize("unit", [1e-6, 1.0])
def test_a_plainly_lognormal_column_gets_the_logarithm(unit):
    found = [scales(lognormal(seed) * [1, unit, 1]) for seed in range(12)]
    assert found.count({"log": ["crp"]}) >= 11


def test_a_lognormal_column_that_acts_in_its_own_units_keeps_them():
    assert all(scales(lognormal(seed, acts_in_its_units=True)) == {} for seed in range(4))


def test_a_limit_on_one_column_leaves_the_scale_of_another():
    table = lognormal(0)
    assert scales(table.assign(z=table.z.where(table.z > -0.5)), lower_limit={"z": -0.5}) == {"log": ["crp"]}


def test_a_column_with_a_limit_gets_the_scale_on_which_it_is_normal():
    u, v, w = np.random.default_rng(0).normal(size=(3, 500))
    table = pd.DataFrame({"normal": u, "assay": np.exp(v), "w": w})
    limits = {"normal": 0.5, "assay": 0.6}
    gappy = table.mask(table < pd.Series(limits).reindex(table.columns))
    assert scales(gappy, lower_limit=limits) == {"log": ["assay"]}
    filled = impute(gappy, lower_limit=limits)
    means, truth = (one.where(gappy.isna()).mean() for one in (filled, table))
    assert means.assay == pytest.approx(truth.assay, abs=0.05)
    # All its observed values are positive, and yet their law goes on below zero.
    assert means.normal < -0.2


@pytest.mark.parametrize("estimator", [AutoImputer, MissPA])
def test_a_scale_for_one_feature_is_that_of_its_logarithm(estimator):
    table = lognormal(0, n=120)
    imputer = estimator(scale={"crp": "log"})
    filled, by_hand = (
        imputer.fit_transform(table),
        estimator().fit_transform(table.assign(crp=np.log(table.crp))),
    )
    np.testing.assert_allclose(filled, by_hand.assign(crp=np.exp(by_hand.crp)), rtol=1e-6)
    assert imputer.summary_["scale"] == {"name": "log", "chosen": False, "features": 1}


def test_the_command_takes_a_scale_for_each_feature(tmp_path):
    table = lognormal(0, n=60).assign(z=lambda table: 1 / (1 + np.exp(table.z)))
    table.set_axis([f"s{i}" for i in range(60)]).to_csv(tmp_path / "in.csv")
    flags = ["--scale", "crp=log", "--scale", "z=logit", "--method", "misspa", "--quiet"]
    assert main(["impute", str(tmp_path / "in.csv"), str(tmp_path / "out.csv"), *flags]) == 0
    expected = MissPA(scale={"crp": "log", "z": "logit"}).fit(table)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out.csv", index_col=0), expected.transform(table), rtol=1e-5
    )
    assert expected.summary_["scale"]["by_name"] == {"log": 1, "logit": 1}


@pytest.mark.parametrize(
    ("scale", "cause"),
    [
        ({"CRP": "log"}, "'CRP', which is not a feature"),
        ({"crp": "ln"}, "not 'ln'"),
        ({"y": "log"}, "feature 'y'.*log scale needs values above 0"),
        ({"arm": "log"}, "'arm', whose values are levels"),
    ],
)
def test_a_scale_that_cannot_hold_is_refused(scale, cause):
    with pytest.raises(MisspaError, match=cause):
        impute(lognormal(0, n=60).assign(arm=["a", "b"] * 30), scale=scale, categorical=True)


def proteins():
    logs = by_curve(intensities(12, 300))[1]
    return pd.DataFrame(np.exp2(logs)).add_prefix("p")


def test_a_few_zeros_do_not_decide_the_scale_of_all():
    table = proteins()
    spoiled = table.copy()
    for name in table.columns[table.notna().sum() == 12][:3]:
        spoiled.loc[0, name] = 0.0
    imputer, gaps = AutoImputer(), table.isna().to_numpy()
    ratios = (imputer.fit_transform(spoiled) / impute(table)).to_numpy()[gaps]
    assert imputer.summary_["scale"] == {"name": "log", "chosen": True, "features": table.shape[1]}
    assert np.median(ratios) == pytest.approx(1, abs=0.03)


def test_features_under_one_curve_share_its_scale_and_others_stay_out():
    table = proteins()
    # Totals that repeat their parts, as in a SILAC export, leave a protein as few values as a rating has.
    table["repeated"] = [3e6] * 4 + [7e6] * 4 + [np.nan] * 4
    others = {"rating": [1, 2, 3] * 3 + [1, np.nan, 2], "age": np.append(np.linspace(30, 70, 11), np.nan)}
    imputer = AutoImputer()
    filled = imputer.fit_transform(table.assign(**others))
    description = imputer._fit.description
    assert (
        description.curved.tolist()
        == description.scale.are("log").tolist()
        == [True] * table.shape[1] + [False] * 2
    )
    assert 0.1 < imputer.summary_["mechanism"]["curve"]["softness"] < 1
    assert (filled.repeated[8:] < 7e6).all() and 1 <= filled.rating[10] <= 3 and 30 < filled.age[11] < 70
