"""The paper's four simulated models."""

import numpy as np
import pytest

from misspa_dask._evaluation import simulation


@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_simulated_data_have_the_paper_s_covariance(model):
    expected = {
        1: np.kron(np.eye(3), np.full((2, 2), 0.9)),
        2: np.kron(np.diag([0, 1]), 0.9 ** np.abs(np.subtract.outer(range(3), range(3)))),
        3: 0.9 * np.equal.outer([0, 1, 1, 2, 2, 2], [0, 1, 1, 2, 2, 2]),
        4: 0.9 ** np.abs(np.subtract.outer(range(6), range(6))),
    }[model]
    np.fill_diagonal(expected, 1)
    truth, values = simulation.simulate(model, 40_000, 6, 0.1, 0)
    np.testing.assert_allclose(simulation.covariance(model, 6), expected)
    np.testing.assert_allclose(np.cov(truth.T), expected, atol=0.03)
    assert np.isnan(values).mean() == pytest.approx(0.1, abs=0.003)


@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_a_simulated_region_is_part_of_the_whole(model):
    whole = simulation.simulate(model, 9, 1200, 0, 3)[0]
    for columns in range(7, 20), range(590, 700), range(1101, 1200):
        region = simulation.truth(model, 1200, 3, np.arange(4, 8), columns)
        np.testing.assert_allclose(region, whole[4:8, columns], atol=1e-12)
