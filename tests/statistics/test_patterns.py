"""Rows grouped by their gaps."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from misspa_dask._statistics.patterns import Patterns
from tests.support import oracles
from tests.support.kernels import both_ways, seeds


@both_ways
@given(st.integers(1, 60), st.integers(1, 5), seeds)
def test_rows_are_grouped_by_pattern(n, p, seed):
    x = np.where(np.random.default_rng(seed).random((n, p)) < 0.4, np.nan, 0.0)
    found = Patterns.of(x)
    groups = [(rows.tolist(), missing.tolist()) for rows, missing in found.members(np.sort(found.first))]
    assert groups == [(rows.tolist(), m.tolist()) for rows, m, _ in oracles.patterns(x)]


def test_small_blocks_share_their_patterns_only_where_rows_and_gaps_agree():
    x = np.zeros((2, 128))
    x[0, 70] = np.nan
    assert Patterns.of(x) is Patterns.centred(x + 1, np.ones(128))[1]
    narrow = Patterns.of(x.reshape(4, 64))  # the same words, in other rows
    assert (narrow.sizes.tolist(), narrow.columns.tolist()) == ([0, 1, 0, 0], [6])
    x[0, 70], x[1, 3] = 0, np.nan
    assert Patterns.of(x).columns.tolist() == [3]
