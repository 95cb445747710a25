"""`misspa convert`: the same matrix, with its gaps and labels, in another format."""

import argparse

import misspa_dask
from misspa_dask._cli import progress, reading
from misspa_dask._cli.keywords import keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="a file, a store or a URL")
    parser.add_argument(
        "destination", metavar="OUT", help="its name says the format, such as .zarr or .csv.gz"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace OUT, once the new one is whole")
    progress.add_arguments(parser)
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    with progress.showing_progress(args.quiet) as listener:
        misspa_dask.convert_file(**keywords(args), progress=listener)
    return 0
