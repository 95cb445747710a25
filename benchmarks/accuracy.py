"""The default's accuracy: against the true covariance, and against its peers on real matrices.

python benchmarks/accuracy.py simulations
python benchmarks/accuracy.py real --data DIR [--matrices NAME ...] [--gaps 10% 30% 50% blocks]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from measuring import MATRICES, Targets, by_true_covariance, iterative, nrmse, read

from misspa_dask import MisspaWarning, impute
from misspa_dask._evaluation.simulation import covariance, simulate

SIZES = {1: (50, 500), 2: (100, 1000), 3: (55, 496), 4: (100, 500)}
GAPS = ("10%", "30%", "50%", "blocks")


def simulations(targets: Targets, runs: int) -> None:
    for model, sizes in SIZES.items():
        for p in sizes:
            errors = []
            for seed in range(runs):
                truth, values = simulate(model, 50, p, 0.1, seed)
                gaps = np.isnan(values)
                fills = impute(values), by_true_covariance(values, covariance(model, p))
                errors.append(
                    [np.sqrt(np.mean((fill - truth)[gaps] ** 2) / truth[gaps].var()) for fill in fills]
                )
            ours, best = np.mean(errors, axis=0)
            print(f"model {model}, 50 x {p}: {ours:.4f}; true covariance {best:.4f}")
            targets.check("ratio", ours / best, most=1.1)


def hide(shape: tuple[int, ...], gaps: str) -> np.ndarray:
    """`blocks` cuts the matrix into 5 x 5 blocks, and hides one in each band of rows and of columns."""
    random = np.random.default_rng(0)
    if gaps != "blocks":
        return random.random(shape) < float(gaps.rstrip("%")) / 100
    rows, columns = (np.arange(size) * 5 // size for size in shape)
    return random.permutation(5)[rows][:, None] == columns


def real(targets: Targets, data: Path, names: list[str], kinds: list[str]) -> None:
    print("| matrix | gaps | default | IterativeImputer | mean |\n|---|---|--:|--:|--:|")
    for name in names:
        truth = read(data, name)
        for kind in kinds:
            hidden = hide(truth.shape, kind) & ~np.isnan(truth)
            values = np.where(hidden, np.nan, truth)
            fills = impute(values), iterative(values), np.nanmean(values, axis=0)
            ours, *peers = (nrmse(fill, truth, hidden) for fill in fills)
            targets.missed += ours > min(peers)
            verdict = " MISSED" * (ours > min(peers))
            print(f"| {name} | {kind} | {ours:.3f} | {peers[0]:.3f} | {peers[1]:.3f} |{verdict}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=("simulations", "real"))
    parser.add_argument("--data", type=Path, help="the folder that holds matrices/*.csv.gz")
    parser.add_argument("--matrices", nargs="+", default=MATRICES)
    parser.add_argument("--gaps", nargs="+", choices=GAPS, default=GAPS[1:])
    parser.add_argument("--runs", type=int, default=10)
    args = parser.parse_args()
    if args.case == "real" and args.data is None:
        parser.error("real needs --data")
    warnings.simplefilter("ignore", MisspaWarning)
    targets = Targets()
    if args.case == "real":
        real(targets, args.data, args.matrices, args.gaps)
    else:
        simulations(targets, args.runs)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
