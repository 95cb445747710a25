"""A Parquet table of 25 numeric and 15 categorical columns through the command, on two workers of 1 GiB.

    python benchmarks/mixed_parquet.py [--rows 1250000 5000000] [--folder DIR] [flags of impute]

It needs about 1 kB a row on disk.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from measuring import Targets, run

NUMERIC, CATEGORICAL, FACTORS, BLOCK_ROWS = 25, 15, 5, 100_000


def block(index: int, rows: int) -> tuple[pa.Table, pa.Table]:
    """The truth, and the same with 10% of gaps. Categories are text, ordered dictionaries and Booleans."""
    loadings = np.random.default_rng(0).normal(size=(NUMERIC + CATEGORICAL, FACTORS))
    random = np.random.default_rng(index + 1)
    latent = loadings @ random.normal(size=(FACTORS, rows)) + random.normal(size=(len(loadings), rows))
    columns = {f"x{j}": pa.array(latent[j]) for j in range(NUMERIC)}
    for j, scores in enumerate(latent[NUMERIC:]):
        names = pa.array([f"level {level}" for level in range(3 + j // 3)])
        codes = np.digitize(scores, np.linspace(-2, 2, len(names) - 1)).astype(np.int8)
        ranked = pa.DictionaryArray.from_arrays(codes, names, ordered=True)
        columns[f"c{j}"] = (names.take(codes), ranked, pa.array(scores > 0))[j % 3]
    places = np.arange(rows)
    hidden = {
        name: own.take(pa.array(places, mask=random.random(rows) < 0.1)) for name, own in columns.items()
    }
    return pa.table(columns), pa.table(hidden)


def write_table(path: Path, rows: int) -> None:
    with pq.ParquetWriter(path, block(0, 1)[1].schema) as writer:
        for index, start in enumerate(range(0, rows, BLOCK_ROWS)):
            writer.write_table(block(index, min(BLOCK_ROWS, rows - start))[1])


def errors_in_first_block(path: Path, rows: int) -> tuple[float, float, float]:
    """The NRMSE of the numbers, and the share of wrong levels beside that of the commonest level."""
    truth, given = block(0, min(BLOCK_ROWS, rows))
    file = pq.ParquetFile(path)
    if not file.schema_arrow.equals(truth.schema) or file.metadata.num_rows != rows:
        raise AssertionError("the types or the number of rows have changed")
    filled = next(file.iter_batches(len(truth))).to_pandas()
    truth, gaps = truth.to_pandas(), given.to_pandas().isna()
    if filled.isna().any(axis=None) or not ((filled == truth) | gaps).all(axis=None):
        raise AssertionError("gaps are left, or observed values have changed")
    numbers, levels = truth.columns[:NUMERIC], truth.columns[NUMERIC:]
    squares = ((filled[numbers] - truth[numbers]) / truth[numbers].std()) ** 2
    return (
        float(np.sqrt(squares[gaps[numbers]].mean().mean())),
        float(np.mean([(filled[name] != truth[name])[gaps[name]].mean() for name in levels])),
        float(np.mean([1 - truth[name].value_counts(normalize=True).max() for name in levels])),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_250_000, 5_000_000])
    parser.add_argument("--folder")
    args, flags = parser.parse_known_args()
    rates, targets = [], Targets()
    for rows in sorted(args.rows):
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            table, filled = Path(folder, "in.parquet"), Path(folder, "out.parquet")
            write_table(table, rows)
            command = [
                sys.executable,
                "-m",
                "misspa_dask",
                "impute",
                str(table),
                str(filled),
                "--categorical",
            ]
            seconds, peak, log = run([*command, "--workers=2", "--memory-limit=1GiB", *flags])
            error, wrong, commonest = errors_in_first_block(filled, rows)
        rates.append(seconds / rows)
        print(
            f"{rows:,} x {NUMERIC + CATEGORICAL}: {seconds:.0f} s, peak {peak / 2**30:.2f} GiB in all, NRMSE "
            f"{error:.3f}, wrong levels {wrong:.3f} (the commonest level: {commonest:.3f})",
            flush=True,
        )
        targets.check("workers restarted", log.count("Restarting worker"), most=0)
    if len(rates) > 1:
        targets.check("time a row, of the largest table over the smallest", rates[-1] / rates[0], most=1.1)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
