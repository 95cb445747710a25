"""The README's figure: error and time on real matrices, beside the imputers that people use.

    python benchmarks/peers.py DATA [--picture docs/peers.png]

A tenth of each matrix's observed cells is hidden, the same for every method. Times are the processor's, on
one thread, with tuning and with the kernels compiled.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import hide
from matplotlib.figure import Figure
from measuring import MATRICES, Targets, iterative, nrmse, read
from sklearn.impute import KNNImputer, SimpleImputer
from threadpoolctl import threadpool_limits

from misspa_dask import MisspaWarning, impute
from misspa_dask._evaluation.comparators.tuned import COMPARATORS

OURS = "misspa-dask"
_SEED = 1  # With that of `hide`, a comparator would tune on just the cells that are missing.


def nearest_samples(values: np.ndarray) -> np.ndarray:
    """scikit-learn's KNNImputer at its defaults, on standardised features."""
    centre, spread = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    return KNNImputer().fit_transform((values - centre) / spread) * spread + centre


METHODS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    OURS: impute,
    "IterativeImputer": iterative,
    "SoftImpute": lambda values: COMPARATORS["softimpute"].fill(values, _SEED)[0],
    "KnnImpute": lambda values: COMPARATORS["knn"].fill(values, _SEED)[0],
    "KNNImputer": nearest_samples,
    "column means": SimpleImputer().fit_transform,
}


def measure(data: Path) -> pd.DataFrame:
    rows = []
    for matrix in MATRICES:
        truth = read(data, matrix)
        hidden = hide(truth.shape, "10%") & ~np.isnan(truth)
        values = np.where(hidden, np.nan, truth)
        impute(values[:1000, :1000])  # compiles what this kind of matrix needs
        for method, fill in METHODS.items():
            start = time.process_time()
            filled = fill(values)
            rows.append((matrix, method, time.process_time() - start, nrmse(filled, truth, hidden)))
            print("{}, {}: {:.2f} s, NRMSE {:.3f}".format(*rows[-1]), flush=True)
    return pd.DataFrame(rows, columns=["matrix", "method", "seconds", "error"])


def draw(totals: pd.DataFrame, picture: Path) -> None:
    figure = Figure((6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    for method, (seconds, error) in totals.iterrows():
        colour = "tab:red" if method == OURS else "dimgrey"
        axes.scatter(seconds, error, s=60, color=colour)
        # The names of the quicker half stand on the left, where there is room, so that none meets another.
        left = totals["seconds"].min() < seconds < totals["seconds"].median()
        place = {"xytext": (-8 if left else 8, -3), "ha": "right" if left else "left"}
        axes.annotate(method, (seconds, error), textcoords="offset points", color=colour, **place)
    axes.set(xscale="log", xlabel="seconds of one core, for all", ylabel="mean error (NRMSE)")
    axes.set(title=f"{len(MATRICES)} real matrices, with a tenth of their cells hidden")
    axes.set(xlim=(totals["seconds"].min() / 2, totals["seconds"].max() * 12))
    axes.margins(y=0.12)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(picture, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds matrices/*.csv.gz")
    parser.add_argument("--picture", type=Path, default=Path("peers.png"))
    args, targets = parser.parse_args(), Targets()
    warnings.simplefilter("ignore", MisspaWarning)
    with threadpool_limits(1):
        results = measure(args.data)
    totals = results.groupby("method", sort=False).agg({"seconds": "sum", "error": "mean"})
    print(totals.round(3))
    draw(totals, args.picture)
    targets.check(
        "error over the best peer's", totals["error"][OURS] / totals["error"].drop(OURS).min(), most=1
    )
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
