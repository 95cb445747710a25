"""What a fit notices in public tables, and what looking costs beside the default's whole fit.

    python benchmarks/noticing.py DATA

DATA is searched for CSV files. The costs are in CPU time, on simulated tables of three factors and noise.
"""

import sys
import time
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from misspa_dask import MisspaError, impute
from misspa_dask._data.containers import open_container
from misspa_dask._data.document import LabelledMatrix, ReadOptions
from misspa_dask._data.formats.opening import open_document
from misspa_dask._noticing.design import unstated_design
from misspa_dask._noticing.sample import sample_columns
from misspa_dask._noticing.table import notice


def doubts(matrix: LabelledMatrix) -> dict[str, str]:
    design = unstated_design(matrix)
    return notice(sample_columns(matrix), lambda *_: None).doubts | ({"rows": design} if design else {})


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main(folder: Path) -> None:
    warnings.simplefilter("ignore")
    for path in sorted(folder.rglob("*.csv*")):
        try:
            with closing(open_document(str(path), ReadOptions.of(categorical=True))) as document:
                for column, why in doubts(document.matrices[0]).items():
                    print(f"{path.relative_to(folder)}: {column}: {why}")
        except MisspaError:
            print(f"{path.relative_to(folder)}: needs options to be read")
    rng = np.random.default_rng(0)
    impute(np.where(np.eye(50, 5), np.nan, rng.normal(size=(50, 5))))  # loads the kernels
    for rows, width in (20, 3), (1000, 20), (20_000, 100), (100, 500), (20, 1_000_000):
        values = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, width)) + rng.normal(size=(rows, width)) / 3
        table = pd.DataFrame(np.where(rng.random(values.shape) < 0.05, np.nan, values)).add_prefix("x")
        own = seconds(partial(doubts, open_container(table, ReadOptions()).matrices[0]))
        share = f", {own / seconds(partial(impute, table)):.1%} of a fit" if width < 10**6 else ""
        print(f"{rows:,} x {width:,}: {1000 * own:.1f} ms{share}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
