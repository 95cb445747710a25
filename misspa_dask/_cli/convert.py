"""`misspa convert`: the same matrix, with its gaps and labels, in another format."""

import argparse
from contextlib import closing

from misspa_dask._cli import progress, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="a file, a store or a URL")
    parser.add_argument("output", metavar="OUT", help="its name says the format, such as .zarr or .csv.gz")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT, once the new one is whole")
    progress.add_arguments(parser)
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from misspa_dask._data.document import Filled, WriteOptions
    from misspa_dask._data.formats import open_document, write_document
    from misspa_dask._data.stores.zarr_source import as_dask
    from misspa_dask._execution.source import Source
    from misspa_dask._storage.location import redact
    from misspa_dask._storage.output import check_target

    options = reading.options(args)
    storage = options.storage_options
    check_target(args.output, [args.input], overwrite=args.overwrite, storage_options=storage)
    with progress.showing_progress(args.quiet), closing(open_document(args.input, options)) as document:
        for remark in document.remarks:
            progress.say(remark)
        matrices = [matrix.values for matrix in document.matrices]
        results = [Filled(as_dask(values) if isinstance(values, Source) else values) for values in matrices]
        writing = WriteOptions(overwrite=args.overwrite, storage_options=storage)
        write_document(document, args.output, results, writing)
        progress.say(f"Wrote {redact(args.output)}.")
    return 0
