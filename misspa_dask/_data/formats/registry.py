"""Which format a name stands for, and the way from any format to any other.

Each format's module is imported only when it is used, since some bring heavy libraries.
"""

import importlib.util
import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from misspa_dask._data.document import Document, Filled, ReadOptions, WriteOptions
from misspa_dask._data.genotypes.other_formats import refuse_variant_input, refuse_variant_output
from misspa_dask._data.levels.labels import check_are_numbers, with_numbers
from misspa_dask._data.tables.layout import refuse_options
from misspa_dask._data.tables.long import LongDocument, as_one_column, check_long
from misspa_dask._data.tables.outputs import Bands, sibling_names, write_files
from misspa_dask._data.tables.scratch import Scratch
from misspa_dask._errors import MisspaError
from misspa_dask._storage.location import Location, redact
from misspa_dask._storage.output import is_zarr, work_folder
from misspa_dask._warning import warn
from misspa_dask._wording import listed

logger = logging.getLogger("misspa_dask")

_TEXT = {
    "_series_matrix.txt": "geo",
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".txt": "txt",
    ".gct": "gct",
    ".pcl": "pcl",
    ".cdt": "cdt",
}
_BINARY = {
    ".xlsx": "xlsx",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".npy": "npy",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".h5ad": "h5ad",
    ".zarr": "zarr",
    ".vcz": "zarr",
}
CONTAINERS = ("zarr", "netcdf", "h5ad")
"""The formats that hold further outputs as variables or layers."""
_TABLES = ("csv", "tsv", "txt", "xlsx", "parquet")
"""The formats that can hold a long table."""
_ENDINGS = {**_TEXT, **{f"{ending}.gz": form for ending, form in _TEXT.items()}, **_BINARY}


def _named_format(name: str) -> str | None:
    # Of a chain such as zip://table.csv::archive.zip, the first link says what is read.
    lower = redact(name).partition("::")[0].rstrip("/").lower()
    return next((form for ending, form in _ENDINGS.items() if lower.endswith(ending)), None)


def _extension(name: str) -> str:
    return os.path.splitext(redact(name).rstrip("/").lower().removesuffix(".gz"))[1]


def open_document(path: str, options: ReadOptions) -> Document:
    """Open a file or store. A name that says nothing is a Zarr store if it is one, and otherwise text."""
    if options.layer is not None:
        options = replace(options, variables=(*options.variables, options.layer), layer=None)
    refuse_variant_input(redact(path))
    if redact(path).lower().endswith((".zarr.zip", ".vcz.zip")) and "::" not in path:
        path = f"zip://::{path}"
    place, form = Location.of(path, options.storage_options), _named_format(path)
    with place.reporting("read"):
        is_folder = os.path.isdir(place.url) if place.is_local else form is None and is_zarr(place)
        if form != "zarr" and not is_folder and not (os.path.exists(path) or place.exists()):
            if not work_folder(place).exists():
                raise MisspaError(f"{place} does not exist. Check the path.")
            raise MisspaError(f"{place} is unfinished. Repeat the command that made it.")
    if is_folder and form != "parquet":
        form = "zarr"
    if form in _BINARY.values():
        unused = ["separator", "encoding", *([] if form == "xlsx" else ["header", "decimal"])]
        refuse_options(options, f"{place.name}, which is not a text table", *unused)
    check_long(options.long, options.add_rows)
    if form in _BINARY.values() and form not in _TABLES:
        refuse_options(options, f"{place.name}, which is not a table", "long")
    document = _open(form, path, as_one_column(options) if options.long else options)
    document.scratch, document.format = options.scratch, form if form in _BINARY.values() else "text"
    try:
        return LongDocument(document, options, redact(path)) if options.long else document
    except BaseException:
        document.close()
        raise


def _open(form: str | None, path: str, options: ReadOptions) -> Document:
    if form == "zarr":
        from misspa_dask._data.formats.zarr.document import open_zarr

        return open_zarr(path, options)
    if form == "netcdf":
        from misspa_dask._data.formats.netcdf.document import open_netcdf

        return open_netcdf(path, options)
    if form == "h5ad":
        from misspa_dask._data.formats.anndata import open_h5ad

        return open_h5ad(path, options)
    kind: Any
    if form == "xlsx":
        from misspa_dask._data.formats.xlsx.document import WorkbookDocument as kind
    elif form == "parquet":
        from misspa_dask._data.formats.parquet.document import ParquetDocument as kind
    elif form == "npy":
        from misspa_dask._data.formats.npy import NpyDocument as kind
    else:
        from misspa_dask._data.formats.text.document import TextDocument as kind
    scratch = Scratch(options.scratch)
    try:
        return kind(path, options, scratch)
    except BaseException:
        scratch.close()
        raise


def _conversion(document: Document, target: str) -> str | None:
    """Return the format to convert to, or None where the document writes itself."""
    form = _named_format(target)
    if document.from_probabilities:
        refuse_variant_output(redact(target))
    if isinstance(document, LongDocument):
        # Only text takes further rows as it is. A workbook or a Parquet table is written anew for them.
        is_new = document.adds_rows and document.format != "text"
        return _conversion(document.table, target) or (form if is_new else None)
    if document.format == "text":
        return _text_conversion(document, target, form)
    if form == document.format or (form is None and document.format == "zarr" and not _extension(target)):
        return None
    if form is None:
        raise _unknown_ending(target)
    if {form, document.format} == {"zarr", "h5ad"}:
        from misspa_dask._data.formats.anndata import AnnDataDocument

        return None if isinstance(document, AnnDataDocument) else form
    return form


def _text_conversion(document: Any, target: str, form: str | None) -> str | None:
    from misspa_dask._data.tables.known_layouts import CDT, GCT, GEO, PCL

    if form is None and _extension(target) not in ("", _extension(document.name)):
        raise _unknown_ending(target)
    if form is None or form in ("txt", _named_format(document.name)):
        return None
    if own := {GEO: "geo", GCT: "gct", PCL: "pcl", CDT: "cdt"}.get(document.table.layout.form):
        return None if form == own else form
    return None if document.grid.separator in {"csv": ",;", "tsv": "\t"}.get(form, "") else form


def _unknown_ending(target: str) -> MisspaError:
    return MisspaError(
        f"The name {redact(target)} does not say which format to write. End it with one of "
        f"{', '.join(_TEXT)} (each also with .gz), {', '.join(_BINARY)}."
    )


def check_target_format(document: Document, target: str) -> None:
    """Refuse, before any work, a target whose format cannot hold the document."""
    form = _conversion(document, target)
    if len(document.matrices) > 1 and form not in (None, "zarr", "netcdf", "xlsx"):
        raise MisspaError(
            f"{redact(target)} can hold one matrix, and the input has "
            f"{listed([matrix.name for matrix in document.matrices])}. Choose one with --var."
        )
    if form == "xlsx":
        from misspa_dask._data.formats.xlsx.output import check_fits

        for matrix in (document.unpivoted() if isinstance(document, LongDocument) else document).matrices:
            check_fits(matrix, redact(target))
    if form not in (None, *_TABLES, "zarr", "netcdf"):
        check_are_numbers(document.matrices[0], redact(target))
    if form == "h5ad" and importlib.util.find_spec("anndata") is None:
        raise MisspaError(f"Writing {redact(target)} needs AnnData. Install the extra `anndata`.")


def output_paths(
    document: Document, target: str, standard_error: bool = False, mask: bool = False, draws: int = 0
) -> list[str]:
    """Return the target, and the files or stores beside it that will hold further outputs."""
    form = _conversion(document, target)
    if (form or document.format) not in CONTAINERS:
        return [target, *sibling_names(target, standard_error, mask, draws)]
    from misspa_dask._data.formats.zarr.document import ZarrArray, further_store

    wanted = {"standard_error": standard_error, "mask": mask, "draws": draws}
    is_bare = form is None and isinstance(document, ZarrArray)
    return [target, *(further_store(target, field) for field in wanted if is_bare and wanted[field])]


def write_document(document: Document, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
    """Write a result for each matrix, in the format that the target's name stands for."""
    check_target_format(document, target)
    form = _conversion(document, target)
    if form is not None and document.only_in_own_format:
        warn(
            f"{redact(target)} is of another format, which leaves out {listed(document.only_in_own_format)}. "
            "To keep them, write the input's own format."
        )
    if isinstance(document, LongDocument) and form in (None, *_TABLES):
        if form == document.format == "xlsx":
            warn(
                f"To add rows, {redact(target)} is written anew: it has the table, but no styles or other "
                "sheets."
            )
        results = [document.results(results[0])]
        document = document.unpivoted()
    if form not in (None, *_TABLES, "zarr", "netcdf"):
        results = [with_numbers(document.matrices[0], results[0])]
    if form is None:
        document.write(target, results, options)
    elif form == "h5ad":
        from misspa_dask._data.formats.anndata import write_h5ad

        write_h5ad(target, document.matrices[0], results[0], options, document.scratch)
    elif form in CONTAINERS:
        _write_dataset(form, document, target, results, options)
    else:
        _write_table(form, document, target, results, options)


def _write_dataset(
    form: str, document: Document, target: str, results: Sequence[Filled], options: WriteOptions
) -> None:
    from misspa_dask._data.formats.zarr.output import as_dataset, write_dataset

    # What has named dimensions keeps them, with its other variables.
    labelled = getattr(document, "labelled", None)
    dataset = as_dataset(document.matrices, results) if labelled is None else labelled.assemble(results)
    if form == "zarr":
        write_dataset(target, dataset, options)
    else:
        from misspa_dask._data.formats.netcdf.document import write_netcdf

        write_netcdf(target, dataset, options, document.scratch)


def _write_table(
    form: str, document: Document, target: str, results: Sequence[Filled], options: WriteOptions
) -> None:
    from misspa_dask._data.tables import frame as framing

    if form == "npy":
        from misspa_dask._data.formats.npy import write_npy

        write_files(target, results, [False], options, document.scratch, write_npy)
        return
    frames = {matrix.name: framing.frame_for(form, matrix) for matrix in document.matrices}

    def write(path: Path, bands: Sequence[Bands], keeps_observed: bool) -> None:
        own = {name: frame.of_output(keeps_observed) for name, frame in frames.items()}
        first = next(iter(own.values()))
        if form == "xlsx":
            from misspa_dask._data.formats.xlsx.output import write_workbook

            write_workbook(path, own, bands)
        elif form == "parquet":
            from misspa_dask._data.formats.parquet.output import write_parquet

            write_parquet(path, first, bands[0])
        else:
            framing.write_text(path, first, bands[0], "," if form == "csv" else "\t")

    transposed = [frame.samples_in == "columns" for frame in frames.values()]
    write_files(target, results, transposed, options, document.scratch, write)
    if transposed[0] and form in ("csv", "tsv", "txt", "xlsx"):
        logger.info("The samples of %s lie in columns: read it with --samples-in columns.", redact(target))
