import dask.array as da
import numpy as np
import pytest
from scipy.special import ndtr

import misspa_dask
from misspa_dask import AutoImputer, MisspaError, MissPALasso, evaluate
from misspa_dask._detection.curve import Curve, Laws
from misspa_dask._report.detection import curve_check
from tests.support.intensities import by_curve, by_limits, by_slope, intensities, rmse

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")


@pytest.fixture(scope="module", params=[(700, 24), (50, 160)], ids=["tall", "wide"])
def fitted(request):
    """The fit has not seen the last ten rows."""
    truth, values = by_curve(intensities(*request.param))
    kept = (~np.isnan(values[:-10])).mean(axis=0) > 0.2
    truth, values = truth[:, kept], values[:, kept]
    return truth, values, AutoImputer().fit(values[:-10])


def test_the_curve_is_recovered(fitted):
    curve = fitted[2].summary_["mechanism"]["curve"]
    assert curve["threshold"] == pytest.approx(20, abs=0.25)
    assert curve["softness"] == pytest.approx(0.5, abs=0.2)
    assert curve["loss"] == pytest.approx(0.03, abs=0.015)
    check = curve_check(fitted[2]._fit)
    assert np.abs(np.interp(check.observed[0], *check.fitted) - check.observed[1]).mean() < 0.05


def test_fills_are_unbiased_and_their_intervals_cover(fitted):
    truth, values, imputer = fitted
    truth, values = truth[:-10], values[:-10]
    errors = (imputer.transform(values) - truth)[np.isnan(values)]
    assert abs(errors.mean()) < 0.08
    assert 0.85 < np.mean(np.abs(errors) < 1.645 * imputer.standard_error(values)[np.isnan(values)]) < 0.95


def test_a_saved_model_fills_new_rows_low(fitted, tmp_path):
    truth, values, imputer = fitted
    imputer.save(tmp_path / "model")
    filled = misspa_dask.load(tmp_path / "model").transform(values[-10:])
    assert np.array_equal(filled, imputer.transform(values[-10:]))
    low = np.isnan(values[-10:]) & (np.nanmean(values, axis=0) < 21)
    assert abs(np.mean((filled - truth[-10:])[low])) < 0.17


@pytest.mark.parametrize("shape", [(400, 12), (24, 200)])
def test_hard_limits_are_found_in_any_units_and_any_chunks(shape):
    units = 10.0 ** np.random.default_rng(0).uniform(-2, 2, shape[1])
    truth = intensities(*shape) - 22
    values, limits = by_limits(truth)
    imputer = AutoImputer()
    filled = imputer.fit_transform(values * units) / units
    assert rmse(filled, truth, values) < 0.8 * rmse(np.fmax(values, limits), truth, values)
    lazy = AutoImputer().fit_transform(da.from_array(values * units, (shape[0] // 3, 7)))
    assert np.allclose(lazy.compute() / units, filled, atol=1e-3)
    drawn = imputer.draw(values * units, 1)[0] / units
    assert np.mean((drawn > np.nanmin(values, axis=0))[np.isnan(values)]) < 0.1


def test_the_lasso_takes_the_mechanism():
    truth = intensities(400, 12)
    values = by_limits(truth)[0]
    errors = [
        rmse(MissPALasso(0.02, mechanism=mechanism).fit_transform(values), truth, values)
        for mechanism in ("random", "censored")
    ]
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize(("switched", "grouped"), [(1, False), (12, False), (1, True)])
def test_a_feature_that_one_group_lacks_is_low_there_and_lone_gaps_are_not(switched, grouped):
    truth, groups = intensities(12, 250), np.repeat([0, 1], 6)
    truth[:, :switched] += np.where(groups, 16, 25)[:, None] - truth[:, :switched].mean(axis=0)
    truth, values = by_curve(truth)
    values = np.column_stack([values, np.full(12, np.nan)])
    filled = AutoImputer().fit_transform(values, groups=groups if grouped else None)
    assert filled[6:, :switched].max() < 21
    assert np.isnan(filled[:, -1]).all()
    lone = np.isnan(values[:, :-1]) & (truth > 23)
    # One feature alone cannot show which samples form a group.
    lone[:, 0] &= switched > 1 or grouped
    assert lone.sum() > 10 and np.abs(filled[:, :-1] - truth)[lone].max() < 2.5


@pytest.mark.parametrize("grouped", [False, True])
def test_on_tall_data_too_a_feature_that_one_group_lacks_is_low_there_alone(grouped):
    truth, groups = intensities(240, 40), np.repeat([0, 1], 120)
    truth[:, 0] += np.where(groups, 16, 25) - truth[:, 0].mean()
    truth[:, 1:12] += groups[:, None]
    truth, values = by_curve(truth)
    filled = AutoImputer().fit_transform(values, groups=groups if grouped else None)
    assert filled[120:, 0].max() < 21
    lone = np.isnan(values[:120, 0])
    assert lone.any() and np.median(np.abs(filled - truth)[:120, 0][lone]) < 1.5


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize(("share", "raw"), [(0, False), (0.04, True)])
def test_with_few_gaps_a_high_feature_that_a_condition_lacks_is_low_and_a_faint_one_stays(
    share, raw, grouped
):
    random, groups = np.random.default_rng(0), np.repeat([0, 1], 3)
    truth = random.normal(24, 2, 400) + random.normal(0, 0.3, (6, 400))
    values = np.where(random.random(truth.shape) < ndtr((20.2 - truth) / 0.8) * (share > 0), np.nan, truth)
    values[:3, :6], values[3:, :6] = truth[:3, :6] - truth[:, :6].mean(axis=0) + 27, np.nan
    if share:
        values[:, 6] = 20.4, 20.1, 20.5, np.nan, np.nan, np.nan
    given, options = 2**values if raw else values, {"groups": groups} if grouped else {}
    imputer = AutoImputer().fit(given, **options)
    filled, errors = imputer.transform(given, **options), imputer.standard_error(given, **options)
    filled, errors = (np.log2(filled), errors / filled / np.log(2)) if raw else (filled, errors)
    assert filled[3:, :6].max() < 20.2 and errors[3:, :6].min() > 0.9
    if share:
        assert np.abs(filled[3:, 6] - 20.3).max() < 0.8 and errors[3:, 6].min() > 0.35


def test_a_group_that_lacks_many_features_of_any_level_has_not_measured_them():
    values = by_curve(intensities(8, 200))[1]
    values[4:, :80] = np.nan
    assert np.isnan(AutoImputer().fit_transform(values, groups=np.repeat([0, 1], 4))[4:, :80]).all()


def test_a_large_ridge_does_not_pass_for_a_hard_limit():
    random = np.random.default_rng(1)
    truth = random.normal(22, 2, 30) + random.normal(0, 0.3, (150, 30))
    curve = AutoImputer().fit(by_curve(truth, softness=1.0)[1]).summary_["mechanism"]["curve"]
    assert curve["softness"] == pytest.approx(1, abs=0.2) and curve["spread"] < 0.3


def test_a_flat_curve_is_named():
    values = by_slope(intensities(400, 40), 0.06, 0.4)[1]
    warnings = AutoImputer(mechanism="censored").fit(values).summary_["warnings"]
    assert any("curve is flat" in text for text in warnings)


def test_a_curve_that_gives_no_numbers_is_refused():
    y, parts = np.array([[0.0, np.nan, 1.0]]), np.ones((1, 3, 1, 3))
    laws = Laws(y, parts, np.zeros((1, 1)), np.empty((0, 0, 0)), np.ones(1, bool))
    with pytest.raises(MisspaError, match="--mechanism random"):
        Curve(True, threshold=np.nan).tilt(laws)


def test_raw_intensities_are_modelled_on_their_logarithms():
    values = by_curve(intensities(8, 150))[1]
    imputer = AutoImputer()
    filled = imputer.fit_transform(2**values)
    assert imputer.summary_["scale"] == {"name": "log", "chosen": True, "features": values.shape[1]}
    assert np.abs(np.log2(filled) - AutoImputer().fit_transform(values))[np.isnan(values)].mean() < 0.05


def test_evaluate_hides_low_values_and_has_the_low_fills():
    truth = intensities(20, 80)
    methods = ["auto", "mean", "minimum", "halfminimum", "downshift"]
    found = evaluate(truth, methods, hide=0.2, hide_by="intensity")
    assert found.scores.index[0] == "auto"
    assert found.scores.nrmse["minimum"] < found.scores.nrmse["mean"]
    assert 0.12 * truth.size < found.hidden < 0.22 * truth.size
    raw, logged = (
        evaluate(2**truth, methods[2:], hide_by="intensity", scale=scale) for scale in (None, "log")
    )
    assert raw.scores.settings["downshift"] == "on logarithms"
    same = evaluate(truth, methods[2:], hide_by="intensity")
    assert np.allclose(logged.scores.nrmse, same.scores.nrmse)


@pytest.mark.parametrize("seed", range(12))
def test_small_and_awkward_matrices_are_filled_under_a_curve_or_a_limit(seed):
    random = np.random.default_rng(seed)
    n, p = random.choice([2, 3, 5, 12, 30]), random.choice([1, 2, 6, 20])
    values = random.normal(size=(n, p)) * 10.0 ** random.uniform(-3, 3, p)
    values = np.exp(values / np.abs(values).max(axis=0)) if seed % 3 == 0 else values
    values[:, -1] = values[0, -1] if seed % 4 == 0 else values[:, -1]
    values[1:][random.random((n - 1, p)) < random.uniform(0.1, 0.7)] = np.nan
    limits = np.nanmin(values, axis=0) if seed % 2 else None
    imputer = AutoImputer(mechanism="censored", lower_limit=limits)
    filled, seen = imputer.fit_transform(values), ~np.isnan(values)
    assert np.isfinite(filled).all() and np.array_equal(filled[seen], values[seen])
    assert limits is None or (filled < limits)[~seen].all()
    spread = np.nanmax(values, axis=0) - np.nanmin(values, axis=0)
    assert (np.nanmin(values, axis=0) - filled <= 20 * spread + 1e-9 * np.abs(filled)).all()
