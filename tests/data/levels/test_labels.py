"""Categorical columns on their way into another format."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from misspa_dask import MisspaError
from misspa_dask._data.document import WriteOptions
from misspa_dask._data.formats.writing import write_document
from misspa_dask._data.levels.choice import Categorical
from tests.data.levels.test_stored_levels import ALL, FILLS, cohort, results


@pytest.mark.filterwarnings("ignore:.*Zarr (format |V)3 specification")
@pytest.mark.parametrize("ending", [".parquet", ".csv", ".xlsx", ".zarr", ".nc"])
def test_levels_reach_any_table_and_their_errors_are_numbers(files, ending):
    frame = cohort().drop(columns=["seen", "remark"]).replace({"sex": {"m": "m, =x"}})
    frame.to_parquet(path := files.folder / "in.parquet")
    document = files.open(path, categorical=ALL)
    write_document(document, str(output := files.folder / f"out{ending}"), results(document), WriteOptions())
    if ending in (".zarr", ".nc"):
        after = xr.load_dataset(output, engine="zarr" if ending == ".zarr" else "h5netcdf")
        errors, drawn = after["sex_standard_error"], after["sex_draws"][1]
    else:
        read = getattr(pd, {".xlsx": "read_excel"}.get(ending, f"read_{ending[1:]}"))
        after, errors = read(output), read(files.folder / f"out.standard_error{ending}")["sex"]
        drawn = read(files.folder / f"out.draw-2{ending}")["sex"]
    for name, cells in frame.fillna({**FILLS, "sex": "m, =x"}).items():
        assert np.asarray(after[name]).tolist() == cells.tolist()
    assert (np.asarray(errors).tolist(), np.asarray(drawn)[2]) == ([0, 0, 0.25, 0] * 2, "f")


def test_a_matrix_of_numbers_takes_levels_that_are_numbers_only(files):
    cohort().to_parquet(path := files.folder / "in.parquet")
    with pytest.raises(MisspaError, match="levels of 'sex', 'stage' are words"):
        files.fill(path, "out.npy", 1, categorical=ALL)
    output = files.fill(path, "out.npy", 1, categorical=Categorical(("dead",)))
    assert np.load(output)[:4].tolist() == [[30.5, 5], [1, 9], [41.5, 9], [52.5, 5]]
