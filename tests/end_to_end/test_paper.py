from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from benchmarks.paper import free_energy, methods
from benchmarks.paper.__main__ import main
from benchmarks.paper.cases import Case
from misspa_dask import MissPA
from misspa_dask._evaluation.simulation import simulate


@pytest.mark.parametrize("rows", [1, 12])
def test_the_free_energy_regression_solves_its_subgradient_equation(rows):
    rng = np.random.default_rng(0)
    observed, target = rng.normal(size=(rows, 6)), rng.normal(size=(rows, 3))
    weight = np.linalg.inv(np.cov(rng.normal(size=(3, 20))))
    coefficients = free_energy.sparse_regression.py_func(observed, target, weight, 0.3)
    gradient = weight @ (observed @ coefficients.T - target).T @ observed
    active = coefficients != 0
    assert active.any() and not active.all()
    np.testing.assert_allclose(gradient[active], -0.3 * np.sign(coefficients[active]), atol=1e-4)
    assert np.abs(gradient).max() <= 0.3 + 1e-4


def test_the_free_energy_falls_and_without_a_penalty_ends_at_the_maximum_likelihood(monkeypatch):
    monkeypatch.setattr(free_energy, "sparse_regression", free_energy.sparse_regression.py_func)
    values = simulate(4, 40, 3, 0.1, 0)[1]
    _, objective = free_energy.minimise(values, 1.0, 0.1, tol=1e-10)
    assert len(objective) > 3 and (np.diff(objective) < 0).all()
    filled, _ = free_energy.minimise(values, 0.0, tol=1e-12)
    np.testing.assert_allclose(
        filled, MissPA(assume_centered=True, tol=1e-8).fit_transform(values), atol=1e-3
    )


def test_the_protocol_gives_the_error_that_theory_predicts():
    # In model 1 a gap has the variance 1 - 0.81, unless its partner is missing too.
    errors = [methods.score(Case("model 1", 50, 10), "true Σ", Path(), run)["nrmse"] for run in range(30)]
    assert np.mean(errors) == pytest.approx(np.sqrt(0.9 * 0.19 + 0.1), abs=3 * stats.sem(errors))


def test_the_command_keeps_its_runs_and_writes_tables_and_figures(shared, tmp_path, monkeypatch, capsys):
    words = ["--data", shared, "--out", tmp_path, "--parts", "low", "--methods", "KnnImpute", "--runs"]
    for runs in "12":
        monkeypatch.setattr("sys.argv", ["paper", *map(str, words), runs])
        main()
        shown = capsys.readouterr().out
    assert "run 2" in shown and "run 1" not in shown
    assert "| runs | 2 | 0 |" in (tmp_path / "tables.md").read_text("utf-8")
    assert (tmp_path / "paper-real-gaps.png").exists()
