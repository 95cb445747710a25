"""Results on their way into files that are written from top to bottom."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from misspa_dask._data.document import BY_CELL, Filled, WriteOptions
from misspa_dask._data.tables import scratch as spooling
from misspa_dask._data.tables.scratch import Scratch, unreachable
from misspa_dask._errors import MisspaError
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._execution.source import Cells
from misspa_dask._execution.tasks import run_tasks
from misspa_dask._storage.output import whole_file


class Bands:
    """A result as it will lie in its file, from which rows are taken a few at a time.

    A lazy result is first computed into one file a block. Blocks of work then need not line up
    with rows of the file, and each is computed once, whichever way the table lies.
    """

    def __init__(self, cells: Cells, scratch: Scratch, progress: Listener = silent) -> None:
        self._progress = progress
        self.shape, self.dtype = cells.shape, cells.dtype
        self._whole = cells if isinstance(cells, np.ndarray) else None
        if not isinstance(cells, np.ndarray):
            self.borders = [np.cumsum([0, *sizes]) for sizes in cells.chunks]
            self.files = _BlockFiles(str(scratch.new_path("result")))
            os.mkdir(self.files.folder)

    def rows(self, start: int, stop: int) -> np.ndarray:
        if stop > start and (start or stop < self.shape[0]):
            self._progress("writing", stop, self.shape[0])
        return self.read(start, stop)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Some rows, which do not count as written."""
        if self._whole is not None:
            return self._whole[start:stop]
        band = np.empty((stop - start, self.shape[1]), self.dtype)
        for top, bottom in pairwise(self.borders[0]):
            low, high = max(top, start), min(bottom, stop)
            for left, right in pairwise(self.borders[1]) if low < high else ():
                if left < right:
                    band[low - start : high - start, left:right] = self.files.open(top, left)[
                        low - top : high - top
                    ]
        return band

    def all(self, cells: int = 2**20) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield every row, in bands of about so many cells."""
        step = max(1, cells // max(self.shape[1], 1))
        for start in range(0, self.shape[0], step):
            stop = min(start + step, self.shape[0])
            yield slice(start, stop), self.rows(start, stop)


@dataclass(frozen=True)
class _BlockFiles:
    folder: str

    def save(self, block: np.ndarray, top: int, left: int) -> None:
        if not os.path.isdir(self.folder):
            raise unreachable(self.folder)
        if block.size:
            # A task may run twice, so a reader must never find a file that is being written again.
            unfinished = os.path.join(self.folder, f"{os.urandom(8).hex()}.npy")
            np.save(unfinished, np.ascontiguousarray(block))
            os.replace(unfinished, self._path(top, left))

    def open(self, top: int, left: int) -> np.ndarray:
        return np.load(self._path(top, left), mmap_mode="r")

    def _path(self, top: int, left: int) -> str:
        return os.path.join(self.folder, f"{top}-{left}.npy")


Writer = Callable[[Path, Sequence[Bands], bool], None]
"""Writes one file from a result for each matrix. The flag says that observed cells keep their values."""


def sibling_names(target: str, fields: Sequence[str], draws: int) -> list[str]:
    """The files beside a target that hold its further outputs, such as `out.mask.csv.gz`."""
    stem, ending = re.findall(r"(?is)^(.*?)((?:_series_matrix)?(?:\.[a-z0-9]+)?(?:\.gz)?)$", target)[0]
    roles = [*fields, *(f"draw-{k + 1}" for k in range(draws))]
    return [f"{stem}.{role}{ending}" for role in roles]


def write_files(
    target: str,
    results: Sequence[Filled],
    transposed: Sequence[bool],
    options: WriteOptions,
    scratch_parent: str | None,
    write: Writer,
) -> None:
    """Write the further outputs and then the target, so that a target that exists has them all."""
    first = results[0]
    draws = 0 if first.draws is None else len(first.draws)
    fields = [field for field in BY_CELL if getattr(first, field) is not None]
    names = sibling_names(target, fields, draws)
    arrays = [
        cells.T if turned else cells
        for result, turned in zip(results, transposed, strict=True)
        for cells in (
            *(getattr(result, field) for field in fields),
            *(() if result.draws is None else result.draws),
            result.values,
        )
    ]
    with closing(Scratch(scratch_parent)) as scratch:
        bands = _into_bands(arrays, scratch, options.progress)
        for index, name in enumerate([*names, target]):
            with whole_file(name, options) as path:
                write(path, bands[index :: len(names) + 1], index >= len(fields))


def _into_bands(arrays: Sequence[Cells], scratch: Scratch, progress: Listener = silent) -> list[Bands]:
    """Compute results together, so that they share their work."""
    if all(isinstance(cells, np.ndarray) for cells in arrays):
        return [Bands(cells, scratch, progress) for cells in arrays]
    import dask.array as da

    if sum(cells.nbytes for cells in arrays) <= spooling.IN_MEMORY_BYTES:
        return [Bands(np.asarray(cells), scratch, progress) for cells in da.compute(*arrays)]
    token = os.urandom(8).hex()
    lazy = [da.asarray(cells) for cells in arrays]
    bands = [Bands(cells, scratch, progress) for cells in lazy]
    saves = {
        (f"save-{os.path.basename(band.files.folder)}-{token}", row, column): (
            band.files.save,
            (cells.name, row, column),
            int(band.borders[0][row]),
            int(band.borders[1][column]),
        )
        for cells, band in zip(lazy, bands, strict=True)
        for row, column in np.ndindex(cells.numblocks)
    }
    graph = {key: task for cells in lazy for key, task in cells.__dask_graph__().items()}
    run_tasks({**graph, **saves}, list(saves), "filling", progress=progress)
    return bands


class Unchanged:
    """Guards an input that is read again when its output is written."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path, name
        self._state = self._read()

    def _read(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    def confirm(self) -> None:
        if self._read() != self._state:
            raise MisspaError(f"{self._name} was changed while it was being filled. Run the command again.")
