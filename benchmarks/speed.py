"""Speed in memory, as ratios within one run and on the same threads.

python benchmarks/speed.py [pass fill tall leukemia path] [--data DIR] [--threads 1]
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import dask
import numpy as np
from measuring import Targets, by_true_covariance, iterative, nrmse, read, timed
from threadpoolctl import threadpool_limits

from misspa_dask import MissPA, MissPALasso, MisspaWarning, impute
from misspa_dask._em.e_step import partial_e_step
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.rows import Resident, batch_spans
from misspa_dask._em.waves import in_precision_for
from misspa_dask._evaluation.simulation import covariance, simulate
from misspa_dask._statistics.survey import FeatureSummary

TURNS = 9


def _ratios(works: list[Callable[[], object]], yardstick: Callable[[], object]) -> tuple[list[float], float]:
    """Each work's median time over the yardstick's, taken in turns so that a busy spell slows both alike."""
    seconds = np.array([[timed(work)[0] for work in (yardstick, *works)] for _ in range(1 + TURNS)])[1:]
    return np.median(seconds[:, 1:] / seconds[:, :1], axis=0).tolist(), float(np.median(seconds[:, 0]))


def _cycle(rows: Resident, sigma: np.ndarray) -> None:
    gaussian = Gaussian(np.zeros(len(sigma)), sigma, 0)
    work = partial(partial_e_step, gaussian, None, False)
    in_precision_for(gaussian, rows, MissPA().tol).reduce("", work, [range(rows.shape[0])], "")


def one_pass(targets: Targets, data: Path) -> None:
    """An M-step and the E-step of all the standardised rows, against their X'X in float64."""
    for p, most in (100, 6), (500, 8):
        truth, values = simulate(4, 20_000, p, 0.1, 0)
        cycles = [partial(_cycle, Resident(values, single), covariance(4, p)) for single in (True, False)]
        (single, double), product = _ratios(cycles, partial(np.matmul, truth.T, truth))
        print(f"20,000 x {p}: X'X {1e3 * product:.1f} ms")
        targets.check("a pass on float32 data over X'X", single, most=2.5)
        targets.check("a pass on float64 data over X'X", double, most=most)


def fill(targets: Targets, data: Path) -> None:
    """The survey and the fill of a fitted dense model, against NumPy's `nanmean` and `where`."""
    values = simulate(4, 100_000, 200, 0.1, 0)[1].astype(np.float32)
    model = MissPA().fit(values)
    works = [
        lambda: [FeatureSummary.of(values[span]) for span in batch_spans(*values.shape)],
        partial(model.transform, values),
    ]
    with dask.config.set(num_workers=1):
        (survey, filling), means = _ratios(
            works, lambda: np.where(np.isnan(values), np.nanmean(values, axis=0), values)
        )
    print(
        f"100,000 x 200 float32: mean filling {means:.3f} s; over it, survey {survey:.2f}, fill {filling:.2f}"
    )


def tall(targets: Targets, data: Path) -> None:
    truth, values = simulate(4, 20_000, 100, 0.1, 0)
    score = partial(nrmse, truth=truth, hidden=np.isnan(values))
    peer, filled = timed(partial(iterative, values))
    best = score(by_true_covariance(values, covariance(4, 100)))
    print(
        f"20,000 x 100: IterativeImputer {peer:.1f} s, NRMSE {score(filled):.4f}; true covariance {best:.4f}"
    )
    for method, least in ("misspa", 200), ("auto", 30):
        seconds, ours = timed(partial(impute, values, method), 5)
        print(f"{method}: {seconds:.3f} s, NRMSE {score(ours):.4f}")
        targets.check("times as fast", peer / seconds, least=least)
        targets.check("NRMSE above the peer's", score(ours) - score(filled), most=0.002)


def _with_gaps(data: Path, name: str) -> tuple[np.ndarray, partial[float]]:
    truth = read(data, name)
    hidden = np.random.default_rng(0).random(truth.shape) < 0.1
    return np.where(hidden, np.nan, truth), partial(nrmse, truth=truth, hidden=hidden)


def leukemia(targets: Targets, data: Path) -> None:
    values, score = _with_gaps(data, "leukemia")
    impute(values[:, :400])  # loads the kernels
    (seconds, ours), (peer, theirs) = timed(partial(impute, values)), timed(partial(iterative, values))
    print(
        f"leukemia: auto {seconds:.1f} s, {score(ours):.4f}; "
        f"IterativeImputer {peer:.1f} s, {score(theirs):.4f}"
    )
    targets.check("times as fast", peer / seconds, least=5)


def path(targets: Targets, data: Path) -> None:
    values, score = _with_gaps(data, "colon")
    penalties, found = np.geomspace(1, 0.02, 30), {}
    for name, most in ("screened", "auto"), ("dense", None):
        lasso = MissPALasso(max_predictors=most)
        list(lasso.path(values[:, :600], [0.5]))  # loads the kernels
        seconds, fills = timed(lambda lasso=lasso: list(lasso.path(values, penalties)))
        found[name] = seconds, min(map(score, fills))
        print(f"colon, 30 penalties, {name}: {seconds:.1f} s, best NRMSE {found[name][1]:.4f}")
    targets.check("times as fast", found["dense"][0] / found["screened"][0], least=15)
    targets.check("NRMSE ratio", found["screened"][1] / found["dense"][1], most=1.03)


CASES = {"pass": one_pass, "fill": fill, "tall": tall, "leukemia": leukemia, "path": path}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, help="the folder that holds matrices/*.csv.gz")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    if args.data is None and {"leukemia", "path"} & set(args.cases):
        parser.error("leukemia and path need --data")
    warnings.simplefilter("ignore", MisspaWarning)
    targets = Targets()
    with threadpool_limits(args.threads):
        for case in args.cases:
            CASES[case](targets, args.data)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
