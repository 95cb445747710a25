"""Gaps under a detection limit: accuracy, false alarms, intervals, discoveries, time and memory.

python benchmarks/censored.py accuracy discoveries files --data DIR
python benchmarks/censored.py alarms sweep time large [--rows N] [--folder DIR]

DIR holds the public data sets and their scorer, `score_censored.py`.
"""

import argparse
import itertools
import runpy
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
from measuring import Targets, run
from scipy import optimize, special, stats

from misspa_dask import AutoImputer, MisspaWarning, impute, impute_file
from misspa_dask._evaluation.comparators.low_fills import LOW_FILLS
from misspa_dask._evaluation.simulation import simulate

REACH = special.ndtri(0.95)
FILES = "maxquant_proteinGroups.txt", "diann_report.pg_matrix.tsv"


def rmse(filled: np.ndarray, truth: np.ndarray, values: np.ndarray) -> float:
    return float(np.sqrt(np.mean((filled - truth)[np.isnan(values)] ** 2)))


def accuracy(targets: Targets, args: argparse.Namespace) -> None:
    scorer, errors = runpy.run_path(str(args.data / "score_censored.py")), []
    for name, target in scorer["SPIKE_INS"].items():
        errors.append(scorer["fold_change_error"](args.data / "spike-ins" / name, impute))
        targets.check(f"{name}, error of fold changes", errors[-1], most=target)
    targets.check("their geometric mean", stats.gmean(errors), most=scorer["SPIKE_IN_GEOMETRIC_MEAN"])
    for name, each in scorer["COHORTS"].items():
        for mechanism, target in zip(scorer["MECHANISMS"], each, strict=True):
            truth, values = scorer["hide"](scorer["cohort"](name), mechanism)
            imputer = AutoImputer()
            filled = imputer.fit_transform(values)
            covered = (np.abs(filled - truth) <= REACH * imputer.standard_error(values))[np.isnan(values)]
            targets.check(f"{name} {mechanism}, RMSE", rmse(filled, truth, values), most=target)
            targets.check(f"{name} {mechanism}, coverage", covered.mean(), least=0.85, most=0.95)


def alarms(targets: Targets, args: argparse.Namespace) -> None:
    for n, p in (1000, 40), (30, 800):
        random = np.random.default_rng(0)
        z, lots = simulate(4, n, p, 0.0, 0)[0], random.random((n, p))
        truth = z + random.normal(20, 2, p)
        causes = {
            "at random": lots < 0.2,
            "by sample": lots < random.uniform(0, 0.5, (n, 1)),
            "by a neighbour": (lots < special.expit(-2 * np.roll(z, 1, axis=1) - 1)) & (np.arange(p) % 2 > 0),
        }
        for cause, gaps in causes.items():
            values = np.where(gaps, np.nan, truth)
            default, plain = (rmse(impute(values, mechanism=m), truth, values) for m in ("auto", "random"))
            targets.check(f"{n} x {p}, gaps {cause}, error over that of 'random'", default / plain, most=1.01)


def sweep(targets: Targets, args: argparse.Namespace) -> None:
    """From random gaps to a hard limit, under one curve for all features or under a curve for each."""
    for shared, (n, p) in itertools.product((True, False), ((400, 24), (16, 300))):
        random = np.random.default_rng(0)
        z = random.normal(size=(n, 3)) @ random.normal(size=(3, p)) * 0.46 + random.normal(0, 0.6, (n, p))
        whole, lots = z + random.normal(22, 2, p), random.random((n, p))
        levels = whole if shared else z / z.std(axis=0)
        for share, slope in itertools.product((0.04, 0.4), (0, 0.5, 1, 2, 50)):
            gaps = lots < chances_of_gaps(slope * levels, share)
            truth, values = (x[:, (~gaps).sum(axis=0) > 2] for x in (whole, np.where(gaps, np.nan, whole)))
            default, *stated = (
                rmse(impute(values, mechanism=name), truth, values) for name in ("auto", "random", "censored")
            )
            case = f"{n} x {p}, {'one curve' if shared else 'own curves'}, {share:.0%} gaps, slope {slope}"
            targets.check(f"{case}, error over the better stated one", default / min(stated), most=1.1)


def chances_of_gaps(logits: np.ndarray, share: float) -> np.ndarray:
    middle = optimize.brentq(lambda at: special.expit(at - logits).mean() - share, -1e4, 1e4)
    return special.expit(middle - logits)


def welch(draws: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """P-values of Welch tests on (draws, samples, features), pooled by Rubin's and Barnard's rules."""
    a, b = draws[:, first], draws[:, second]
    parts = [group.var(axis=1, ddof=1) / group.shape[1] for group in (a, b)]
    differences, within = a.mean(axis=1) - b.mean(axis=1), (parts[0] + parts[1]).mean(axis=0)
    freedom = within**2 / sum(
        part.mean(axis=0) ** 2 / (group.shape[1] - 1) for part, group in zip(parts, (a, b), strict=True)
    )
    between = (1 + 1 / len(draws)) * differences.var(axis=0, ddof=1) if len(draws) > 1 else 0.0
    lost = between / (within + between)
    if len(draws) > 1:
        observed = freedom * np.where(lost > 0, (freedom + 1) / (freedom + 3) * (1 - lost), 1)
        freedom = 1 / (lost**2 / (len(draws) - 1) + 1 / observed)
    return np.nan_to_num(
        2 * stats.t.sf(np.abs(differences.mean(axis=0)) / np.sqrt(within + between), freedom), nan=1
    )


def discoveries(targets: Targets, args: argparse.Namespace) -> None:
    """Each higher dose of ionstar against the lowest, for the proteins that were seen at least twice."""
    stem = args.data / "spike-ins" / "ionstar"
    logs = np.log2(pd.read_csv(f"{stem}.csv.gz", index_col=0).to_numpy(float))
    dose, changed = (
        pd.read_csv(f"{stem}.samples.csv").log2_dose,
        pd.read_csv(f"{stem}.features.csv").slope != 0,
    )
    gaps, changed = np.isnan(logs), changed.to_numpy()
    steady, tested = logs[:, ~changed & ~gaps.any(axis=0)], (~gaps).sum(axis=0) >= 2
    loading = np.median(steady - steady.mean(axis=0), axis=1, keepdims=True)
    methods = {
        name: np.where(gaps, LOW_FILLS[name](logs, "log", 0)[0], logs)[None]
        for name in ("downshift", "minimum")
    }
    for mechanism in "random", "auto":
        methods[mechanism] = AutoImputer(mechanism=mechanism).fit(logs).draw(logs, args.draws)
    lowest, *others = (np.flatnonzero(dose == level) for level in np.unique(dose))
    for name, draws in methods.items():
        with np.errstate(all="ignore"):
            tests = [welch((draws - loading)[..., tested], other, lowest) for other in others]
        found = np.array([stats.false_discovery_control(values) <= 0.05 for values in tests])
        for label, among in ("all", slice(None)), ("with gaps", gaps.any(axis=0)[tested]):
            true, false = ((found & (changed[tested] == kind))[:, among].sum() for kind in (True, False))
            print(f"{name}, {label}: {true} true and {false} false discoveries at a 5% FDR")


def files(targets: Targets, args: argparse.Namespace) -> None:
    for name in FILES:
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            summary = impute_file(args.data / "files" / name, Path(folder, name))
        print(name, summary["mechanism"], summary["scale"])
        targets.missed += summary["mechanism"]["found"] != "censored" or summary["scale"]["name"] != "log"


def seconds(values: np.ndarray, mechanism: str) -> float:
    start = time.process_time()
    impute(values, mechanism=mechanism)
    return time.process_time() - start


def times(targets: Targets, args: argparse.Namespace) -> None:
    for n, p in (args.rows or 20_000, 100), (60, 2000):
        random = np.random.default_rng(0)
        truth = simulate(4, n, p, 0.0, 0)[0] + random.normal(22, 2, p)
        lots = random.random((n, p))
        plain = np.where(lots < 0.15, np.nan, truth)
        low = np.where(lots < special.expit(1.5 * (19 - truth)), np.nan, truth)
        for values in plain, low:  # loads the kernels
            seconds(values[: min(n, 400), : max(p // 10, 30)], "auto")
        targets.check(f"{n} x {p}, deciding", seconds(plain, "auto") / seconds(plain, "random"), most=1.15)
        targets.check(f"{n} x {p}, censored fit", seconds(low, "auto") / seconds(low, "random"), most=3)


def large(targets: Targets, args: argparse.Namespace) -> None:
    """Model 4 in float32, without the values under -1, on two workers of 1 GiB."""
    n, misspa = args.rows or 1_000_000, [sys.executable, "-m", "misspa_dask"]
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        whole, cut, out = (str(Path(folder, name)) for name in ("whole.zarr", "cut.zarr", "out.zarr"))
        run([*misspa, "simulate", whole, f"--samples={n}", "--features=200", "--missing=0"])
        truth = da.from_zarr(whole)
        da.where(truth < -1, np.float32(np.nan), truth).to_zarr(cut)
        for flags in [], ["--lower-limit=-1"]:
            words = [*misspa, "impute", cut, out, "--overwrite", "--workers=2", "--memory-limit=1GiB", *flags]
            took, peak, log = run(words)
            print(f"{log}{flags or 'no flag'}: {took:.1f} s, {peak / 2**30:.2f} GiB")
            errors = (da.from_zarr(out) - truth)[:20_000].compute()[truth[:20_000].compute() < -1]
            print(f"RMSE {np.sqrt(np.mean(errors**2)):.3f}, bias {errors.mean():.3f}")


CASES = {
    "accuracy": accuracy,
    "alarms": alarms,
    "sweep": sweep,
    "discoveries": discoveries,
    "files": files,
    "time": times,
    "large": large,
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--rows", type=int)
    parser.add_argument("--draws", type=int, default=5)
    args, targets = parser.parse_args(), Targets()
    if args.data is None and {"accuracy", "discoveries", "files"} & set(args.cases):
        parser.error("these cases need --data")
    warnings.simplefilter("ignore", MisspaWarning)
    for case in args.cases:
        CASES[case](targets, args)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
