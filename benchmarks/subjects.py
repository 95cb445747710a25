"""The price of --subjects and --time, Zarr to Zarr through the command, on two workers of 1 GiB.

    python benchmarks/subjects.py [sorted shuffled series resume] [--rows N] [--folder DIR]

The data are 40 Gaussian features in float32: a subject's level, an autoregression and noise, each with five
shared factors. A subject has ten irregular visits. 10% of the cells and 3% of the visits are missing.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from measuring import Targets, run
from scipy.signal import lfilter

MISSPA = [sys.executable, "-m", "misspa_dask", "impute"]
WORKERS = ["--workers=2", "--memory-limit=1GiB", "--sample-dim=sample"]
KEYS = ["--subjects=subject", "--time=day"]
FEATURES, VISITS, CHUNK, SCORED = 40, 10, 50_000, 20_000


def simulate(store: Path, rows: int, visits: int, shuffled: bool = False) -> np.ndarray:
    """Write the store, and return the truth of its first rows."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(3, 5, FEATURES)).astype(np.float32) / 3

    def part(kind: int, n: int) -> np.ndarray:
        factors, own = (rng.standard_normal((n, width), np.float32) for width in (5, FEATURES))
        return (factors @ loadings[kind] + 0.6 * own).reshape(rows // visits, -1, FEATURES)

    wandering = lfilter(np.float32([0.6]), np.float32([1, -0.8]), part(1, rows), axis=1)
    values = (part(0, rows // visits) + wandering + 0.5 * part(2, rows)).reshape(rows, FEATURES)
    subject, visit = np.divmod(np.arange(rows), visits)
    order = rng.permutation(rows) if shuffled else slice(None)
    values, day = values[order], 30.0 * visit + rng.integers(10, size=rows)
    truth = values[:SCORED].copy()
    values[(rng.random(values.shape, np.float32) < 0.1) | (rng.random((rows, 1)) < 0.03)] = np.nan
    coords = {"subject": ("sample", subject[order]), "day": ("sample", day[order])}
    data = xr.Dataset({"x": (("sample", "feature"), values)}, coords)
    data.chunk(sample=CHUNK).to_zarr(store, mode="w", consolidated=False)
    return truth


def first_rows(store: Path) -> np.ndarray:
    return xr.open_zarr(store, consolidated=False)["x"][:SCORED].to_numpy()


def impute(targets: Targets, store: Path, truth: np.ndarray, *flags: str) -> tuple[float, float]:
    """The seconds and the RMSE."""
    output, started = store.with_name("filled.zarr"), set[int]()

    def count_workers(family: list[psutil.Process]) -> None:
        """A restarted worker is a new process."""
        started.update(member.pid for member in family if "--multiprocessing-fork" in member.cmdline())

    seconds, peak, _ = run([*MISSPA, str(store), str(output), *WORKERS, *flags], count_workers)
    given, filled = first_rows(store), first_rows(output)
    gaps = np.isnan(given)
    if not np.array_equal(given[~gaps], filled[~gaps]):
        raise AssertionError("observed values have changed")
    shutil.rmtree(output)
    error = float(np.sqrt(np.mean((filled - truth)[gaps] ** 2)))
    print(f"{store.stem} {' '.join(flags)}: {seconds:.1f} s, {peak / 2**30:.2f} GiB, RMSE {error:.4f}")
    targets.check("workers started", len(started), least=2, most=2)
    return seconds, error


def beside_plain(targets: Targets, store: Path, truth: np.ndarray, keys: list[str], most: float) -> float:
    plain, related = impute(targets, store, truth), impute(targets, store, truth, *keys)
    targets.check("time over that without them", related[0] / plain[0], most=most)
    targets.check("RMSE over that without them", related[1] / plain[1], most=1)
    return related[0]


def in_order(targets: Targets, store: Path, rows: int) -> None:
    seconds = beside_plain(targets, store, simulate(store, rows, VISITS), KEYS, 2.5)
    quarter = impute(targets, store, simulate(store, rows // 4, VISITS), *KEYS)[0]
    targets.check("time over a quarter's", seconds / quarter, most=4.4)


def shuffled(targets: Targets, store: Path, rows: int) -> None:
    beside_plain(targets, store, simulate(store, rows, VISITS, True), KEYS, 4)


def series(targets: Targets, store: Path, rows: int) -> None:
    beside_plain(targets, store, simulate(store, rows, rows), KEYS[1:], np.inf)


def resume(targets: Targets, store: Path, rows: int) -> None:
    """Kill the job and its workers once it has written some of its output, and let it go on."""
    simulate(store, rows, VISITS, True)
    whole, resumed = (store.with_name(f"{name}.zarr") for name in ("whole", "resumed"))
    run([*MISSPA, str(store), str(whole), *WORKERS, *KEYS])
    command = [*MISSPA, str(store), str(resumed), *WORKERS, *KEYS]
    job = psutil.Popen(command, stderr=subprocess.DEVNULL)
    while job.poll() is None and not any(store.parent.glob("*resumed*/**/x/c/*/*")):
        time.sleep(0.05)
    targets.check("killed before the end", job.poll() is None, least=1)
    for process in [*job.children(recursive=True), job]:
        process.kill()
    job.wait()
    print(f"resumed in {run([*command, '--resume'])[0]:.1f} s")
    one, other = (xr.open_zarr(path, consolidated=False)["x"] for path in (whole, resumed))
    targets.check(
        "largest difference from an unbroken job", float(abs(one - other).max(skipna=False)), most=0
    )
    for path in whole, resumed:
        shutil.rmtree(path)


CASES = {"sorted": in_order, "shuffled": shuffled, "series": series, "resume": resume}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--rows", type=int, default=2_000_000, help="a multiple of 40")
    parser.add_argument("--folder", help="where the stores are made (default: the temporary folder)")
    args, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        # Kernels are compiled once, outside the times.
        store = Path(folder) / "warm-up.zarr"
        impute(Targets(), store, simulate(store, 2 * CHUNK, VISITS), *KEYS)
        for case in args.cases:
            CASES[case](targets, Path(folder) / f"{case}.zarr", args.rows)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
