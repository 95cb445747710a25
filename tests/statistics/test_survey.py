"""Each feature's moments, merged over blocks."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import skew

from misspa_dask._statistics.survey import FeatureSummary, RowList, Survey
from tests.support.kernels import both_ways, seeds


@both_ways
@given(st.integers(1, 39), seeds)
def test_merged_moments_keep_their_precision_far_from_zero(cut, seed):
    random = np.random.default_rng(seed)
    small = np.where(random.random((40, 3)) < 0.2, np.nan, random.exponential(size=(40, 3)))
    parts, none = np.split(small + 1e9, [cut]), np.zeros(3, int)
    first, second = (FeatureSummary.of(x, x, none > 0, 0, none)[0] for x in parts)
    tally = first + second
    survey = Survey.of(40, tally, RowList(0, []), RowList(0, []))
    np.testing.assert_allclose(survey.sd, np.nanstd(small, axis=0), rtol=1e-5)
    np.testing.assert_allclose(survey.skewness, skew(small, nan_policy="omit"), atol=1e-4)
