"""Zarr to Zarr through the command, on workers with little memory. The data are model 4, in float32.

    python benchmarks/scale.py [tall lasso wide methylation both] [--folder DIR]

Memory is the peak of all processes together. The largest case needs 16 GB of disk.
"""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import zarr
from measuring import Targets, by_true_covariance, run

from misspa_dask._evaluation import simulation

MISSPA = [sys.executable, "-m", "misspa_dask"]
GIB = 2**30


class Result(NamedTuple):
    seconds: float
    memory: int
    error: float
    best: float


@contextmanager
def simulated(folder: Path, n: int, p: int, missing: float) -> Iterator[Path]:
    store = folder / f"{n}x{p}.zarr"
    run([*MISSPA, "simulate", str(store), f"--samples={n}", f"--features={p}", f"--missing={missing}"])
    yield store
    shutil.rmtree(store)


def errors(source: Path, output: Path) -> tuple[float, float]:
    """Our NRMSE and that of the true covariance, on 20 regions along the diagonal of the matrix."""
    before, after = zarr.open_array(source), zarr.open_array(output)
    (n, p), found = before.shape, []
    height, width = min(n, 1000), min(p, 200)
    for top, left in zip(
        np.linspace(0, n - height, 20, dtype=int), np.linspace(0, p - width, 20, dtype=int), strict=True
    ):
        region = slice(top, top + height), slice(left, left + width)
        values, filled = np.asarray(before[region]), np.asarray(after[region])
        gaps = np.isnan(values)
        if not np.array_equal(values[~gaps], filled[~gaps]):
            raise AssertionError("observed values have changed")
        truth = simulation.truth(4, p, 0, np.arange(top, top + height), range(left, left + width))
        best = by_true_covariance(values, simulation.covariance(4, width))
        found.append(np.stack([filled[gaps], best[gaps], truth[gaps]]))
    *fills, truth = np.hstack(found)
    ours, best = (float(np.sqrt(np.mean((fill - truth) ** 2) / truth.var())) for fill in fills)
    return ours, best


def impute(targets: Targets, store: Path, method: str, workers: int, memory: str) -> Result:
    output = store.with_name("filled.zarr")
    flags = [f"--method={method}", f"--workers={workers}", f"--memory-limit={memory}"]
    started: set[int] = set()

    def count_workers(family: list[psutil.Process]) -> None:
        """A restarted worker is a new process."""
        started.update(member.pid for member in family if "--multiprocessing-fork" in member.cmdline())

    seconds, peak, log = run([*MISSPA, "impute", str(store), str(output), *flags], count_workers)
    result = Result(seconds, peak, *errors(store, output))
    shutil.rmtree(output)
    print(log, file=sys.stderr)
    print(
        f"{store.stem}, {method}, {workers} x {memory}: {seconds:.1f} s, {peak / GIB:.2f} GiB, "
        f"NRMSE {result.error:.4f} (true covariance {result.best:.4f})"
    )
    if len(started) < workers:
        raise AssertionError("the workers' processes were not found")
    targets.check("workers restarted", len(started) - workers, most=0)
    return result


def tall(targets: Targets, folder: Path) -> None:
    with simulated(folder, 1_000_000, 200, 0.1) as store:
        tenth = impute(targets, store, "misspa", 2, "1GiB")
    with simulated(folder, 10_000_000, 200, 0.1) as store:
        two, one = (impute(targets, store, "misspa", workers, "1GiB") for workers in (2, 1))
    targets.check("GiB", two.memory / GIB, most=3)
    targets.check("NRMSE over the true covariance's", two.error / two.best, most=1.01)
    targets.check("time over a tenth's", two.seconds / tenth.seconds, most=11)
    targets.check("memory over a tenth's", two.memory / tenth.memory, most=1.2)
    targets.check("speed of two workers over one", one.seconds / two.seconds, least=1.7)


def lasso(targets: Targets, folder: Path) -> None:
    with simulated(folder, 1_000_000, 200, 0.1) as store:
        for method in "lasso", "auto":
            result = impute(targets, store, method, 2, "1GiB")
            targets.check("GiB", result.memory / GIB, most=3)
            targets.check("NRMSE over the true covariance's", result.error / result.best, most=1.01)


def _default(targets: Targets, folder: Path, n: int, p: int, missing: float) -> Result:
    with simulated(folder, n, p, missing) as store:
        result = impute(targets, store, "auto", 2, "2GiB")
    targets.check("NRMSE, where mean filling has 1", result.error, most=0.5)
    return result


def wide(targets: Targets, folder: Path) -> None:
    tenth, whole = (_default(targets, folder, 200, p, 0.02) for p in (50_000, 500_000))
    targets.check("time over a tenth's", whole.seconds / tenth.seconds, most=12)
    targets.check("memory over a tenth's", whole.memory / tenth.memory, most=1.5)


CASES = {
    "tall": tall,
    "lasso": lasso,
    "wide": wide,
    "methylation": lambda targets, folder: _default(targets, folder, 1000, 680_000, 0.02),
    "both": lambda targets, folder: _default(targets, folder, 50_000, 10_000, 0.05),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--folder", help="where the stores are made (default: the temporary folder)")
    args, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        for case in args.cases:
            CASES[case](targets, Path(folder))
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
