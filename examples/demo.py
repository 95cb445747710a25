"""The main job: a Zarr store with gaps in, a local cluster, a filled store out, and the error."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import dask.array as da


def misspa(*words: object) -> None:
    print("$ misspa", *words, flush=True)
    subprocess.run([sys.executable, "-m", "misspa_dask", *map(str, words)], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200_000)
    parser.add_argument("--features", type=int, default=100)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        stores = [Path(folder, f"{name}.zarr") for name in ("gaps", "truth", "filled")]
        misspa(
            "simulate",
            stores[0],
            "--truth",
            stores[1],
            "--samples",
            args.samples,
            "--features",
            args.features,
        )
        misspa("impute", stores[0], stores[2], "--workers", 2, "--memory-limit", "1GiB")

        gaps, truth, filled = (da.from_zarr(str(store)) for store in stores)
        hidden = da.where(da.isnan(gaps), truth, float("nan"))
        print("NRMSE against the truth")
        for name, values in ("misspa", filled), ("mean filling", da.nanmean(gaps, axis=0)):
            error = da.sqrt(da.nanmean((values - hidden) ** 2) / da.nanvar(hidden))
            print(f"  {name:13} {error.compute():.3f}")


if __name__ == "__main__":
    main()
