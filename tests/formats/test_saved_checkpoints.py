"""A fit goes on from the checkpoints of every format version."""

import shutil

import numpy as np
import pytest

from misspa_dask._storage.checkpoint import VERSION
from tests.formats.checkpoint_fixture import ARCHIVED, FITS, FOLDER, keeping


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v in range(1, VERSION + 1) for name in ARCHIVED[v]]
)
def test_a_fit_goes_on_from_the_checkpoints_of_every_format_version(version, name, tmp_path):
    shutil.unpack_archive(FOLDER / f"version-{version}.zip", tmp_path)
    kept, (make, _, repeats, _) = np.load(tmp_path / f"{name}.npz"), FITS[name]
    with keeping() as done_now:
        estimator = make().fit(np.tile(kept["given"], (repeats, 1)), checkpoint=tmp_path / name, resume=True)
    assert not set(done_now) & set(kept["steps"])
    np.testing.assert_allclose(estimator.transform(kept["given"]), kept["filled"], atol=0.01)
