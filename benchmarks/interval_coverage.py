"""How often nominal 90% intervals cover hidden cells of the real matrices, and where they are narrow.

A tenth of the observed cells is hidden, again with other seeds until 4,000 have been scored. The
widths are means, in the features' standard deviations, over the third of the features that turned
out to be predicted best and over the third predicted worst. Exits with 1 if a matrix misses 87 to 93%.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import MATRICES, read
from scipy.special import ndtri

from misspa_dask import AutoImputer, MisspaWarning


def hidden_cells(truth: np.ndarray, seed: int) -> pd.DataFrame:
    hidden = ~np.isnan(truth) & (np.random.default_rng(seed).random(truth.shape) < 0.1)
    values = np.where(hidden, np.nan, truth)
    imputer, sd = AutoImputer().fit(values), np.nanstd(truth, axis=0, ddof=1)
    error = np.abs(imputer.transform(values) - truth) / sd
    reach = ndtri(0.95) * imputer.standard_error(values) / sd
    return pd.DataFrame({"feature": np.nonzero(hidden)[1], "error": error[hidden], "reach": reach[hidden]})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds matrices/*.csv.gz")
    parser.add_argument("--matrices", nargs="+", choices=MATRICES, default=MATRICES)
    args = parser.parse_args()
    warnings.simplefilter("ignore", MisspaWarning)
    print("| matrix | runs | hidden cells | covered | width, best third | width, worst third |")
    print("|---|--:|--:|--:|--:|--:|")
    missed = False
    for name in args.matrices:
        truth = read(args.data, name)
        runs = int(np.ceil(4000 / (0.1 * np.count_nonzero(~np.isnan(truth)))))
        cells = pd.concat(hidden_cells(truth, seed) for seed in range(runs))
        covered = (cells.error <= cells.reach).mean()
        widths = 2 * cells.groupby("feature").mean().sort_values("error").reach.to_numpy()
        best, _, worst = (third.mean() for third in np.array_split(widths, 3))
        print(f"| {name} | {runs} | {len(cells):,} | {covered:.1%} | {best:.2f} | {worst:.2f} |", flush=True)
        missed |= not (0.87 <= covered <= 0.93 and best < worst)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
