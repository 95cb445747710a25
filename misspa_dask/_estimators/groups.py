"""Cutting a matrix into groups of samples, and putting the results together again."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._execution.source import Cells, Matrix, Source

_BYTES_A_READ = 2**24


def split(matrix: LabelledMatrix, groups: np.ndarray) -> Iterator[tuple[Any, np.ndarray, LabelledMatrix]]:
    """Each group's label, rows and matrix, in the order of first appearance."""
    codes, labels = pd.factorize(groups)
    rows_by_group = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for label, rows in zip(labels, rows_by_group, strict=True):
        yield _plain(label), rows, matrix.of_samples(rows, _take(matrix.values, rows))


def merge(results: Sequence[Cells], rows: Sequence[np.ndarray]) -> Cells:
    """Put each group's rows back in their places. The samples are the last axis but one."""
    places = np.argsort(np.concatenate(rows))
    if not isinstance(results[0], da.Array):
        return np.concatenate(results, axis=-2)[..., places, :]
    # Groups may be cut into different panels, and concatenating would cut each at the borders of all.
    columns = max((result.chunks[-1] for result in results), key=len)  # type: ignore[union-attr]
    joined = da.concatenate([da.rechunk(result, {result.ndim - 1: columns}) for result in results], axis=-2)
    return joined[..., places, :].rechunk({joined.ndim - 2: joined.chunksize[-2]})


def summarise(summaries: Mapping[Any, dict[str, Any]], kind: str) -> dict[str, Any]:
    """One summary for the estimators of several groups or variables, with theirs inside it."""
    parts = list(summaries.values())
    shared, summed = ("features", "samples") if kind == "group" else ("samples", "features")

    def pooled(name: str) -> float | None:
        known = [part for part in parts if part[name] is not None]
        weights = [part["samples"] * part["features"] for part in known]
        return (
            float(np.sqrt(np.average([part[name] ** 2 for part in known], weights=weights)))
            if known
            else None
        )

    return {
        **{name: parts[0][name] for name in ("method", "settings", shared)},
        **{name: sum(part[name] for part in parts) for name in (summed, "missing", "held_out_cells")},
        **{name: pooled(name) for name in ("held_out_error", "mean_fill_error")},
        # Each part decides for itself. The first to depart from the plain model speaks for all here.
        "mechanism": max((part["mechanism"] for part in parts), key=lambda one: one["found"] != "random"),
        "scale": max((part["scale"] for part in parts), key=lambda one: one["chosen"]),
        "warnings": [
            f"In {kind} {label!r}: {text}" for label, part in summaries.items() for text in part["warnings"]
        ],
        f"{kind}s": {str(label): part for label, part in summaries.items()},
    }


class RowSubset(Source):
    """Some rows of a stored matrix, read a bounded stretch of the store at a time."""

    def __init__(self, source: Source, rows: np.ndarray) -> None:
        self._source = source
        chosen = np.zeros(source.shape[0], dtype=bool)
        chosen[rows] = True
        # A source travels with every task, so the choice takes at most a bit a row.
        self._chosen = zlib.compress(np.packbits(chosen).tobytes())
        self.shape, self.dtype, self.chunks = (len(rows), source.shape[1]), source.dtype, source.chunks

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        bits = np.unpackbits(np.frombuffer(zlib.decompress(self._chosen), np.uint8))
        wanted = np.flatnonzero(bits.view(bool))[rows]
        width = len(range(*columns.indices(self.shape[1])))
        height = self.chunks[0] * max(
            1, _BYTES_A_READ // (self.chunks[0] * max(width, 1) * self.dtype.itemsize)
        )
        result, done = np.empty((len(wanted), width), self.dtype), 0
        for stretch in np.split(wanted, np.flatnonzero(np.diff(wanted // height)) + 1):
            if stretch.size:
                block = self._source.read(slice(int(stretch[0]), int(stretch[-1]) + 1), columns)
                result[done : done + stretch.size] = block[stretch - stretch[0]]
                done += stretch.size
        return result


def _take(values: Matrix, rows: np.ndarray) -> Matrix:
    return RowSubset(values, rows) if isinstance(values, Source) else values[rows]


def _plain(label: Any) -> Any:
    """A label that a saved model can hold."""
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return label if isinstance(label, bool | int | float | str) else str(label)
