"""How long a newcomer waits: for the first run, which compiles kernels, and for the command after that.

python benchmarks/start_up.py [first later] [--processor-time]
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Targets

FIRST_RUNS, LATER_RUNS = 3, 5
MISSPA = Path(sys.executable).with_name("misspa")
FROM_PYTHON = "import sys, pandas, misspa_dask; misspa_dask.impute(pandas.read_csv(sys.argv[1], index_col=0))"

Clock = Callable[[], float]


def processor_time() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def seconds(clock: Clock, *command: object, **environment: str) -> float:
    start = clock()
    subprocess.run(list(map(str, command)), check=True, capture_output=True, env=os.environ | environment)
    return clock() - start


def write_table(folder: str, n: int, p: int) -> Path:
    random = np.random.default_rng(0)
    values = random.normal(size=(n, 5)) @ random.normal(size=(5, p)) + random.normal(size=(n, p))
    values[random.random(values.shape) < 0.1] = np.nan
    pd.DataFrame(values).add_prefix("f").to_csv(table := Path(folder, "in.csv"), index_label="sample")
    return table


def first(targets: Targets, folder: str, clock: Clock) -> None:
    """Each run has an empty cache of its own, and follows the imports that it is compared with."""
    table = write_table(folder, 30, 600)
    commands = {
        "from Python": (sys.executable, "-c", FROM_PYTHON, table),
        "by the command": (MISSPA, "impute", table, Path(folder, "out.csv"), "--overwrite"),
    }
    for name, command in commands.items():
        pairs = [
            (
                seconds(clock, sys.executable, "-c", "import pandas, sklearn"),
                seconds(clock, *command, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder)),
            )
            for _ in range(FIRST_RUNS)
        ]
        imports, run = np.median(pairs, axis=0)
        print(f"30 x 600 {name}, no compiled kernels: {run:.1f} s; pandas and scikit-learn {imports:.2f} s")
        targets.check("over the imports", statistics.median(run / imports for imports, run in pairs), most=6)


def later(targets: Targets, folder: str, clock: Clock) -> None:
    impute = "impute", write_table(folder, 100, 50), Path(folder, "out.csv"), "--overwrite"
    for name, words, most in (
        ("misspa --help", ("--help",), 0.5),
        ("misspa impute --help", ("impute", "--help"), 0.5),
        ("misspa impute, 100 x 50 CSV", impute, 4.0),
    ):
        # The first of these may compile kernels.
        runs = [seconds(clock, MISSPA, *words) for _ in range(1 + LATER_RUNS)][1:]
        targets.check(f"{name}, seconds", statistics.median(runs), most=most)


CASES = {"first": first, "later": later}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument(
        "--processor-time", action="store_true", help="in place of wall time, on a busy machine"
    )
    args, targets = parser.parse_args(), Targets()
    for case in args.cases:
        with tempfile.TemporaryDirectory() as folder:
            CASES[case](targets, folder, processor_time if args.processor_time else time.perf_counter)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
