"""What the benchmarks share: the public matrices, the score, timing, and a process tree's memory."""

import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

MATRICES = ("isoprenoid", "yeast", "lymphoma", "colon", "metabolomics", "cortex", "nhanes", "leukemia")


def read(data: Path, name: str) -> np.ndarray:
    """The complete features of yeast, lymphoma and metabolomics (as log2); all of the others."""
    frame = pd.read_csv(data / "matrices" / f"{name}.csv.gz", index_col=0, low_memory=False)
    if name in ("yeast", "lymphoma", "metabolomics"):
        frame = frame.dropna(axis=1)
    return (np.log2(frame) if name == "metabolomics" else frame).to_numpy(float)


def nrmse(filled: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> float:
    """Features are standardised for the score alone, so that the imputer learns nothing of hidden cells."""
    centre, spread = np.nanmean(truth, axis=0), np.nanstd(truth, axis=0, ddof=1)
    errors, values = ((filled - truth) / spread)[hidden], ((truth - centre) / spread)[hidden]
    return float(np.sqrt(np.mean(errors**2) / values.var()))


def by_true_covariance(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Conditional means, row by row, with nothing of the package in them."""
    precision, filled = np.linalg.inv(covariance), np.nan_to_num(values).astype(np.float64)
    for row, gaps in zip(filled, np.isnan(values), strict=True):
        row[gaps] = -np.linalg.solve(precision[np.ix_(gaps, gaps)], precision[gaps] @ row)
    return filled


def iterative(values: np.ndarray) -> np.ndarray:
    """scikit-learn's IterativeImputer at its defaults, on standardised features; transposed if wide.

    Transposed features are not centred: it would learn that each sums to zero, and fill in the means.
    """
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    wide = values.shape[1] > values.shape[0]
    centre, spread = 0 if wide else np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    z = (values - centre) / spread
    with warnings.catch_warnings(action="ignore"):
        filled = IterativeImputer(random_state=0, keep_empty_features=True).fit_transform(z.T if wide else z)
    return (filled.T if wide else filled) * spread + centre


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median of the seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def _resident(process: psutil.Process) -> int:
    try:
        return process.memory_info().rss
    except psutil.Error:
        return 0


def run(
    command: Sequence[str], watch: Callable[[list[psutil.Process]], None] | None = None
) -> tuple[float, int, str]:
    """The seconds, the peak resident memory of the command and all its children, and its standard error."""
    with tempfile.TemporaryFile("w+") as log:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stderr=log)
        family, listed = [process], start
        while process.poll() is None:
            # Finding the children reads every process of the machine, which would compete with them.
            if time.perf_counter() - listed > 2:
                with suppress(psutil.Error):
                    family, listed = [process, *process.children(recursive=True)], time.perf_counter()
                    if watch is not None:
                        watch(family)
            peak = max(peak, sum(map(_resident, family)))
            time.sleep(0.1)
        seconds = time.perf_counter() - start
        log.seek(0)
        text = log.read()
    if process.returncode:
        print(text)
        raise subprocess.CalledProcessError(process.returncode, command)
    return seconds, peak, text


class Targets:
    def __init__(self) -> None:
        self.missed = 0

    def check(self, what: str, value: float, least: float = -np.inf, most: float = np.inf) -> None:
        met = least <= value <= most
        self.missed += not met
        ends = [f"at least {least:g}"] * (least > -np.inf) + [f"at most {most:g}"] * (most < np.inf)
        target = " and ".join(ends)
        print(f"  {what}: {value:.4g} ({target}) {'met' if met else 'MISSED'}", flush=True)
