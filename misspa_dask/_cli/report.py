"""The `--report` flag of `misspa impute`."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from misspa_dask._errors import MisspaError

if TYPE_CHECKING:
    from misspa_dask._data.document import Filled, LabelledMatrix, WriteOptions
    from misspa_dask._estimators.base import BaseImputer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE.html", help="write a page on how far to trust the fills")


def check(args: argparse.Namespace) -> None:
    """Refuse, before any work, a report that could not be written after it."""
    if args.report is None:
        return
    from misspa_dask._report.writing import check_installed
    from misspa_dask._storage.location import Location

    if not Location.of(args.report).name.lower().endswith((".html", ".htm")):
        raise MisspaError("The report is an HTML page. Give --report a name that ends in .html.")
    check_installed()


def write(
    args: argparse.Namespace,
    matrices: Sequence["LabelledMatrix"],
    estimators: Sequence["BaseImputer"],
    results: Sequence["Filled"],
    warnings: Sequence[str],
    options: "WriteOptions",
) -> None:
    from misspa_dask._report.page import Subject
    from misspa_dask._report.writing import write_page
    from misspa_dask._storage.location import Location

    subjects = list(map(Subject, matrices, estimators, (result.values for result in results)))
    write_page(args.report, Location.of(args.input).name, subjects, warnings, options)
