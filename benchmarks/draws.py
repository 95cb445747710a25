"""Intervals by the size of the fill, and the price of draws, beside a checkout of an earlier release.

    python benchmarks/draws.py intervals CHECKOUT DATA [--tables NAME ...]
    python benchmarks/draws.py small CHECKOUT [--sets 20]
    python benchmarks/draws.py large CHECKOUT [--rows 1000000] [--repeats 1]

`intervals` hides a fifth of the cells of real tables in DATA. A release without `interval` gives the fill
plus and minus 1.645 standard errors. `small` takes the CPU time of a fit and five draws of 400 x 3, and
`large` the time of the command for five draws of 200 features, on two workers of 1 GiB.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measuring import Targets, run
from scipy.special import expit, ndtri

from misspa_dask import AutoImputer

TABLES = ("nhanes", "diamonds_10k", "ames", "pbcseq")
HERE = Path(__file__).resolve()


def _table(data: Path, name: str) -> pd.DataFrame:
    if name == "nhanes":
        return pd.read_csv(data / "matrices" / "nhanes.csv.gz", index_col=0)
    if name == "pbcseq":
        return pd.read_csv(data / "visits" / "pbcseq.csv.gz").drop(columns="id").select_dtypes("number")
    levels = pd.read_csv(data / "tables" / f"{name}.features.csv", index_col=0).levels
    types = {column: "category" if is_coded else float for column, is_coded in levels.notna().items()}
    path = data / "tables" / f"{name}.csv.gz"
    return pd.read_csv(path, index_col=0, keep_default_na=False, na_values=[""], dtype=types)


def coverage(data: str, name: str) -> list[float]:
    """In each fifth of every feature's fills; and then the mean width, in standard deviations."""
    truth = _table(Path(data), name)
    hidden = truth.notna() & (np.random.default_rng(0).random(truth.shape) < 0.2)
    given, numbers = truth.mask(hidden), truth.select_dtypes("number").columns
    imputer = AutoImputer(categorical=list(truth.columns.difference(numbers)) or False).fit(given)
    fills = imputer.transform(given)[numbers]
    if hasattr(imputer, "interval"):
        lower, upper = (end[numbers] for end in imputer.interval(given))
    else:
        reach = ndtri(0.95) * imputer.standard_error(given)[numbers]
        lower, upper = fills - reach, fills + reach
    truth, hidden = truth[numbers], hidden[numbers].to_numpy()
    fifths = np.ceil(5 * fills.where(hidden).rank(method="first", pct=True)).to_numpy()[hidden]
    inside = ((lower <= truth) & (truth <= upper)).to_numpy()[hidden]
    widths = ((upper - lower) / truth.std()).to_numpy()[hidden]
    return [*(inside[fifths == fifth].mean() for fifth in range(1, 6)), widths.mean()]


def small_seconds(sets: str, law: str) -> float:
    """The first set, which loads compiled code, is not timed."""
    seconds = []
    for seed in range(int(sets) + 1):
        rng = np.random.default_rng(seed)
        z, own, noise = rng.normal(size=(3, 400))
        x = np.exp(0.4 * z + 0.9 * own) if law == "skewed" else 0.4 * z + 0.9 * own
        y = 0.5 * x + 0.5 * z + noise
        lost = rng.random(400) < expit((y - y.mean()) / y.std() - 1)
        table, start = pd.DataFrame({"y": y, "x": np.where(lost, np.nan, x), "z": z}), time.process_time()
        AutoImputer(random_state=seed).fit(table).draw(table, 5)
        seconds.append(time.process_time() - start)
    return float(np.mean(seconds[1:]))


def _within(checkout: Path) -> list[str]:
    path = os.pathsep.join([str(checkout), os.environ.get("PYTHONPATH", "")])
    return ["env", f"--chdir={checkout}", f"PYTHONPATH={path}", "OMP_NUM_THREADS=1"]


def _measured(checkouts: list[Path], *arguments: object) -> list[Any]:
    command = [sys.executable, str(HERE), "--measure", *map(str, arguments)]
    return [json.loads(subprocess.check_output([*_within(one), *command])) for one in checkouts]


def intervals(args: argparse.Namespace, checkouts: list[Path], targets: Targets) -> None:
    for name in args.tables:
        ours, release = _measured(checkouts, "coverage", args.data.resolve(), name)
        for label, (*shares, width) in ("ours", ours), ("release", release):
            print(f"| {name}, {label} | {' | '.join(f'{share:.1%}' for share in shares)} | {width:.2f} |")
        targets.check(f"{name}: furthest fifth from 90%", np.abs(np.array(ours[:5]) - 0.9).max(), most=0.05)
        targets.check(f"{name}: width over the release's", ours[5] / release[5], most=1.0)


def small(args: argparse.Namespace, checkouts: list[Path], targets: Targets) -> None:
    for law in "normal", "skewed":
        ours, release = _measured(checkouts, "small_seconds", args.sets, law)
        targets.check(f"{law}: {ours:.3f} s over the release's {release:.3f} s", ours / release, most=0.5)


def large(args: argparse.Namespace, checkouts: list[Path], targets: Targets) -> None:
    from scale import MISSPA, simulated

    with tempfile.TemporaryDirectory() as name:
        flags = [
            f"{name}/out.zarr",
            "--draws=5",
            "--workers=2",
            "--memory-limit=1GiB",
            "--overwrite",
            "--quiet",
        ]
        # A small job first, so that neither side is timed while it compiles.
        for rows, repeats in (20_000, 1), (args.rows, args.repeats):
            with simulated(Path(name), rows, 200, 0.1) as store:
                commands = [[*_within(one), *MISSPA, "impute", str(store), *flags] for one in checkouts]
                ours, release = np.median([[run(one)[0] for one in commands] for _ in range(repeats)], axis=0)
    targets.check(f"{ours:.1f} s over the release's {release:.1f} s", ours / release, most=1.25)


def main() -> int:
    if sys.argv[1:2] == ["--measure"]:
        warnings.simplefilter("ignore")
        measure = {"coverage": coverage, "small_seconds": small_seconds}[sys.argv[2]]
        print(json.dumps(measure(*sys.argv[3:])))
        return 0
    parts = {part.__name__: part for part in (intervals, small, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("data", type=Path, nargs="?", default=Path())
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=1)
    args, targets = parser.parse_args(), Targets()
    parts[args.part](args, [HERE.parents[1], args.checkout.resolve()], targets)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
