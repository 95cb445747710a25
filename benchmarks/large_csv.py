"""A CSV of 2 GB through the command: the peak memory of all processes, and how the time grows.

    python benchmarks/large_csv.py [--gigabytes 1 2] [--features 100] [--folder DIR] [flags of impute]

It needs about four times the largest size on disk.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from measuring import run

MEMORY_TARGET = 3 * 2**30
GROWTH_TARGET = 1.1
"""The most by which the time a byte may grow from the smallest size to the largest."""
FACTORS, BLOCK_CELLS = 5, 2_000_000


def block(index: int, features: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the truth and the 10% of gaps for some rows of a five-factor model."""
    loadings = np.random.default_rng(0).normal(size=(FACTORS, features))
    random, rows = np.random.default_rng(index + 1), max(1, BLOCK_CELLS // features)
    truth = random.normal(size=(rows, FACTORS)) @ loadings + random.normal(size=(rows, features))
    return truth, random.random(truth.shape) < 0.1


def write_table(path: Path, size: float, features: int) -> int:
    rows = index = 0
    with open(path, "wb") as file:
        while file.tell() < size:
            truth, gaps = block(index, features)
            columns = {f"f{j}": pa.array(truth[:, j], mask=gaps[:, j]) for j in range(features)}
            table = pa.table({"sample": [f"s{rows + row}" for row in range(len(truth))], **columns})
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=not index))
            rows, index = rows + len(truth), index + 1
    return rows


def error_in_first_block(path: Path, features: int) -> float:
    truth, gaps = block(0, features)
    batches, options = [], pyarrow.csv.ReadOptions(block_size=2**26)
    for batch in pyarrow.csv.open_csv(path, options):
        batches.append(batch)
        if sum(map(len, batches)) >= len(truth):
            break
    filled = np.column_stack(pa.Table.from_batches(batches).columns[1:])[: len(truth)]
    if not np.array_equal(filled[~gaps], truth[~gaps]):
        raise AssertionError("observed values have changed")
    return float(np.sqrt(np.mean((filled - truth)[gaps] ** 2) / truth[gaps].var()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--gigabytes", type=float, nargs="+", default=[1, 2])
    parser.add_argument("--features", type=int, default=100)
    parser.add_argument("--folder")
    args, flags = parser.parse_known_args()
    rates, peaks = [], []
    for gigabytes in sorted(args.gigabytes):
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            table, filled = Path(folder, "in.csv"), Path(folder, "out.csv")
            rows = write_table(table, gigabytes * 1e9, args.features)
            command = [sys.executable, "-m", "misspa_dask", "impute", str(table), str(filled), *flags]
            seconds, peak, _ = run(command)
            size, error = table.stat().st_size / 1e9, error_in_first_block(filled, args.features)
        rates.append(seconds / size)
        peaks.append(peak)
        print(
            f"{size:.2f} GB, {rows:,} x {args.features:,}: {seconds:.0f} s ({rates[-1]:.0f} s a GB), "
            f"peak {peak / 2**30:.2f} GiB, NRMSE {error:.3f}",
            flush=True,
        )
    return int(max(peaks) > MEMORY_TARGET or rates[-1] > GROWTH_TARGET * rates[0])


if __name__ == "__main__":
    sys.exit(main())
