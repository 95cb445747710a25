"""From a document and its results to the format that a target's name stands for."""

from collections.abc import Sequence
from itertools import compress

from misspa_dask._data.document import BY_CELL, Document, Filled, WriteOptions
from misspa_dask._data.formats.registry import FORMATS, Format, load, named_format
from misspa_dask._data.genotypes.other_formats import refuse_variant_output
from misspa_dask._data.levels.labels import check_are_numbers, with_numbers
from misspa_dask._data.tables.long import LongDocument
from misspa_dask._data.tables.outputs import sibling_names
from misspa_dask._errors import MisspaError
from misspa_dask._storage.location import redact
from misspa_dask._warning import warn
from misspa_dask._wording import listed


def _conversion(document: Document, target: str) -> Format | None:
    """Return the format to convert to, or None where the document writes itself."""
    if document.from_probabilities:
        refuse_variant_output(redact(target))
    if (form := named_format(target)) and not form.writer:
        raise MisspaError(f"Only SAS can write {redact(target)}. Name the output .xpt, which SAS reads.")
    if document.can_write(target):
        return None
    if form:
        return form
    endings = [own for form in FORMATS for own in form.endings if form.writer and not own.endswith(".gz")]
    raise MisspaError(
        f"The name {redact(target)} does not say which format to write. End it with one of "
        f"{', '.join(endings)}. Text may also end in .gz."
    )


def check_target_format(document: Document, target: str) -> None:
    """Refuse, before any work, a target whose format cannot hold the document."""
    if (form := _conversion(document, target)) is None:
        (document.table if isinstance(document, LongDocument) else document).check_writable(redact(target))
        return
    if len(document.matrices) > 1 and "several matrices" not in form.holds:
        raise MisspaError(
            f"{redact(target)} can hold one matrix, and the input has "
            f"{listed([matrix.name for matrix in document.matrices])}. Choose one with --var."
        )
    if "words" not in form.holds:
        check_are_numbers(document.matrices[0], redact(target))
    if form.check:
        if isinstance(document, LongDocument) and "long table" in form.holds:
            document = document.unpivoted()
        load(form.check)(document, redact(target))


def output_paths(
    document: Document,
    target: str,
    standard_error: bool = False,
    mask: bool = False,
    draws: int = 0,
    interval: bool = False,
) -> list[str]:
    """Return the target, and the files or stores beside it that will hold further outputs."""
    converted, wanted = _conversion(document, target), (standard_error, mask, interval, interval)
    fields = list(compress(BY_CELL, wanted))
    if (form := converted or document.format) is None or "further outputs" not in form.holds:
        return [target, *sibling_names(target, fields, draws)]
    from misspa_dask._data.formats.zarr.document import ZarrArray, further_store

    fields += ["draws"] * bool(draws)
    is_bare = converted is None and isinstance(document, ZarrArray)
    return [target, *(further_store(target, field) for field in fields if is_bare)]


def write_document(document: Document, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
    """Write a result for each matrix."""
    check_target_format(document, target)
    form = _conversion(document, target)
    declared = {part for own in document.matrices[0].declared.values() for part in own.parts}
    if form is not None and (lost := [*document.only_in_own_format, *sorted(declared - set(form.holds))]):
        warn(
            f"{redact(target)} is of another format, which leaves out {listed(lost)}. "
            "To keep them, write the input's own format."
        )
    if isinstance(document, LongDocument) and (form is None or "long table" in form.holds):
        if form is not None and form == document.format and "several matrices" in form.holds:
            warn(
                f"To add rows, {redact(target)} is written anew: it has the table, but no styles or other "
                "sheets."
            )
        results, document = [document.results(results[0])], document.unpivoted()
    if form is None:
        document.write(target, results, options)
        return
    if "words" not in form.holds:
        results = [with_numbers(document.matrices[0], results[0])]
    load(form.writer)(document, target, results, options)
