"""`misspa simulate`: write one of the paper's four models, block by block."""

import argparse

import misspa_dask
from misspa_dask._cli import progress
from misspa_dask._cli.keywords import count, keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("destination", metavar="OUT", help="a Zarr store, or any file that convert can write")
    flag("--model", type=int, choices=(1, 2, 3, 4), help="the paper's model (default: 4)")
    flag("--samples", type=count, metavar="N", help="rows (default: 1000)")
    flag("--features", type=count, metavar="P", help="columns (default: 100)")
    flag("--missing", type=float, metavar="SHARE", help="the share of gaps (default: 0.1)")
    flag("--seed", type=int, metavar="N", help="the same seed gives the same matrix (default: 0)")
    flag("--dtype", choices=("float32", "float64"), help="(default: float32)")
    flag("--truth", metavar="PATH", help="also write the matrix without gaps")
    flag("--overwrite", action="store_true", help="replace existing outputs")
    progress.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    with progress.showing_progress(args.quiet) as listener:
        misspa_dask.simulate_file(**keywords(args), progress=listener)
    return 0
