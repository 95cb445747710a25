"""How often pooled 95% intervals cover a regression slope, when 30% of its data is missing at random.

Each data set has 200 samples of five features, with correlations 0.6^|i - j|. The middle feature is
always observed, and the higher it is, the likelier each of the others is to be missing. The slope is
that of the second feature on the first. Exits with 1 if the coverage is outside 93 to 97%.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import expit

import misspa_dask

SAMPLES, SLOPE = 200, 0.6
ESTIMATORS = {"auto": "AutoImputer", "misspa": "MissPA", "lasso": "MissPALasso"}


def data_set(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    correlation = SLOPE ** np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    values = rng.multivariate_normal(np.zeros(5), correlation, SAMPLES, method="cholesky")
    gaps = rng.random(values.shape) < expit(values[:, [2]] - 1.02)  # 30% on average
    gaps[:, 2] = False
    return np.where(gaps, np.nan, values)


def study(method: str, draws: int, seed: int) -> list[float]:
    """The pooled slope and its interval, then the interval that one fill, taken as data, would give."""
    values = data_set(seed)
    imputer = getattr(misspa_dask, ESTIMATORS[method])(random_state=seed).fit(values)
    lines = [stats.linregress(draw[:, 0], draw[:, 1]) for draw in imputer.draw(values, draws)]
    pooled = misspa_dask.pool(
        [line.slope for line in lines],
        standard_errors=[line.stderr for line in lines],
        degrees_of_freedom=SAMPLES - 2,
    )
    single = stats.linregress(*imputer.transform(values)[:, :2].T)
    naive = stats.t.interval(0.95, SAMPLES - 2, single.slope, single.stderr)
    return [pooled.estimate, pooled.lower, pooled.upper, *naive]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=ESTIMATORS, default="auto")
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--keep", type=Path, help="a JSON file of finished studies, to go on from")
    parser.add_argument("--seconds", type=float, default=np.inf, help="start no study after this long")
    args = parser.parse_args()
    kept = json.loads(args.keep.read_text()) if args.keep and args.keep.exists() else {}
    studies = kept.setdefault(f"{args.method}, {args.draws} draws", [])
    deadline = time.monotonic() + args.seconds
    while len(studies) < args.sets and time.monotonic() < deadline:
        studies.append(study(args.method, args.draws, len(studies)))
    if args.keep:
        args.keep.write_text(json.dumps(kept))
    estimate, lower, upper, naive_lower, naive_upper = np.array(studies[: args.sets]).T
    covered = np.mean((lower <= SLOPE) & (upper >= SLOPE))
    naive = np.mean((naive_lower <= SLOPE) & (naive_upper >= SLOPE))
    print("| method | data sets | mean slope | mean width | covered | covered by one fill |")
    print("|---|--:|--:|--:|--:|--:|")
    slope, width = estimate.mean(), np.mean(upper - lower)
    print(f"| {args.method} | {estimate.size} | {slope:.3f} | {width:.3f} | {covered:.1%} | {naive:.1%} |")
    return int(estimate.size < args.sets or not 0.93 <= covered <= 0.97)


if __name__ == "__main__":
    sys.exit(main())
