"""The paper's data and protocol: a mean of zero, real data standardised before cells are deleted."""

import functools
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from misspa_dask._evaluation.simulation import covariance

SAMPLES = 50
PERCENTS = (5, 10, 15)
LOW = (("model 1", 50), ("model 2", 100), ("model 3", 55), ("model 4", 100))
HIGH = (("model 1", 500), ("model 2", 1000), ("model 3", 496), ("model 4", 500))
REAL = (("isoprenoid", 39), ("colon", 2000), ("lymphoma", 1332), ("yeast", 573))
LOGARITHMS = (("log isoprenoid", 39), ("log colon", 2000))

# The copy of isoprenoid holds standardised logarithms, and the paper's figures are for the intensities.
# These are the genes' standard deviations on the log scale, in the order of the columns, from
# Additional data file 1 of Wille et al. (2004), doi:10.1186/gb-2004-5-11-r92.
_LOG_SPREADS = (
    0.512, 0.438, 0.312, 0.711, 1.738, 0.948, 0.997, 0.764, 0.250, 0.529, 0.602, 0.484, 0.941,
    0.968, 1.225, 0.934, 1.014, 1.189, 0.947, 1.023, 0.935, 0.307, 0.554, 0.343, 0.614, 0.497,
    0.468, 0.336, 0.479, 0.266, 0.393, 0.598, 0.462, 0.603, 0.328, 0.804, 0.864, 0.905, 0.305,
)  # fmt: skip


@dataclass(frozen=True)
class Case:
    source: str
    p: int
    percent: int
    real_gaps: bool = False
    """Take the `p` most variable of all the genes, and not only of the complete ones."""

    @property
    def model(self) -> int | None:
        return int(self.source[-1]) if self.source.startswith("model") else None

    @property
    def name(self) -> str:
        return f"{self.source}{' with its gaps' * self.real_gaps}, p = {self.p}, {self.percent}%"

    def draw(self, data: Path, run: int) -> tuple[np.ndarray, np.ndarray]:
        """One run's matrix, and the cells to delete from it. Every method gets the same."""
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), run])
        if self.model:
            truth = rng.standard_normal((SAMPLES, self.p)) @ _factor(self.model, self.p).T
        else:
            truth = most_variable(data, self.source, self.p, self.real_gaps)
        observed = np.flatnonzero(~np.isnan(truth))
        deleted = np.zeros(truth.shape, bool)
        deleted.flat[rng.choice(observed, round(truth.size * self.percent / 100), replace=False)] = True
        return truth, deleted


def table(rows: tuple[tuple[str, int], ...]) -> list[Case]:
    return [Case(source, p, percent) for source, p in rows for percent in PERCENTS]


def nrmse(filled: np.ndarray, truth: np.ndarray, deleted: np.ndarray) -> float:
    return float(np.sqrt(np.mean((filled - truth)[deleted] ** 2) / truth[deleted].var(ddof=1)))


def standardise(values: np.ndarray) -> np.ndarray:
    return (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0, ddof=1)


@functools.cache
def read(data: Path, source: str) -> np.ndarray:
    if source == "isoprenoid":
        return np.exp(read(data, "log isoprenoid") * _LOG_SPREADS)
    if source == "log colon":
        return np.log(read(data, "colon"))
    name = source.removeprefix("log ")
    return pd.read_csv(data / "matrices" / f"{name}.csv.gz", index_col=0).to_numpy(float)


@functools.cache
def most_variable(data: Path, source: str, p: int, real_gaps: bool) -> np.ndarray:
    values = read(data, source)
    if not real_gaps:
        values = values[:, ~np.isnan(values).any(axis=0)]
    return standardise(values[:, np.sort(np.argsort(-np.nanvar(values, axis=0))[:p])])


@functools.cache
def _factor(model: int, p: int) -> np.ndarray:
    return np.linalg.cholesky(covariance(model, p))
