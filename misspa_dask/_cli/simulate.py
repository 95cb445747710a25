"""`misspa simulate`: write one of the paper's four models, block by block."""

import argparse

import misspa_dask
from misspa_dask._cli import flags, progress
from misspa_dask._options.files import SimulateOptions

EXAMPLES = {
    "A small table to try the other commands on.": "gaps.csv --samples 200 --features 8",
    "A large store, and the same without gaps.": "big.zarr --samples 1000000 --missing 0.2 --truth full.zarr",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add(parser, SimulateOptions, "destination")


def run(args: argparse.Namespace) -> int:
    with progress.showing_progress(args.quiet) as listener:
        misspa_dask.simulate_file(**flags.keywords(args), progress=listener)
    return 0
