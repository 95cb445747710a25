"""Our price over that of filling with the means in plain Dask, from Zarr to Zarr on two workers of 1 GiB.

    python benchmarks/mean_filling.py [random batches patterns workers] [--size SHARE] [--repeats N]

Each time is the median of whole processes, the start of the workers included, run in turn with the other
side's. `--size` shrinks the number of rows. At full size it needs 12 GB of disk.
"""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
import zarr
from measuring import Targets, run, timed
from scale import MISSPA, errors, simulated

from misspa_dask import MissPA, impute, start_cluster
from misspa_dask._evaluation import simulation

WORKERS = ["--workers=2", "--overwrite", "--quiet"]
BY_MEANS = """
import sys
import dask.array as da, zarr
from distributed import Client
from misspa_dask._cluster.local import local_cluster

with local_cluster(2, sys.argv[3]) as cluster, Client(cluster):
    stored = zarr.open_array(sys.argv[1], mode="r")
    values = da.from_zarr(stored)
    means = da.nanmean(values, axis=0).compute()
    like = {name: getattr(stored, name) for name in ("shape", "dtype", "chunks", "compressors")}
    out = zarr.create_array(sys.argv[2], overwrite=True, **like)
    da.where(da.isnan(values), means, values).store(out, lock=False)
"""
FITTING = """
import sys
import zarr
from misspa_dask import MissPA, start_cluster

with start_cluster(workers=2, memory_limit="1GiB"):
    MissPA().fit(zarr.open_array(sys.argv[1], mode="r"))
"""


class Setting(NamedTuple):
    folder: Path
    size: float
    repeats: int
    memory: str = "1GiB"

    def medians(self, commands: dict[str, list[str]]) -> dict[str, float]:
        rounds = [{name: run(words)[0] for name, words in commands.items()} for _ in range(self.repeats)]
        found = {name: float(np.median([seconds[name] for seconds in rounds])) for name in commands}
        print(", ".join(f"{name} {seconds:.1f} s" for name, seconds in found.items()))
        return found

    def by_means(self, store: Path) -> list[str]:
        return [sys.executable, "-c", BY_MEANS, str(store), str(self.folder / "means.zarr"), self.memory]

    def ours(self, store: Path, method: str) -> list[str]:
        return [
            *MISSPA,
            "impute",
            str(store),
            str(self.folder / f"{method}.zarr"),
            f"--method={method}",
            f"--memory-limit={self.memory}",
            *WORKERS,
        ]

    def stored(self, n: int, p: int, rows: Callable[[np.ndarray], np.ndarray]) -> Path:
        store = zarr.create_array(
            self.folder / "in.zarr", shape=(n, p), chunks=(10_000, p), dtype="f4", overwrite=True
        )
        for start in range(0, n, 10_000):
            store[start : start + 10_000] = rows(np.arange(start, min(start + 10_000, n)))
        return self.folder / "in.zarr"


def random(targets: Targets, setting: Setting) -> None:
    with simulated(setting.folder, int(4_000_000 * setting.size), 200, 0.1) as store:
        methods = {method: setting.ours(store, method) for method in ("auto", "misspa")}
        seconds = setting.medians({"means": setting.by_means(store), **methods})
        ours, best = errors(store, setting.folder / "auto.zarr")
    targets.check("the default over the means", seconds["auto"] / seconds["means"], most=2)
    targets.check("its NRMSE over the true covariance's", ours / best, most=1.003)
    targets.check("MissPA over the means", seconds["misspa"] / seconds["means"], most=3)


def batches(targets: Targets, setting: Setting) -> None:
    """Eight batches in a row, each with its own means; one feature is rare."""
    n, p, rare = int(4_000_000 * setting.size), 200, 100
    shifts = np.random.default_rng(0).normal(size=(8, p))

    def truth(rows: np.ndarray) -> np.ndarray:
        return simulation.truth(4, p, 0, rows, range(p)) + shifts[rows * 8 // n]

    def with_gaps(rows: np.ndarray) -> np.ndarray:
        gaps = simulation.gaps(0.1, 0, rows, range(p))
        gaps[:, rare] = simulation.gaps(0.999, 1, rows, range(1))[:, 0]
        return np.where(gaps, np.nan, truth(rows))

    store, rows, found = setting.stored(n, p, with_gaps), np.arange(0, n, max(n // 40_000, 1)), {}
    gaps = np.isnan(with_gaps(rows))
    for method in "auto", "misspa":
        seconds = run(setting.ours(store, method))[0]
        misses = zarr.open_array(setting.folder / f"{method}.zarr").oindex[rows] - truth(rows)
        found[method] = np.sqrt([np.mean(misses[gaps] ** 2), np.mean(misses[gaps[:, rare], rare] ** 2)])
        print(f"{method}: {seconds:.0f} s, all {found[method][0]:.4f}, rare feature {found[method][1]:.4f}")
    for name, ratio in zip(("all", "the rare feature"), found["auto"] / found["misspa"], strict=True):
        targets.check(f"the default's error over MissPA's, {name}", ratio, most=1.01)


def _in_four_blocks(rows: np.ndarray) -> np.ndarray:
    lacking = np.hstack([simulation.gaps(0.3 * k, k, rows, range(1)) for k in range(4)])
    return np.where(np.repeat(lacking, 30, axis=1), np.nan, simulation.truth(4, 120, 0, rows, range(120)))


def _by_textbook_em(values: np.ndarray) -> np.ndarray:
    """The covariance, from each pattern's Gram matrix with a column of ones."""
    p, (masks, which) = values.shape[1], np.unique(np.isnan(values), axis=0, return_inverse=True)
    seen = [np.append(~mask, True) for mask in masks]
    rows = (np.column_stack([values, np.ones(len(values))])[which == k][:, o] for k, o in enumerate(seen))
    grams, moments = [x.T @ x for x in rows], np.eye(p + 1)
    while True:
        total = np.zeros_like(moments)
        for o, gram in zip(seen, grams, strict=True):
            betas = np.linalg.solve(moments[np.ix_(o, o)], moments[o])
            total += betas.T @ gram @ betas + gram[-1, -1] * (moments - moments[:, o] @ betas)
        if np.abs(total / len(values) - moments).max() < 1e-11:
            return moments[:p, :p] - np.outer(moments[p, :p], moments[p, :p])
        moments = total / len(values)


def patterns(targets: Targets, setting: Setting) -> None:
    values, reads = _in_four_blocks(np.arange(200_000)), []
    lazy = da.from_array(values, (10_000, -1))
    lazy = lazy.map_blocks(lambda block: reads.append(len(block)) or block, meta=np.empty((0, 0)))
    fitted = MissPA(tol=1e-9, max_iter=1000).fit(lazy)
    targets.check("reads of the data", sum(reads) / len(values), most=3)
    targets.check(
        "distance from textbook EM", np.abs(fitted.covariance_ - _by_textbook_em(values)).max(), most=1e-6
    )
    store = setting.stored(int(10_000_000 * setting.size), 120, _in_four_blocks)
    fitting = [sys.executable, "-c", FITTING, str(store)]
    seconds = setting.medians(
        {"means": setting.by_means(store), "fit": fitting, "fit and fill": setting.ours(store, "misspa")}
    )
    targets.check("MissPA.fit over the means", seconds["fit"] / seconds["means"], most=2.5)


def workers(targets: Targets, setting: Setting) -> None:
    seconds = {}
    with simulated(setting.folder, 200, 50_000, 0.02) as store:
        for count in 1, 2:
            with start_cluster(workers=count, memory_limit="2GiB"):
                values = zarr.open_array(store, mode="r")
                impute(values[:, :1200], panels=np.arange(1200) // 600)
                seconds[count] = timed(lambda: impute(values).sum().compute(), setting.repeats)[0]  # noqa: B023
    print(f"200 x 50,000: one worker {seconds[1]:.1f} s, two {seconds[2]:.1f} s")
    targets.check("speed of two workers over one", seconds[1] / seconds[2], least=1.7)


CASES = {"random": random, "batches": batches, "patterns": patterns, "workers": workers}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--size", type=float, default=1.0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="where the stores are made (default: the temporary folder)")
    args, targets = parser.parse_args(), Targets()
    for case in args.cases:
        folder = Path(tempfile.mkdtemp(dir=args.folder))
        try:
            CASES[case](targets, Setting(folder, args.size, args.repeats))
        finally:
            shutil.rmtree(folder)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
