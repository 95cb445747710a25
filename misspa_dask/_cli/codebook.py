"""`misspa codebook`: a table of what will be done to each column, to edit and give back."""

import argparse

import misspa_dask
from misspa_dask._cli import flags, progress
from misspa_dask._options.files import CodebookOptions

EXAMPLES = {
    "Write a row for each column. Edit it, and give it to `misspa impute` with --codebook.": (
        "cohort.csv codebook.csv --categorical"
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_method(parser)
    flags.add(parser, CodebookOptions, "source", "destination")


def run(args: argparse.Namespace) -> int:
    options = flags.keywords(args)
    with progress.showing_progress(args.quiet) as listener:
        misspa_dask.codebook(options.pop("source"), **options, progress=listener)
    return 0
