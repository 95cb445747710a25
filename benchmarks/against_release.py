"""This code beside a checkout of an earlier release, from Zarr to Zarr on model 4.

    python benchmarks/against_release.py CHECKOUT [CASE ...] [--repeats N]

A case is SAMPLESxFEATURES,MISSING,METHOD,WORKERS,MEMORY,MOST, where MOST is the greatest ratio of the times
that passes. No workers means one thread in the command's own process.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import Targets, run
from scale import GIB, MISSPA, errors, simulated

CASES = (
    "1000000x200,0.1,misspa,2,1GiB,1.15",
    "1000000x200,0.1,lasso,2,1GiB,1.15",
    "1000000x200,0.1,auto,2,1GiB,1.15",
    "200x50000,0.02,auto,2,2GiB,1.15",
    "200x500000,0.02,auto,2,2GiB,1.15",
    "1000x680000,0.02,auto,2,2GiB,1.15",
    "50000x10000,0.05,auto,2,2GiB,1.15",
    "5000x4000,0.05,auto,0,,0.333",
)


def _command(checkout: Path, store: Path, output: Path, flags: list[str]) -> list[str]:
    environment = ["env", f"--chdir={checkout}", f"PYTHONPATH={checkout}", "OMP_NUM_THREADS=1"]
    return [*environment, *MISSPA, "impute", str(store), str(output), "--overwrite", "--quiet", *flags]


def compare(targets: Targets, checkouts: dict[str, Path], folder: Path, case: str, repeats: int) -> None:
    shape, missing, method, workers, memory, most = case.split(",")
    (n, p), flags = map(int, shape.split("x")), [f"--method={method}"]
    flags += [f"--workers={workers}", f"--memory-limit={memory}"] if int(workers) else []
    runs: dict[str, list[tuple[float, int]]] = {name: [] for name in checkouts}
    seconds, error = {}, {}
    with simulated(folder, n, p, float(missing)) as store:
        for _ in range(repeats):
            for name, checkout in checkouts.items():
                runs[name].append(run(_command(checkout, store, folder / f"{name}.zarr", flags))[:2])
        for name in checkouts:
            seconds[name], peak = np.median(runs[name], axis=0)
            error[name] = errors(store, folder / f"{name}.zarr")[0]
            print(f"{case}, {name}: {seconds[name]:.1f} s, {peak / GIB:.2f} GiB, NRMSE {error[name]:.4f}")
    targets.check("time over the release's", seconds["ours"] / seconds["release"], most=float(most))
    targets.check("NRMSE beyond the release's", error["ours"] - error["release"], most=0.003)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="CASE")
    parser.add_argument("--repeats", type=int, default=3)
    args, targets = parser.parse_args(), Targets()
    checkouts = {"release": args.checkout.resolve(), "ours": Path(__file__).resolve().parents[1]}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # Small jobs first, so that neither side is timed while it compiles.
        for n, p, method in (30, 600, "auto"), (20_000, 60, "auto"), (20_000, 60, "lasso"):
            with simulated(folder, n, p, 0.1) as store:
                for checkout in checkouts.values():
                    run(_command(checkout, store, folder / "small.zarr", [f"--method={method}"]))
        for case in args.cases:
            compare(targets, checkouts, folder, case, args.repeats)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
