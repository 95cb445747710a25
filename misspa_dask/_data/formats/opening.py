"""From a path or a URL to a document, by the reader of its format."""

import os
import re
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from misspa_dask._data.document import Document, ReadOptions
from misspa_dask._data.formats.registry import PARQUET, TEXT, ZARR, Format, load, named_format
from misspa_dask._data.genotypes.other_formats import refuse_variant_input
from misspa_dask._data.tables.layout import refuse_options
from misspa_dask._data.tables.long import LongDocument, as_one_column, check_long
from misspa_dask._data.tables.outputs import Unchanged
from misspa_dask._data.tables.scratch import Scratch, local_file
from misspa_dask._errors import MisspaError
from misspa_dask._storage.location import Location, redact
from misspa_dask._storage.output import is_zarr, work_folder


class InputFile:
    """What a reader is given. Whatever it puts into `cleanup` or `scratch` lasts as long as its document."""

    def __init__(self, path: str, options: ReadOptions, cleanup: ExitStack) -> None:
        self._path, self._options, self.cleanup = path, options, cleanup
        self.name, self.place = redact(path), Location.of(path, options.storage_options)
        self.scratch = cleanup.enter_context(closing(Scratch(options.scratch)))

    @cached_property
    def local(self) -> Path:
        """The file itself, or a copy if it is remote or a pipe."""
        local = local_file(self._path, self._options, self.scratch)
        self._guard = Unchanged(local, self.name)
        return local

    def confirm(self) -> None:
        """Refuse a file that has changed since it was first read."""
        self._guard.confirm()


def open_document(path: str, options: ReadOptions) -> Document:
    if options.layer is not None:
        options = replace(options, variables=(*options.variables, options.layer), layer=None)
    refuse_variant_input(redact(path))
    _refuse_r_objects(redact(path))
    if redact(path).lower().endswith((".zarr.zip", ".vcz.zip")) and "::" not in path:
        path = f"zip://::{path}"
    with ExitStack() as cleanup:
        file = InputFile(path, options, cleanup)
        form = _recognise(path, file.place)
        refuse_options(options, f"{file.place.name}, which is not a text table", *form.refuses)
        check_long(options.long, options.add_rows)
        if form.refuses and "long table" not in form.holds:
            refuse_options(options, f"{file.place.name}, which is not a table", "long")
        document = load(form.reader)(file, as_one_column(options) if options.long else options)
        document.scratch, document.format = options.scratch, form
        if options.long:
            document = LongDocument(document, options, file.name)
        document.cleanup = cleanup.pop_all()
        return document


def _refuse_r_objects(name: str) -> None:
    if found := re.fullmatch(r"(?is)(.*)\.(rds|rda|rdata)", name):
        table = f"readRDS({name!r})" if found[2].lower() == "rds" else f"get(load({name!r})[1])"
        raise MisspaError(
            f"{name} holds R's own objects, which are not read. Export the table in R with "
            f"write.csv({table}, {found[1] + '.csv'!r}, row.names = FALSE), or with haven::write_sav to keep "
            "its labels."
        )


def _recognise(path: str, place: Location) -> Format:
    """The format of an input. If its name says nothing, it is a Zarr store if it is one, and else text."""
    form = named_format(path)
    with place.reporting("read"):
        is_folder = os.path.isdir(place.url) if place.is_local else form is None and is_zarr(place)
        if form != ZARR and not is_folder and not (os.path.exists(path) or place.exists()):
            if not work_folder(place).exists():
                raise MisspaError(f"{place} does not exist. Check the path.")
            raise MisspaError(f"{place} is unfinished. Repeat the command that made it.")
    return ZARR if is_folder and form != PARQUET else form or TEXT
