"""Stores with a known truth, just large enough to take several waves, panels and blocks."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr


def low_rank(samples, features, seed=0, missing=0.1):
    """Return a complete matrix, and a copy with a share of its cells missing."""
    random = np.random.default_rng(seed)
    truth = random.normal(size=(samples, 3)) @ random.normal(size=(3, features))
    truth += 0.3 * random.normal(size=truth.shape)
    return truth, np.where(random.random(truth.shape) < missing, np.nan, truth)


def save(dataset, path, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*Zarr (format |V)3 specification")
        dataset.to_zarr(path, **options)


def filled(path):
    return xr.open_zarr(path, chunks=None).x.values


@dataclass(frozen=True)
class Case:
    store: Path
    flags: tuple[str, ...]
    expected: np.ndarray
    """The result of an unbroken run in one process."""

    @property
    def options(self):
        """The flags, as keywords."""
        return {
            flag[2:].replace("-", "_"): value
            for flag, value in zip(self.flags[::2], self.flags[1::2], strict=True)
        }

    def check(self, output):
        np.testing.assert_allclose(filled(output), self.expected, rtol=0, atol=1e-8)


def make_case(kind, folder):
    from misspa_dask._cli.main import main

    if kind == "tall":
        # With fewer gaps the patterns are few, and one pass over their sums replaces the waves.
        truth, values = low_rank(140_000, 16, missing=0.25)
        dataset, chunks, flags = xr.Dataset({"x": (("s", "f"), values)}), (16_384, 16), ()
    else:
        truth, values = (matrix.T for matrix in low_rank(30, 3000))
        contigs = np.repeat(np.arange(10), 300)
        dataset, chunks = xr.Dataset({"x": (("f", "s"), values), "contig": ("f", contigs)}), (500, 30)
        flags = ("--sample-dim", "s", "--panels", "contig")
    save(dataset, folder / "in.zarr", encoding={"x": {"chunks": chunks}})
    assert main(["impute", str(folder / "in.zarr"), str(folder / "out.zarr"), "--quiet", *flags]) == 0
    expected, gaps = filled(folder / "out.zarr"), np.isnan(values)
    assert np.std(expected[gaps] - truth[gaps]) < 0.4 * np.std(truth)
    return Case(folder / "in.zarr", flags, expected)
