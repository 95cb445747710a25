from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from misspa_dask._statistics.diagnostics import diagnose

LOW, SKEW = "Missingness follows low intensity", "skewed to the right"


def findings(values, **options):
    frame = pd.DataFrame(values)
    statistics = {
        "count": frame.count(),
        "mean": frame.mean(),
        "sd": frame.std(),
        "minimum": frame.min(),
        "maximum": frame.max(),
        "skewness": frame.skew(),
    }
    survey = SimpleNamespace(rows=len(frame), **{name: part.to_numpy() for name, part in statistics.items()})
    return " ".join(diagnose(survey, **options))


def log_intensities(rng, n=40, p=300):
    return rng.normal(20, 2, p) + rng.normal(0, 0.8, (n, p))


@pytest.mark.parametrize("scale", [np.exp, np.asarray])
def test_a_detection_limit_is_noticed_on_either_scale(scale):
    values = log_intensities(np.random.default_rng(0))
    assert LOW in findings(scale(np.where(values < 18, np.nan, values)))


@pytest.mark.parametrize("p", [3, 12, 300])
def test_gaps_at_random_raise_nothing_however_uneven(p):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        values = log_intensities(rng, p=p)
        values[rng.random(values.shape) < rng.uniform(0, 0.8, p)] = np.nan
        assert findings(values) == ""
        assert LOW not in findings(np.exp(values))


def test_gaps_that_depend_on_an_observed_feature_raise_nothing():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(500, 1)) + 0.5 * rng.normal(size=(500, 60))
    values[:, 1:][values[:, :1] > np.linspace(0, 2, 59)] = np.nan
    assert findings(values) == ""


def test_raw_intensities_get_the_advice_until_it_is_followed():
    values = np.exp(log_intensities(np.random.default_rng(0)))
    assert SKEW in findings(values)
    assert findings(values, rescaled=True) == findings(np.log(values)) == ""
    values[0, :2] = 0
    assert "in 2 of the features" in findings(values)


def test_skew_that_a_logarithm_cannot_mend_raises_nothing():
    rng = np.random.default_rng(0)
    skewed = rng.exponential(size=(200, 30))
    for values in (skewed - 1, skewed + 100, rng.beta(1, 8, (200, 30)), rng.binomial(2, 0.1, (200, 30))):
        assert findings(values) == ""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [np.full((9, 9), np.nan), np.ones((9, 9)), np.ones((1, 1))])
def test_degenerate_matrices_raise_nothing(values):
    assert findings(values) == ""


def test_the_diann_report_gets_both_warnings(shared):
    values = pd.read_csv(shared / "files/diann_report.pg_matrix.tsv", sep="\t").iloc[:, 5:].to_numpy().T
    assert LOW in findings(values) and SKEW in findings(values)
    assert LOW in findings(np.log(values)) and SKEW not in findings(np.log(values))


@pytest.mark.parametrize("name", ["yeast", "lymphoma", "cortex", "methylation"])
def test_real_gaps_of_other_origin_raise_nothing(shared, name):
    assert findings(pd.read_csv(shared / f"matrices/{name}.csv.gz", index_col=0).to_numpy()) == ""
