"""Make the saved models that every later release must open: `python -m tests.formats.model_fixture`.

Run it once for each new format version. The archives of earlier versions are never made again.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from misspa_dask import AutoImputer, MissPA
from misspa_dask._storage.model import VERSION
from tests.support.cases import low_rank

FOLDER = Path(__file__).with_name("saved_models")


def cases():
    """What this format has and the earlier ones, whose archives cover the rest, had not."""
    random, (truth, values) = np.random.default_rng(0), low_rank(60, 4)
    skewed, limited = values.copy(), values.copy()
    skewed[:, 0], skewed[:, 1] = np.exp(values[:, 0]), 1 / (1 + np.exp(values[:, 1]))
    limited[:, 0] = np.where(truth[:, 0] < -0.5, np.nan, truth[:, 0])
    mixed = np.column_stack([np.round(3 * values[:, :2]), values[:, 2] > 0, values[:, 3]])
    mixed[random.random(60) < 0.2, 2] = np.nan
    calls = (random.random((4, 40)) < 0.4)[random.integers(4, size=(2, 30))].sum(axis=0)
    return {
        "scales": (MissPA(scale={"f0": "log", "f1": "logit"}, min_value={"f2": -1}), skewed, {}),
        "one-limit": (MissPA(lower_limit={"f0": -0.5}), limited, {}),
        "counts-and-levels": (MissPA(categorical=["f2"]), mixed, {}),
        "marks": (MissPA(infinite="missing"), np.where(np.isnan(values), np.inf, values), {}),
        "genotypes": (
            AutoImputer(genotypes=True),
            np.where(random.random(calls.shape) < 0.15, np.nan, calls),
            {},
        ),
    }


def main():
    archive = FOLDER / f"version-{VERSION}.zip"
    if archive.exists():
        raise SystemExit(f"{archive} exists, and must stay as it is.")
    with tempfile.TemporaryDirectory() as folder:
        for name, (estimator, values, options) in cases().items():
            frame = pd.DataFrame(values).add_prefix("f")
            estimator.fit(frame[4:], **options).save(f"{folder}/{name}")
            # New samples' calls come from random sweeps, which another processor's rounding would change.
            given = frame[4:12] if name == "genotypes" else frame[:8]
            outputs = {
                "filled": estimator.transform(given),
                "standard_error": estimator.standard_error(given),
            }
            np.savez(f"{folder}/{name}.npz", given=given, **outputs)
        shutil.make_archive(str(archive.with_suffix("")), "zip", folder)


if __name__ == "__main__":
    main()
