"""The default's price over that of mean filling on the shapes that users hold, from Zarr to Zarr.

    python benchmarks/shapes.py [wide omics cohort censored] [--size SHARE] [--repeats N]

Both sides are whole processes with two workers of 2 GiB. The data are simulated chunk by chunk.
The error is taken on the first chunk, in each feature's standard deviations.
`--size` shrinks the number of chunks.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from mean_filling import Setting
from measuring import Targets
from scipy.signal import lfilter
from scipy.special import expit

Generator = np.random.Generator


def chained(rng: Generator, shape: tuple[int, int]) -> np.ndarray:
    """Standard normal features, each correlated at 0.9 with the one before."""
    steps = rng.normal(size=shape)
    steps[:, 1:] *= np.sqrt(1 - 0.9**2)
    return lfilter([1], [1, -0.9], steps, axis=1)


def omics(rng: Generator, shape: tuple[int, int]) -> np.ndarray:
    """Twelve factors for all chunks, modules of about ten features in no order, noise, and unlike levels."""
    n, p = shape
    shared = np.random.default_rng(0).normal(size=(n, 12)) @ rng.normal(scale=0.25, size=(12, p))
    own = rng.choice(rng.normal(size=(n, p // 10)), p, axis=1) * rng.uniform(size=p)
    return rng.normal(rng.normal(8, 2, p) + shared + own, 0.5)


def cohort(rng: Generator, shape: tuple[int, int]) -> np.ndarray:
    """Of each ten features two are lognormal, one is a square and one has two values."""
    values, place = chained(rng, shape), np.arange(shape[1]) % 10
    return np.select(
        [place % 5 == 0, place == 1, place == 2], [np.exp(values), values**2, values > 0.5], values
    )


def intensities(rng: Generator, shape: tuple[int, int]) -> np.ndarray:
    return chained(rng, shape) + np.linspace(18, 24, shape[1])


class Shape(NamedTuple):
    law: Callable[[Generator, tuple[int, int]], np.ndarray]
    chance_of_gap: Callable[[np.ndarray], np.ndarray | float]
    chunk: tuple[int, int]
    chunks: int
    axis: int
    most_price: float
    most_error: float


SHAPES = {
    "wide": Shape(chained, lambda _: 0.02, (200, 25_000), 20, 1, 4, 0.342),
    "omics": Shape(omics, lambda _: 0.03, (500, 10_000), 20, 1, 10, 0.52),
    "cohort": Shape(cohort, lambda _: 0.1, (50_000, 100), 40, 0, 5, 0.432),
    "censored": Shape(intensities, lambda y: 0.02 + expit(2 * (18.3 - y)), (50_000, 100), 40, 0, 3, 0.434),
}


def simulate(shape: Shape, number: int) -> tuple[np.ndarray, np.ndarray]:
    """One chunk's true values, and where its gaps are."""
    rng = np.random.default_rng([1, number])
    truth = shape.law(rng, shape.chunk)
    return truth, rng.random(shape.chunk) < shape.chance_of_gap(truth)


def measure(targets: Targets, shape: Shape, setting: Setting) -> None:
    path, count = setting.folder / "in.zarr", max(round(shape.chunks * setting.size), 1)
    whole = tuple(size * (count if axis == shape.axis else 1) for axis, size in enumerate(shape.chunk))
    store = zarr.create_array(path, shape=whole, chunks=shape.chunk, dtype="f4")
    for number in range(count):
        truth, gaps = simulate(shape, number)
        store.blocks[(0, number) if shape.axis else (number, 0)] = np.where(gaps, np.nan, truth)
    print("{:,} x {:,}: ".format(*whole), end="", flush=True)
    seconds = setting.medians({"means": setting.by_means(path), "auto": setting.ours(path, "auto")})
    truth, gaps = simulate(shape, 0)
    misses = (zarr.open_array(setting.folder / "auto.zarr").blocks[0, 0] - truth) / truth.std(axis=0)
    targets.check("price over the means'", seconds["auto"] / seconds["means"], most=shape.most_price)
    targets.check("error", np.sqrt(np.mean(misses[gaps] ** 2)), most=shape.most_error)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", default=list(SHAPES), metavar="SHAPE", help=", ".join(SHAPES))
    parser.add_argument("--size", type=float, default=1.0)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--folder", help="where the stores are made (default: the temporary folder)")
    args, targets = parser.parse_args(), Targets()
    for name in args.shapes:
        print(name, end=", ")
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            measure(targets, SHAPES[name], Setting(Path(folder), args.size, args.repeats, "2GiB"))
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
