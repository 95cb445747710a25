"""Make the checkpoints that later releases must go on from: `python -m tests.formats.checkpoint_fixture`.

Run it once for each new format version. The archives of earlier versions are never made again.
"""

import shutil
import tempfile
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from misspa_dask import AutoImputer, MissPA, MissPALasso
from misspa_dask._storage.checkpoint import VERSION, StoredCheckpoint
from tests.support.cases import low_rank

FOLDER = Path(__file__).with_name("saved_checkpoints")

# The estimator, the shape of its data, how often the rows are repeated (only many rows are summed by
# pattern), and a part of the name of the last step that is kept.
FITS = {
    "misspa": (MissPA, (140, 16), 1000, "pattern-sums"),
    "lasso": (MissPALasso, (150, 8), 1, "tuning"),
    "auto-tall": (AutoImputer, (150, 8), 1, "tuning"),
    "auto-wide": (AutoImputer, (16, 48), 1, "panel"),
    "described": (partial(MissPA, min_value={0: -2}, lower_limit={1: -3}), (60, 4), 1, "description"),
}
ARCHIVED = {1: list(FITS)[:4], 2: list(FITS)[:4], 3: ["described"]}
"""By version. From 3 on, an archive has only the steps that its format changed."""


@contextmanager
def keeping(last=None):
    """List the steps that checkpoints keep, and interrupt the job after the first with `last` in its name."""
    steps, keep = [], StoredCheckpoint.keep

    def watched(checkpoint, step, result):
        keep(checkpoint, step, result)
        steps.append(step)
        if last and last in step:
            raise KeyboardInterrupt

    with patch.object(StoredCheckpoint, "keep", watched):
        yield steps


def main():
    archive = FOLDER / f"version-{VERSION}.zip"
    if archive.exists():
        raise SystemExit(f"{archive} exists, and must stay as it is.")
    with tempfile.TemporaryDirectory() as folder:
        for name in ARCHIVED[VERSION]:
            estimator, shape, repeats, last = FITS[name]
            values = low_rank(*shape)[1].round(1)  # Few digits keep the archive small.
            data = np.tile(values, (repeats, 1))
            with suppress(KeyboardInterrupt), keeping(last) as steps:
                estimator().fit(data, checkpoint=f"{folder}/{name}")
            assert last in steps[-1], steps
            filled = estimator().fit(data).transform(values)
            np.savez(f"{folder}/{name}.npz", given=values, filled=filled, steps=steps)
        shutil.make_archive(str(archive.with_suffix("")), "zip", folder)


if __name__ == "__main__":
    main()
