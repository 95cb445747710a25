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
    random = np.random.default_rng(0)
    mixed = random.normal(size=(500, 3))
    mixed[:, 1], mixed[:, 2] = np.abs(mixed[:, 0]) + 0.3 * mixed[:, 1], np.digitize(mixed[:, 0], [-0.5, 0.5])
    calls = (random.random((4, 40)) < 0.4)[random.integers(4, size=(2, 30))].sum(axis=0)
    mixed, calls = (np.where(random.random(one.shape) < 0.15, np.nan, one) for one in (mixed, calls))
    tall, wide = (np.where(one < -1, np.nan, one) for one in (low_rank(100, 8)[0], low_rank(12, 40)[0]))
    apart = low_rank(60, 4)[1]
    apart[::2, 0] = apart[1::2, 1] = np.nan
    return {
        "categories": (AutoImputer(categorical=["f2"]), mixed, {}),
        "censored-tall": (MissPA(lower_limit=-1.0), tall, {"panels": [0, 1] * 4}),
        "censored-wide": (AutoImputer(mechanism="censored"), np.exp(wide), {}),
        "genotypes": (AutoImputer(genotypes=True), calls, {}),
        "seen-apart": (MissPA(), apart, {}),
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
