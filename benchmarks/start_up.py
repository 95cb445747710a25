"""How long the command takes to answer: `--help`, and a 100 x 50 CSV with cached kernels.

python benchmarks/start_up.py
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

RUNS = 5


def median_seconds(*words: object) -> float:
    command = [str(Path(sys.executable).with_name("misspa")), *map(str, words)]
    seconds = []
    for _ in range(1 + RUNS):
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:])  # the first run may compile the kernels


def main() -> int:
    random = np.random.default_rng(0)
    values = random.normal(size=(100, 5)) @ random.normal(size=(5, 50)) + random.normal(size=(100, 50))
    values[random.random(values.shape) < 0.1] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        table, filled = Path(folder, "in.csv"), Path(folder, "out.csv")
        pd.DataFrame(values).add_prefix("f").to_csv(table, index_label="sample")
        results = [
            ("misspa --help", median_seconds("--help"), 0.5),
            ("misspa impute --help", median_seconds("impute", "--help"), 0.5),
            ("misspa impute, 100 x 50 CSV", median_seconds("impute", table, filled, "--overwrite"), 4.0),
        ]
    for name, seconds, target in results:
        print(f"{name:<30}{seconds:6.2f} s (median of {RUNS}; target {target} s)")
    return int(any(seconds > target for _, seconds, target in results))


if __name__ == "__main__":
    sys.exit(main())
