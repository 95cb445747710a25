"""The scripts of examples/, but for the Slurm one, which is among the tests on a real Slurm."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def figures(output):
    return {name: float(value) for name, value in re.findall(r"^(.+): (\d\.\d+)$", output, re.MULTILINE)}


@pytest.fixture
def run(capsys):
    def script(name):
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return figures(capsys.readouterr().out)

    return script


def test_genomic_dataset(run):
    found = run("genomic_dataset.py")
    assert found["Genotypes recovered"] > 0.97
    assert found["Their mean probability"] == pytest.approx(found["Genotypes recovered"], abs=0.01)


def test_anndata(run):
    assert 0.85 < run("anndata_layers.py")["Within two standard errors"] < 1


def test_sklearn_pipeline(run):
    scores = run("sklearn_pipeline.py")
    assert scores["R² with the best"] > scores["R² with the mean"]


def test_larger_than_memory(tmp_path):
    command = [sys.executable, EXAMPLES / "larger_than_memory.py", tmp_path, "22000"]
    errors = figures(subprocess.check_output(command, text=True))
    assert errors["Error against the truth"] < 0.3
    assert errors["Error on held-out cells"] == pytest.approx(errors["Error against the truth"], abs=0.07)
