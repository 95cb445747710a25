"""The saved models of every format version open unchanged."""

import shutil

import numpy as np
import pandas as pd
import pytest

from misspa_dask import load
from misspa_dask._storage import model as storage
from tests.formats.model_fixture import FOLDER


@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
def test_the_models_of_every_format_version_still_fill_as_they_did(version, tmp_path):
    shutil.unpack_archive(FOLDER / f"version-{version}.zip", tmp_path)
    names = [path.stem for path in tmp_path.glob("*.npz")]
    assert len(names) >= 5
    for name in names:
        estimator, kept = load(tmp_path / name), np.load(tmp_path / f"{name}.npz")
        given = pd.DataFrame(kept["given"]).add_prefix("f")
        np.testing.assert_allclose(estimator.transform(given), kept["filled"], atol=1e-5)
        np.testing.assert_allclose(estimator.standard_error(given), kept["standard_error"], atol=1e-5)
