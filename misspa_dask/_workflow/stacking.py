"""The draws in one table beneath the original, numbered by `.imp` and `.id`, as R's `as.mids` reads them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from misspa_dask._data.bare import BareMatrix
from misspa_dask._data.document import Document, Filled, LabelledMatrix, WriteOptions
from misspa_dask._data.formats.registry import Format, load, named_format
from misspa_dask._data.tables.arrangement import Arrangement
from misspa_dask._data.tables.frame import Frame, FrameWriter, plain_frame
from misspa_dask._data.tables.outputs import Bands
from misspa_dask._errors import MisspaError
from misspa_dask._evaluation.blocks import in_blocks, loaded
from misspa_dask._storage.location import redact
from misspa_dask._wording import listed

_NUMBERING = ".imp", ".id"
# R reads an empty cell among words as a word.
_GAP_BY_FORMAT = {"csv": "NA", "tsv": "NA", "txt": "NA", "xlsx": "", "parquet": ""}


def stacked_format(target: str, draws: int) -> Format:
    if not draws:
        raise MisspaError("--stacked writes the draws. Say how many, as with --draws 20.")
    if (form := named_format(target)) is None or form.name not in _GAP_BY_FORMAT:
        raise MisspaError(
            f"Stacked draws are a plain table, which {redact(target)} is not. Give --stacked a name that "
            "ends in .csv, .tsv, .txt, .parquet or .xlsx."
        )
    return form


def check_stackable(document: Document, target: str, draws: int) -> None:
    """Refuse, before any work, what `write_stacked` could not write."""
    if len(document.matrices) > 1:
        names = listed(matrix.name for matrix in document.matrices)
        raise MisspaError(f"--stacked writes one matrix, and the input has {names}. Choose one with --var.")
    matrix = _samples_in_rows(document.matrices[0])
    frame = plain_frame(matrix)
    if taken := set(_NUMBERING) & {*frame.names, *(name for name, _ in frame.notes)}:
        raise MisspaError(
            f"--stacked adds columns that the input has: {listed(sorted(taken))}. Rename those."
        )
    if check := stacked_format(target, draws).check:
        rows, columns = matrix.values.shape
        whole = np.broadcast_to(np.nan, (rows * (draws + 1), columns + len(_NUMBERING)))
        load(check)(BareMatrix(replace(matrix, values=whole)), redact(target))


def write_stacked(document: Document, target: str, draws: Any, options: WriteOptions) -> None:
    matrix, form = _samples_in_rows(document.matrices[0]), stacked_format(target, len(draws))
    given = (
        in_blocks(matrix.values, draws.chunks[1:]) if isinstance(draws, da.Array) else loaded(matrix.values)
    )
    stack, samples = np.concatenate([given, *draws]).astype(draws.dtype, copy=False), len(given)

    def stacking(write: FrameWriter) -> FrameWriter:
        def write_stack(path: Path, frames: dict[str, Frame], results: Sequence[Bands]) -> None:
            frame = _numbered(frames[matrix.name], samples, len(draws), _GAP_BY_FORMAT[form.name])
            write(path, {matrix.name: frame}, [_Stack(results[0], samples)])

        return write_stack

    load(form.writer)(document.with_matrices([matrix]), target, [Filled(stack)], options, stacking)


class _Stack(Bands):
    """The original gets a gap wherever a draw has replaced it, since mice takes no other cell from the draws.

    That is done as the rows are written: a task that compared them would hold a block of every draw at once.
    """

    def __init__(self, bands: Bands, samples: int) -> None:
        vars(self).update(vars(bands))
        self._samples = samples

    def rows(self, start: int, stop: int) -> np.ndarray:
        band, end = np.array(super().rows(start, stop)), min(stop, self._samples)
        for offset in range(self._samples, self.shape[0], self._samples) if start < end else ():
            original = band[: end - start]
            original[original != self.read(start + offset, end + offset)] = np.nan
        return band


def _samples_in_rows(matrix: LabelledMatrix) -> LabelledMatrix:
    """The matrix as an analysis wants it: a row for each sample, and nothing else beneath the header."""
    attributes = matrix.attributes if Arrangement.of(matrix).samples_in == "rows" else {}
    return replace(matrix, feature_notes={}, attributes=attributes)


def _numbered(frame: Frame, samples: int, draws: int, gap: str) -> Frame:
    numbers = np.arange(draws + 1), np.arange(1, samples + 1)
    return replace(
        frame,
        notes=[*zip(_NUMBERING, numbers, strict=True), *frame.notes],
        positions=[0, 1, *(position + 2 for position in frame.positions)],
        label=None if frame.label is None else frame.label + 2,
        has_header=True,
        gap=gap,
        is_stacked=True,
    )
