"""Run a quick subset of the tests on the lowest versions, those of a plain install, and the newest.

    make versions [ARGS="--only lowest tests/data"]

The lowest run with the oldest Python that the package supports, and the newest with the newest that is
installed. Each bound is pinned exactly, so one that cannot be installed beside the others fails too.

The plain run has what `pip install` gives with the oldest Python, and nothing may hold that back. So it goes
without anndata and S3, whose packages ask for an older pandas or an older dateutil than it has.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXTRAS = ("anndata", "hpc", "http", "report", "s3")
NOT_IN_PLAIN = ("anndata", "moto", "s3fs")
TOOLS = ("hypothesis", "moto[server]", "netCDF4", "pytest", "pytest-timeout", "XlsxWriter")
QUICK = (
    "tests/cluster/test_batch_request.py",
    "tests/data/containers/test_anndata.py",
    "tests/data/containers/test_pandas.py",
    "tests/data/containers/test_xarray.py",
    "tests/data/formats/test_annotations.py",
    "tests/data/formats/test_netcdf_contracts.py",
    "tests/data/formats/test_npy.py",
    "tests/data/formats/test_parquet.py",
    "tests/data/formats/test_parquet_contracts.py",
    "tests/data/formats/test_remote.py",
    "tests/data/formats/test_workbook_contracts.py",
    "tests/data/formats/test_workbooks.py",
    "tests/data/formats/test_zarr.py",
    "tests/data/genotypes/test_datasets.py",
    "tests/data/levels/test_labels.py",
    "tests/data/levels/test_series.py",
    "tests/data/levels/test_stored_levels.py",
    "tests/data/tables/test_long_tables.py",
    "tests/end_to_end/test_private_names.py",
    "tests/estimators/test_sklearn.py",
    "tests/kernels/test_blas.py",
    "tests/kernels/test_caching.py",
    "tests/kinds/test_known_limits.py",
    "tests/models/test_boosting.py",
    "tests/models/test_trees.py",
    "tests/storage/test_slow_copies.py",
    "tests/workflow/test_levels_fitted.py",
    "tests/workflow/test_workflow.py",
)


def pythons() -> dict[tuple[int, ...], Path]:
    """The interpreters on the path and those of pyenv, by version."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/3.*/bin")]
    found = {}
    for path in (path for folder in folders for path in folder.glob("python3.*")):
        if re.fullmatch(r"python3\.\d+", path.name):
            answer = subprocess.run([path, "--version"], capture_output=True, text=True).stdout
            if version := re.fullmatch(r"Python (\d+)\.(\d+)\.(\d+)\s*", answer):
                found[tuple(map(int, version.groups()))] = path
    return found


def pinned(requirement: str) -> str:
    """`zarr>=3.1.3,<4` becomes `zarr==3.1.3`."""
    if ">=" not in requirement.partition(";")[0]:
        sys.exit(f"{requirement} has no lower bound. Give it one in pyproject.toml.")
    return re.sub(r">=([\w.]+)[^;]*", r"==\1", requirement, count=1)


def passes(name: str, python: Path, requirements: list[str], tests: list[str]) -> bool:
    print(f"The {name} versions, with {python.name}", flush=True)
    folder, uv = ROOT / f".venv-{name}", [sys.executable, "-m", "uv", "--quiet"]
    shutil.rmtree(folder, ignore_errors=True)
    own = folder / "bin" / "python"
    requirements = [*requirements, *TOOLS]
    steps: list[list[str | Path]] = [[*uv, "venv", "--python", python, folder]]
    if name == "plain":
        pins = folder / "plain.txt"
        steps.append([*uv, "pip", "compile", "--python", own, "-o", pins, "pyproject.toml"])
        requirements = [line for line in requirements if not line.startswith(NOT_IN_PLAIN)]
        requirements += ["--constraint", str(pins)]
        tests = [test for test in tests if not test.endswith("test_anndata.py")]
    steps += [
        [*uv, "pip", "install", "--python", own, "--editable", ROOT, *requirements],
        [own, "-m", "pytest", "--quiet", *tests],
    ]
    # Each version of Numba would otherwise replace the compiled kernels of the others.
    settings = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "kernels")}
    return all(subprocess.run(step, cwd=ROOT, env=settings).returncode == 0 for step in steps)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--only", choices=("lowest", "plain", "newest"))
    args, tests = parser.parse_known_args()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    requirements = [*project["dependencies"], *(line for extra in EXTRAS for line in extras[extra])]
    least = tuple(map(int, project["requires-python"].removeprefix(">=").split(".")))
    supported = [path for version, path in sorted(pythons().items()) if version >= least]
    runs = {
        "lowest": (supported[0], list(map(pinned, requirements))),
        "plain": (supported[0], requirements),
        "newest": (supported[-1], requirements),
    }
    failed = [
        name
        for name, run in runs.items()
        if args.only in (None, name) and not passes(name, *run, tests or [*QUICK])
    ]
    if failed:
        print(f"Failed on the {' and the '.join(failed)} versions.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
