"""Genotypes: beside Beagle on real calls, and from VCF Zarr to VCF Zarr on workers with little memory.

    python benchmarks/genotypes.py beagle DATA [--sets array sequence] [--variants N]
    python benchmarks/genotypes.py scale [--samples 5000] [--variants 100000] [--folder DIR]

`beagle` needs Debian's package of that name, and DATA/genotypes/NAME.vcf.gz with biallelic calls.
A twentieth of the observed ones is hidden. Each program gets one thread. `scale` simulates with msprime.
"""

import argparse
import gzip
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil
import zarr
from measuring import Targets, run

MISSPA = [sys.executable, "-m", "misspa_dask", "impute"]
BANDS = {"under 1%": (0, 0.01), "1 to 5%": (0.01, 0.05), "over 5%": (0.05, 0.51)}
CHUNKS = 1000, 10_000  # bio2zarr's


def read_vcf(path: Path) -> tuple[list[str], pd.DataFrame, np.ndarray]:
    """The header, the fixed columns and the calls (variants, samples, 2)."""
    with gzip.open(path, "rt") as file:
        header = []
        while not header or header[-1].startswith("##"):
            header.append(file.readline())
        table = pd.read_csv(file, sep="\t", header=None, dtype=str)
    text = np.ascontiguousarray(table.iloc[:, 9:].to_numpy().astype("S3"))
    return header, table.iloc[:, :9], (text[..., None].view(np.uint8)[..., ::2] - ord("0")).astype(np.int8)


def write_vcf(path: Path, header: list[str], fixed: pd.DataFrame, calls: np.ndarray) -> None:
    text = np.full((*calls.shape[:2], 4), list(b"\t./."), np.uint8)
    text[..., 1::2] = np.where(calls < 0, ord("."), calls + ord("0"))
    with gzip.open(path, "wb", compresslevel=1) as file:
        file.write("".join(header).encode())
        for start, rest in zip(fixed.itertuples(index=False), text, strict=True):
            file.write("\t".join(start).encode() + rest.tobytes() + b"\n")


def create_store(
    path: Path, positions: np.ndarray, samples: int, contigs: np.ndarray | int = 0
) -> Callable[[int, np.ndarray], None]:
    """Returns the function that writes calls, from a variant on."""
    group, count = zarr.create_group(path, zarr_format=2), positions.size

    def add(name: str, dims: list[str], **arguments: Any) -> zarr.Array:
        return group.create_array(name, attributes={"_ARRAY_DIMENSIONS": dims}, fill_value=None, **arguments)

    add("variant_contig", ["variants"], data=np.full(count, contigs, np.int32))
    add("variant_position", ["variants"], data=positions.astype(np.int32))
    add("variant_allele", ["variants", "alleles"], data=np.tile(np.array(["A", "C"]), (count, 1)))
    layout = {"shape": (count, samples, 2), "chunks": (CHUNKS[0], min(CHUNKS[1], samples), 2)}
    stored = add("call_genotype", ["variants", "samples", "ploidy"], dtype="i1", **layout)
    mask = add("call_genotype_mask", ["variants", "samples", "ploidy"], dtype=bool, **layout)

    def write(start: int, calls: np.ndarray) -> None:
        stored[start : start + len(calls)], mask[start : start + len(calls)] = calls, calls < 0

    return write


def processor_seconds(command: list[str]) -> tuple[float, float]:
    """The seconds on the clock, and those of the processor, which other work disturbs less."""
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=os.environ | one_thread)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - start, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def by_beagle(
    folder: Path, header: list[str], fixed: pd.DataFrame, calls: np.ndarray
) -> tuple[tuple[float, float], np.ndarray]:
    write_vcf(folder / "gaps.vcf.gz", header, fixed, calls)
    seconds = processor_seconds(["beagle", f"gt={folder}/gaps.vcf.gz", f"out={folder}/beagle", "nthreads=1"])
    return seconds, read_vcf(folder / "beagle.vcf.gz")[2].sum(axis=2)


def by_misspa(folder: Path, fixed: pd.DataFrame, calls: np.ndarray) -> tuple[tuple[float, float], zarr.Group]:
    create_store(folder / "gaps.vcz", fixed[1].to_numpy(int), calls.shape[1], pd.factorize(fixed[0])[0])(
        0, calls
    )
    flags = ["--genotype-fields=DS,GP", "--quiet"]
    seconds = processor_seconds([*MISSPA, str(folder / "gaps.vcz"), str(folder / "filled.vcz"), *flags])
    return seconds, zarr.open_group(folder / "filled.vcz")


def beside_beagle(targets: Targets, path: Path, variants: int | None, folder: Path) -> None:
    header, fixed, calls = read_vcf(path)
    fixed, calls = fixed[:variants], calls[:variants]
    seen = (calls >= 0).all(axis=2)
    hidden = (np.random.default_rng(0).random(calls.shape[:2]) < 0.05) & seen
    gappy = np.where((hidden | ~seen)[..., None], np.int8(-1), calls)
    our_seconds, store = by_misspa(folder, fixed, gappy)
    their_seconds, theirs = by_beagle(folder, header, fixed, gappy)
    ours, dosages, law = (np.asarray(store[f"call_{name}"])[hidden] for name in ("genotype", "DS", "GP"))
    truth, ours, theirs = calls.sum(axis=2)[hidden], ours.sum(axis=1), theirs[hidden]
    frequency = calls.mean(axis=(1, 2), where=seen[..., None])[np.nonzero(hidden)[0]]

    def rmse(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean((values - truth) ** 2)))

    def minor_alleles(values: np.ndarray, low: float = 0, high: float = 0.51) -> float:
        """As a share of those that were hidden."""
        chosen = (low <= (minor := np.minimum(frequency, 1 - frequency))) & (minor < high)
        found, true = (np.where(frequency > 0.5, 2 - own, own)[chosen].sum() for own in (values, truth))
        return float(found / true) if true else np.nan

    print(f"{path.name}: {calls.shape[1]:,} samples x {len(calls):,} variants")
    rows = (
        ("Beagle", theirs, their_seconds),
        ("calls", ours, our_seconds),
        ("dosages", dosages[:, 0], our_seconds),
    )
    for name, values, (clock, processor) in rows:
        wrong = f"{np.mean(np.round(values) != truth):.3%} wrong"
        bands = ", ".join(f"{minor_alleles(values, *band):.3f} {text}" for text, band in BANDS.items())
        print(f"  {name:8} {wrong}, RMSE {rmse(values):.4f}, {clock:.1f} s ({processor:.1f} s of processor)")
        print(f"           minor alleles over the true number: {minor_alleles(values):.4f} ({bands})")
    if path.name.startswith("sequence"):
        targets.check("speed over Beagle's", their_seconds[1] / our_seconds[1], least=8)
    targets.check(
        "RMSE of dosages over that of Beagle's calls", rmse(dosages[:, 0]) / rmse(theirs), most=1.03
    )
    drift = max(1 - minor_alleles(theirs), 0)
    targets.check("share of minor alleles lost", 1 - minor_alleles(ours), most=drift)
    stated = law.max(axis=1)
    likely = (stated >= 0.9) & (stated <= 0.99)
    right = np.mean((ours == truth)[likely])
    print(
        f"  calls with a probability of 0.9 to 0.99 (mean {stated[likely].mean():.3f}) are right {right:.3f}"
    )
    targets.check("their difference", abs(right - stated[likely].mean()), most=0.02)


def simulate(path: Path, samples: int, variants: int) -> np.ndarray:
    """Write a store with 2% of its calls missing. Returns the true dosages of its first chunk."""
    import msprime

    size, rate = 10_000, 1e-8
    length = int(1.3 * (variants + 500) / (4 * size * rate * np.log(2 * samples)))
    ancestry = msprime.sim_ancestry(
        samples, population_size=size, sequence_length=length, recombination_rate=rate, random_seed=1
    )
    trees = msprime.sim_mutations(ancestry, rate, model="binary", random_seed=1)
    write, rng = create_store(path, trees.sites_position[:variants], samples), np.random.default_rng(0)
    sites, first = trees.variants(copy=False), None
    for start in range(0, variants, CHUNKS[0]):
        count = min(CHUNKS[0], variants - start)
        calls = np.stack([next(sites).genotypes.astype(np.int8) for _ in range(count)]).reshape(count, -1, 2)
        first = calls.sum(axis=2) if first is None else first
        calls[rng.random(calls.shape[:2]) < 0.02] = -1
        write(start, calls)
    return first


class Result(NamedTuple):
    seconds: float
    memory: int


def fill(targets: Targets, store: Path, output: Path, workers: int, *flags: str) -> Result:
    started: set[int] = set()

    def count_workers(family: list[psutil.Process]) -> None:
        started.update(member.pid for member in family if "--multiprocessing-fork" in member.cmdline())

    seconds, peak, _ = run(command(store, output, workers, *flags), count_workers)
    print(f"{store.stem}, {workers} x 2GiB {' '.join(flags)}: {seconds:.1f} s, {peak / 2**30:.2f} GiB")
    targets.check("workers restarted", len(started) - workers, most=0)
    return Result(seconds, peak)


def command(store: Path, output: Path, workers: int, *flags: str) -> list[str]:
    return [*MISSPA, str(store), str(output), f"--workers={workers}", "--memory-limit=2GiB", *flags]


def kill_midway(store: Path, output: Path) -> None:
    """Once more windows are done than two workers checkpoint at a time, or else when the writing starts."""
    arguments = command(store, output, 2)
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, start_new_session=True) as job:
        for line in job.stderr:
            if "writing:" in line or int((re.findall(r"windows: (\d+) of", line) or [0])[0]) > 8:
                os.killpg(job.pid, signal.SIGKILL)
                break
    if job.returncode != -signal.SIGKILL or output.exists():
        raise AssertionError("the job was not killed before its end")


def scale(targets: Targets, samples: int, variants: int, folder: Path) -> None:
    small, large = (folder / f"{samples}x{count}.vcz" for count in (variants // 10, variants))
    simulate(small, samples, variants // 10)
    truth = simulate(large, samples, variants)
    tenth = fill(targets, small, folder / "tenth.vcz", 2)
    two, one = (fill(targets, large, folder / f"{workers}.vcz", workers) for workers in (2, 1))
    targets.check("time over a tenth's", two.seconds / tenth.seconds, most=11)
    targets.check("memory over a tenth's", two.memory / tenth.memory, most=1.3)
    targets.check("speed of two workers over one", one.seconds / two.seconds, least=1.7)

    kill_midway(large, folder / "resumed.vcz")
    resumed = fill(targets, large, folder / "resumed.vcz", 2, "--resume")
    targets.check("time of the resumed job over the whole one's", resumed.seconds / two.seconds, most=0.9)
    given, *outputs = (
        zarr.open_array(path / "call_genotype")
        for path in (large, *(folder / f"{n}.vcz" for n in (2, 1, "resumed")))
    )
    spans = [slice(start, start + CHUNKS[0]) for start in range(0, variants, CHUNKS[0])]
    unequal = sum(
        np.count_nonzero(outputs[0][span] != other[span]) for span in spans for other in outputs[1:]
    )
    targets.check("alleles that differ between the runs", unequal, most=0)
    gaps = given[spans[0]][..., 0] < 0
    print(
        f"  wrong calls in the first chunk: {np.mean((outputs[0][spans[0]].sum(axis=2) != truth)[gaps]):.3%}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=["beagle", "scale"])
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--sets", nargs="+", default=["array", "sequence"])
    parser.add_argument("--samples", type=int, default=5000)
    parser.add_argument("--variants", type=int)
    parser.add_argument("--folder", help="where the stores are made (default: the temporary folder)")
    args, targets = parser.parse_args(), Targets()
    if args.case == "beagle" and (args.data is None or shutil.which("beagle") is None):
        parser.error("this case needs the data's folder, and the command `beagle`")
    for name in args.sets if args.case == "beagle" else [None]:
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            if name is None:
                scale(targets, args.samples, args.variants or 100_000, Path(folder))
            else:
                beside_beagle(
                    targets, args.data / "genotypes" / f"{name}.vcf.gz", args.variants, Path(folder)
                )
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
