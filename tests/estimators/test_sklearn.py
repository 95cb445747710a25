import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from misspa_dask import AutoImputer, MissPA, MisspaError, MissPALasso, impute
from tests.support.factors import correlated

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")
IMPUTERS = [MissPA, MissPALasso, AutoImputer]


@pytest.fixture
def frame():
    truth, values = correlated()
    values[:, [1, 4]] = truth[:, [1, 4]]
    return pd.DataFrame(values, columns=list("abcdef"))


@pytest.mark.parametrize("imputer", IMPUTERS)
def test_check_estimator(imputer):
    results = estimator_checks.check_estimator(imputer(), on_fail=None, on_skip=None)
    assert len(results) > 40
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


@pytest.mark.parametrize(
    "check",
    [
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_inplace_ensure_writeable",
    ],
)
@pytest.mark.parametrize("imputer", IMPUTERS)
def test_checks_that_check_estimator_leaves_out(imputer, check):
    getattr(estimator_checks, check)(imputer.__name__, imputer())


@pytest.mark.parametrize(
    ("imputer", "grid"),
    [
        (MissPA, {"misspa__ridge": [0, 100]}),
        (MissPALasso, {"misspalasso__penalty": [0.01, 1]}),
        (AutoImputer, {"autoimputer__max_value": [None, -5]}),
    ],
)
def test_grid_search_finds_the_better_setting(imputer, grid):
    truth, values = correlated(missing=0.2)
    search = GridSearchCV(make_pipeline(imputer(), LinearRegression()), grid, cv=2, error_score="raise")
    search.fit(values, truth[:, 0] - truth[:, 5])
    assert search.best_index_ == 0
    assert search.cv_results_["mean_test_score"][1] < search.best_score_


@pytest.mark.parametrize("form", [pd.DataFrame.copy, np.asarray, scipy.sparse.csr_array])
def test_indicator_is_that_of_simple_imputer(frame, form):
    ours, theirs = (cls(add_indicator=True).fit(form(frame)) for cls in (MissPA, SimpleImputer))
    result = ours.transform(form(frame))
    result = result.toarray() if scipy.sparse.issparse(result) else np.asarray(result)
    assert_array_equal(ours.get_feature_names_out(), theirs.get_feature_names_out())
    assert_array_equal(result[:, 6:], frame[list("acdf")].isna())
    assert_allclose(result[:, :6], impute(frame, "misspa"))


def test_set_output_names_the_columns_of_an_array(gaps, expected):
    filled = MissPA().set_output(transform="pandas").fit_transform(gaps)
    pd.testing.assert_frame_equal(filled, pd.DataFrame(expected, columns=[f"x{i}" for i in range(6)]))


def test_set_output_never_mislabels_reordered_columns(frame):
    frame.insert(2, "site", "north")
    fitted = MissPA(add_indicator=True).set_output(transform="pandas").fit(frame)
    filled = fitted.transform(frame)
    assert list(filled) == [*frame, *(f"missingindicator_{name}" for name in "acdf")]
    pd.testing.assert_frame_equal(fitted.transform(frame.iloc[:, ::-1]), filled)


def test_column_transformer(frame):
    frame["site"] = "north"
    numbers = make_column_selector(dtype_include="number")
    columns = make_column_transformer((MissPA(), numbers), verbose_feature_names_out=False)
    filled = columns.set_output(transform="pandas").fit_transform(frame)
    pd.testing.assert_frame_equal(filled, impute(frame, "misspa").drop(columns="site"))


def test_impute_ignores_the_global_output_setting(gaps):
    with sklearn.config_context(transform_output="pandas"):
        assert isinstance(impute(xr.DataArray(gaps), "misspa"), xr.DataArray)


def test_what_cannot_take_columns_is_refused(gaps):
    with pytest.raises(MisspaError, match="filled_mask"):
        MissPA(add_indicator=True).fit(xr.DataArray(gaps))
    with pytest.raises(MisspaError, match="samples in rows"):
        MissPA(sample_dim=1).set_output(transform="pandas").fit_transform(gaps.T)


def test_a_refit_forgets_the_earlier_input(frame, gaps):
    fitted = MissPA().fit(frame, groups=np.arange(120) % 2).fit(gaps[:, :3])
    assert fitted.n_features_in_ == 3
    assert not hasattr(fitted, "feature_names_in_")
    assert not hasattr(fitted, "estimators_")
