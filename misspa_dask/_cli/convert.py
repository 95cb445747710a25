"""`misspa convert`: the same matrix, with its gaps and labels, in another format."""

import argparse

import misspa_dask
from misspa_dask._cli import flags, progress
from misspa_dask._options.files import ConvertOptions

EXAMPLES = {
    "Store a table as Zarr, with its gaps and labels.": "gaps.csv gaps.zarr",
    "Take one layer, and make gaps of its zeros.": "cells.h5ad raw.parquet --var raw --missing-value 0",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add(parser, ConvertOptions, "source", "destination")


def run(args: argparse.Namespace) -> int:
    with progress.showing_progress(args.quiet) as listener:
        misspa_dask.convert_file(**flags.keywords(args), progress=listener)
    return 0
