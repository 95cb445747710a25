"""What a codebook costs: a Parquet table with marks, a condition and a formula, through the command.

    python benchmarks/codebook.py [--rows 5000000] [--repeats 2] [--folder DIR] [flags of impute]

Without the codebook the same table is filled with nulls in place of its marks, so that the models do the
same work. It needs about 600 bytes a row on disk.
"""

import argparse
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from measuring import Targets, run

OTHERS, FACTORS, BLOCK_ROWS = 14, 4, 100_000
BOOK = """column,missing,only_if,formula
sleep,-1|-3,,
drinks,97..99,,
cigarettes,,smoker == 'yes',
bmi,,,weight / height ** 2
"""


def block(index: int, rows: int, marked: bool) -> pa.Table:
    loadings = np.random.default_rng(0).normal(size=(OTHERS + 6, FACTORS)) / np.sqrt(2 * FACTORS)
    random = np.random.default_rng(index + 1)
    z = loadings @ random.normal(size=(FACTORS, rows)) + random.normal(size=(len(loadings), rows)) / np.sqrt(
        2
    )
    table = pd.DataFrame({f"x{j}": own for j, own in enumerate(z[6:])}).assign(
        sleep=7 + z[0],
        drinks=np.round(20 + 3 * z[1]),
        smoker=np.where(z[2] > 0.5, "yes", "no"),
        cigarettes=np.where(z[2] > 0.5, 20 + 3 * z[3], np.nan),
        height=1.7 + 0.08 * z[4],
        weight=80 + 10 * z[5],
    )
    table = table.mask(random.random(table.shape) < 0.1)
    table["bmi"] = table.weight / table.height**2
    if marked:
        table = table.fillna({"sleep": -1, "drinks": 99})
    return pa.Table.from_pandas(table, preserve_index=False)


def check(path: Path) -> None:
    filled = next(pq.ParquetFile(path).iter_batches(BLOCK_ROWS)).to_pandas()
    if filled.sleep.min() < 0 or (filled.cigarettes.notna() != (filled.smoker == "yes")).any():
        raise AssertionError("a mark is left, or the condition does not hold")
    np.testing.assert_allclose(filled.bmi, filled.weight / filled.height**2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--folder")
    args, flags = parser.parse_known_args()
    found: dict[bool, list[tuple[float, float]]] = {False: [], True: []}
    with tempfile.TemporaryDirectory(dir=args.folder) as name:
        folder = Path(name)
        (folder / "book.csv").write_text(BOOK)
        for marked in found:
            with pq.ParquetWriter(folder / f"{marked}.parquet", block(0, 100, marked).schema) as writer:
                for index, start in enumerate(range(0, args.rows, BLOCK_ROWS)):
                    writer.write_table(block(index, min(BLOCK_ROWS, args.rows - start), marked))
        for marked in [False, True] * args.repeats:
            command = [sys.executable, "-m", "misspa_dask", "impute", "--overwrite"]
            command += [str(folder / f"{marked}.parquet"), str(folder / "out.parquet"), "--categorical"]
            command += ["--codebook", str(folder / "book.csv")] * marked
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            seconds, peak, _ = run([*command, *(flags or ["--workers=2", "--memory-limit=1GiB"])])
            used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
            title = "with the codebook" if marked else "without"
            print(f"{title}: {seconds:.1f} s, {used:.1f} s of CPU, peak {peak / 2**30:.2f} GiB", flush=True)
            found[marked].append((seconds, peak))
        check(folder / "out.parquet")
    targets, ratios = Targets(), np.min(found[True], axis=0) / np.min(found[False], axis=0)
    targets.check("time over that without", ratios[0], most=1.15)
    targets.check("memory over that without", ratios[1], most=1.05)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
