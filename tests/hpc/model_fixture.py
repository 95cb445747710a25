"""Make the saved models that every later release must open: `python -m tests.hpc.model_fixture`.

Run it once for each new format version. The archives of earlier versions are never made again.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from misspa_dask import AutoImputer, MissPA, MissPALasso
from misspa_dask._evaluation.simulation import simulate
from misspa_dask._storage.model import VERSION
from tests.hpc.cases import low_rank

FOLDER = Path(__file__).with_name("saved_models")


def clustered(samples, features):
    """Data with clusters and a copied feature, so that the blend uses most kinds of model."""
    values = 0.1 * low_rank(samples, features)[1]
    clusters = samples // 8
    values += np.random.default_rng(1).normal(size=(clusters, features))[np.arange(samples) % clusters]
    values[:, 2] = np.where(np.isnan(values[:, 2]), np.nan, values[:, 3])
    return values


def of_other_kinds():
    """A category and a curve that takes trees; values under a limit; genotypes; features seen apart."""
    random = np.random.default_rng(0)
    mixed = random.normal(size=(700, 3))
    mixed[:, 1], mixed[:, 2] = np.abs(mixed[:, 0]) + 0.3 * mixed[:, 1], np.digitize(mixed[:, 0], [-0.5, 0.5])
    calls = (random.random((4, 40)) < 0.4)[random.integers(4, size=(2, 30))].sum(axis=0)
    mixed, calls = (np.where(random.random(one.shape) < 0.15, np.nan, one) for one in (mixed, calls))
    tall, wide = (np.where(one < -1, np.nan, one) for one in (low_rank(100, 8)[0], low_rank(12, 40)[0]))
    apart = low_rank(60, 4)[1]
    apart[::2, 0] = apart[1::2, 1] = np.nan
    return {
        "categories": (AutoImputer(categorical=["f2"]), mixed, {}),
        "censored-tall": (MissPA(mechanism="censored"), tall, {}),
        "censored-wide": (AutoImputer(mechanism="censored"), np.exp(wide), {}),
        "genotypes": (AutoImputer(genotypes=True), calls, {}),
        "seen-apart": (MissPA(), apart, {}),
    }


def main():
    archive = FOLDER / f"version-{VERSION}.zip"
    if archive.exists():
        raise SystemExit(f"{archive} exists, and must stay as it is.")
    tall, wide = clustered(160, 8), low_rank(16, 48)[1]
    fits = {
        "auto-tall": (AutoImputer(), tall, {}),
        "auto-linear": (AutoImputer(), simulate(2, 40, 16, 0.1, 0)[1], {}),
        "auto-ridge": (AutoImputer(), simulate(4, 20, 40, 0.1, 0)[1], {}),
        "auto-wide": (AutoImputer(), wide, {}),
        "misspa-panels": (MissPA(ridge=0.1, min_value=-2.0), tall, {"panels": [0, 1] * 4}),
        "lasso-patterns": (MissPALasso(penalty=0.1, schedule="patterns"), tall[:30], {}),
        "lasso-wide": (MissPALasso(penalty=0.1, max_predictors=5), wide, {}),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (estimator, values, options) in (fits | of_other_kinds()).items():
            frame = pd.DataFrame(values).add_prefix("f")
            estimator.fit(frame[4:], **options).save(f"{folder}/{name}")
            given = frame[:8]
            outputs = {
                "filled": estimator.transform(given),
                "standard_error": estimator.standard_error(given),
            }
            np.savez(f"{folder}/{name}.npz", given=given, **outputs)
        shutil.make_archive(str(archive.with_suffix("")), "zip", folder)


if __name__ == "__main__":
    main()
