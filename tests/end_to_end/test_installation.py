import os
import re
import shutil
import subprocess
import sys
import sysconfig
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from tests.support.chains import correlated, error

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_installed_command_works_outside_the_checkout(origin, tmp_path):
    if origin == "git" and not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    if origin == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    package = next(tmp_path.glob("*.whl")) if origin == "wheel" else f"git+{ROOT.as_uri()}"
    target = tmp_path / "site"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        target,
        package,
    )

    # -S leaves out the .pth file through which the checkout itself would be found.
    paths = os.pathsep.join([str(target), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    python = partial(run, sys.executable, "-S", cwd=tmp_path, env={**os.environ, "PYTHONPATH": paths})
    if origin == "wheel":
        page = shutil.copy(ROOT / "docs/index.md", tmp_path)
        shown = python(ROOT / "docs/running.py", page)
        assert float(re.findall(r"Held-out error \(NRMSE\): ([\d.]+),", shown)[0]) < 0.4
        assert (tmp_path / "first.png").exists()
    else:
        truth, x = correlated(200, 5)
        np.save(tmp_path / "in.npy", x)
        python(target / "bin" / "misspa", "impute", "in.npy", "out.npy", "--method=misspa")
        assert error(np.load(tmp_path / "out.npy"), truth, x) < 0.6


def test_the_demo_beats_mean_filling():
    shown = run(sys.executable, ROOT / "examples" / "demo.py", "--samples=3000", "--features=12")
    ours, means = map(float, re.findall(r"(\d\.\d{3})$", shown.split("against the truth")[1], re.MULTILINE))
    assert ours < 0.45
    assert means == pytest.approx(1, abs=0.05)
