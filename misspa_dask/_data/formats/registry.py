"""The table of formats: the names that stand for each, its reader and writer, and what it can hold."""

import os
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

from misspa_dask._storage.location import redact

Content = Literal[
    "long table", "words", "several matrices", "further outputs", "variable labels", "value labels"
]
"""What a file may hold beyond one matrix of numbers. `words` are levels that are no numbers."""


@dataclass(frozen=True)
class Format:
    """Functions are named as `module:function` within this folder, since some bring heavy libraries."""

    name: str
    endings: tuple[str, ...]
    reader: str
    """Takes an `InputFile` and the `ReadOptions`, and returns a `Document`."""
    writer: str
    """Converts: takes a `Document` of another format, the target, the results and the `WriteOptions`.
    Empty for a format that is only read."""
    holds: tuple[Content, ...] = ()
    refuses: tuple[str, ...] = ("separator", "encoding", "header", "decimal")
    """The options for text tables that mean nothing to the reader."""
    check: str | None = None
    """Takes a `Document` and the target, and refuses before any work what the writer could not write."""


def _text(name: str, endings: tuple[str, ...], writer: str, *holds: Content) -> Format:
    endings = (*endings, *(f"{ending}.gz" for ending in endings))
    return Format(name, endings, "text.document:TextDocument", f"text.output:{writer}", holds, refuses=())


_TABLE: tuple[Content, ...] = ("long table", "words")
_DATASET: tuple[Content, ...] = ("words", "several matrices", "further outputs")


def _statistical(name: str, endings: tuple[str, ...], *holds: Content) -> Format:
    return Format(
        name, endings, "statistical.document:StatisticalDocument", "statistical.converting:write_statistical",
        (*_TABLE, "variable labels", *holds), ("separator", "header", "decimal"),
        "statistical.converting:check_fits",
    )  # fmt: skip


FORMATS = (
    _text("geo", ("_series_matrix.txt",), "write_geo"),
    _text("csv", (".csv",), "write_csv", *_TABLE),
    _text("tsv", (".tsv", ".tab"), "write_tsv", *_TABLE),
    TEXT := _text("txt", (".txt",), "write_tsv", *_TABLE),
    _text("gct", (".gct",), "write_gct"),
    _text("pcl", (".pcl",), "write_pcl"),
    _text("cdt", (".cdt",), "write_cdt"),
    Format(
        "xlsx", (".xlsx",), "xlsx.document:WorkbookDocument", "xlsx.output:write_workbook",
        (*_TABLE, "several matrices"), refuses=("separator", "encoding"), check="xlsx.output:check_fits",
    ),
    PARQUET := Format(
        "parquet", (".parquet", ".pq"), "parquet.document:ParquetDocument", "parquet.output:write_parquet",
        _TABLE,
    ),
    _statistical("spss", (".sav", ".zsav"), "value labels"),
    _statistical("stata", (".dta",), "value labels"),
    _statistical("xport", (".xpt", ".xport")),
    replace(_statistical("sas7bdat", (".sas7bdat",)), writer=""),
    Format("npy", (".npy",), "npy:NpyDocument", "npy:write_npy"),
    Format(
        "netcdf", (".nc", ".nc4"), "netcdf.document:open_netcdf", "netcdf.document:write_netcdf", _DATASET
    ),
    Format(
        "h5ad", (".h5ad",), "anndata:open_h5ad", "anndata:write_h5ad", ("further outputs",),
        check="anndata:check_installed",
    ),
    ZARR := Format("zarr", (".zarr", ".vcz"), "zarr.document:open_zarr", "zarr.output:write_zarr", _DATASET),
)  # fmt: skip
"""A name stands for the first format that has its ending."""


def named_format(name: str) -> Format | None:
    # Of a chain such as zip://table.csv::archive.zip, the first link says what is read.
    lower = redact(name).partition("::")[0].rstrip("/").lower()
    return next((form for form in FORMATS if lower.endswith(form.endings)), None)


def extension(name: str) -> str:
    return os.path.splitext(redact(name).rstrip("/").lower().removesuffix(".gz"))[1]


def load(function: str) -> Callable[..., Any]:
    """Import a function that the table names."""
    return pkgutil.resolve_name(f"{__package__}.{function}")
