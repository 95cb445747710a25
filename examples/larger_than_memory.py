"""Fill a matrix from one Zarr store into another, with no process ever holding it whole.

python larger_than_memory.py FOLDER [ROWS]    # 10000000 rows make 4 GB
"""

import sys
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from distributed import Client

from misspa_dask import MissPA


def main(folder: Path, rows: int) -> None:
    # Dask runs whatever code it is sent, so this cluster listens on loopback only.
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, memory_limit="1GiB", **loopback):
        rng = da.random.default_rng(0)
        factors = rng.standard_normal((rows, 5), chunks=(20_000, -1))
        noise = rng.standard_normal((rows, 100), chunks=(20_000, -1))
        truth = (factors.map_blocks(mix, chunks=noise.chunks, dtype=float) + 0.5 * noise).astype("float32")
        gaps = rng.random(truth.shape, chunks=truth.chunks) < 0.1
        da.where(gaps, np.float32("nan"), truth).to_zarr(folder / "gaps.zarr")

        stored = zarr.open_array(folder / "gaps.zarr", mode="r")
        imputer = MissPA().fit(stored)
        imputer.transform(stored).to_zarr(folder / "filled.zarr")

        squares = (da.from_zarr(folder / "filled.zarr") - truth) ** 2
        error = np.sqrt(squares.sum() / (gaps * truth**2).sum()).compute()
    print(f"Error on held-out cells: {imputer.held_out_error_:.2f}")
    print(f"Error against the truth: {error:.2f}")


def mix(factors: np.ndarray) -> np.ndarray:
    return factors @ np.random.default_rng(1).normal(size=(5, 100))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(Path(sys.argv[1]).absolute(), int(sys.argv[2]) if len(sys.argv) > 2 else 200_000)
