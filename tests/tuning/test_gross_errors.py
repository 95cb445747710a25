import numpy as np
import pytest

from misspa_dask import AutoImputer, MisspaWarning


def related(rows, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(rows, 1)) + 0.3 * rng.normal(size=(rows, 3))
    return truth, rng.random(truth.shape) < 0.15


@pytest.mark.parametrize(("rows", "wrong", "size"), [(290, 8, 12.0), (290, 1, 1e9), (12_000, 1, 1e6)])
def test_gross_errors_cost_the_other_cells_nothing_and_are_kept(rows, wrong, size):
    truth, gaps = related(rows)
    data = np.where(gaps, np.nan, truth)
    data[200 : 200 + wrong, 0], gaps[200 : 200 + wrong, 0] = size * (-1) ** np.arange(wrong), False
    with pytest.warns(MisspaWarning, match="far outside all the others"):
        filled = AutoImputer().fit_transform(data)
    np.testing.assert_array_equal(filled[~gaps], data[~gaps])
    # Given both other cells, the error is 0.37 at best; given one, 0.42.
    assert np.sqrt(np.mean((filled - truth)[gaps & ~gaps.all(axis=1)[:, None]] ** 2)) < 0.44


def test_neither_a_long_tail_nor_values_that_their_rows_bear_out_are_errors():
    truth, gaps = related(290)
    truth[:, 0] = np.exp(1.5 * truth[:, 0])
    truth[:3, 1:] += 20
    gaps[:3] = False
    fitted = AutoImputer(scale="linear").fit(np.where(gaps, np.nan, truth))
    assert fitted._fit.features.fences is None
