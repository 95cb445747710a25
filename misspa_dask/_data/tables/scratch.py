"""Working copies of tables that are too large for memory."""

import os
import re
import shutil
import socket
import tempfile
import weakref
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa

from misspa_dask._data.document import ReadOptions
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Source
from misspa_dask._storage.location import Location
from misspa_dask._storage.lock import process_table

IN_MEMORY_BYTES = 128 * 2**20
"""The largest matrix that is read whole."""
BAND_BYTES = 32 * 2**20
_CHUNK_BYTES = 4 * 2**20
_CHUNK_COLUMNS = 2048
_LOST = float(np.float32(-2.7182818e37))
"""What Zarr reads in a working copy's absent chunk. Any number that no table holds would do, but not NaN,
since observed cells would then pass for gaps."""


def _folder_prefix() -> str:
    """The start of the names of the folders whose owners' process numbers mean the same here."""
    return f".misspa-scratch-{socket.gethostname()}-{zlib.crc32(process_table().encode()):08x}-"


class Scratch:
    """A folder that is made when first needed, and removed by `close` or at exit."""

    def __init__(self, parent: str | None) -> None:
        self._parent = os.path.abspath(parent or tempfile.gettempdir())
        self._folder: str | None = None
        self._count = 0

    def new_path(self, name: str) -> Path:
        if self._folder is None:
            prefix = _folder_prefix()
            try:
                self._remove_abandoned(prefix)
                self._folder = tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=self._parent)
            except OSError as error:
                raise MisspaError(
                    f"Cannot make a working copy in {self._parent}: {error.strerror}. "
                    "Name another folder with --scratch."
                ) from None
            self._remove = weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._count += 1
        return Path(self._folder, f"{self._count}-{name}")

    def _remove_abandoned(self, prefix: str) -> None:
        """Remove what killed runs left behind, if their processes can be looked up from here."""
        for name in os.listdir(self._parent):
            owner = re.fullmatch(rf"{re.escape(prefix)}(\d+)-\w{{8}}", name)
            if owner and not psutil.pid_exists(int(owner[1])):
                shutil.rmtree(os.path.join(self._parent, name), ignore_errors=True)

    def close(self) -> None:
        if self._folder is not None:
            self._remove()
            self._folder = None


def local_file(path: str, options: ReadOptions, scratch: Scratch) -> Path:
    """Return what can be read more than once: the input, or a copy if it is remote or a pipe."""
    place = Location.of(path, options.storage_options)
    if place.is_local and not Path(path).is_fifo():
        return Path(place.url)
    copy = scratch.new_path("input")
    with place.reporting("read"):
        if place.is_local:
            with open(path, "rb") as pipe, open(copy, "wb") as file:
                shutil.copyfileobj(pipe, file)
        else:
            _download(place, copy)
    return copy


def _download(place: Location, copy: Path, is_part: bool = False) -> None:
    """Fetch a file, or the parts in a folder. Of a folder within that, only the name is kept."""
    details = place.fs.info(place.path)
    is_page = details.get("mimetype") == "text/html" and "?" not in place.url
    parts = place.children() if is_page or details["type"] == "directory" else []
    if not parts and details["type"] != "directory":
        place.fs.get_file(place.path, str(copy))
        return
    copy.mkdir()
    for name in () if is_part else parts:
        if not name.startswith(("_", ".")) and os.path.basename(name) == name:
            _download(place / name, copy / name, is_part=True)


def unreachable(path: str) -> MisspaError:
    return MisspaError(
        f"The working copy {path} cannot be reached from {socket.gethostname()}. "
        "With --scratch, name a folder that all the workers share."
    )


@dataclass(frozen=True)
class ScratchSource(Source):
    path: str
    shape: tuple[int, int]
    dtype: np.dtype
    chunks: tuple[int, int]
    is_transposed: bool

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        import zarr

        try:
            array = zarr.open_array(self.path, mode="r", zarr_format=3)
        except FileNotFoundError:
            raise unreachable(self.path) from None
        with suppress(ValueError):  # which a chunk that is cut short gives
            cells = np.asarray(array[(columns, rows) if self.is_transposed else (rows, columns)])
            if not (cells == _LOST).any():
                return cells.T if self.is_transposed else cells
        raise MisspaError(
            f"A part of the working copy {self.path} is lost or damaged, seen from {socket.gethostname()}. "
            "Run the job again, and with --scratch name a shared folder that is not purged meanwhile."
        )


class Spool:
    """Collects a matrix as its file lies, in memory if it is small and otherwise in a scratch store."""

    def __init__(self, max_rows: int, width: int, dtype: np.dtype, scratch: Scratch) -> None:
        self._shape, self._dtype, self._scratch = (max_rows, width), np.dtype(dtype), scratch
        self._path: Path | None = None
        size = self._dtype.itemsize
        self.strip = min(width, _CHUNK_COLUMNS)
        """The columns of a chunk. A matrix that comes in strips should come in strips of this width."""
        self._band = max(1, min(BAND_BYTES // (width * size), _CHUNK_BYTES // (self.strip * size)))
        self._waiting: list[np.ndarray] = []
        self._strips: list[np.ndarray] = []
        self._row = self._column = self._held = self._rows = 0

    def append(self, block: np.ndarray) -> None:
        """Add rows beneath those of the current strip."""
        self._waiting.append(block)
        self._held += block.nbytes
        if self._held > (IN_MEMORY_BYTES if self._path is None else BAND_BYTES):
            self._flush(whole_bands=True)

    def end_strip(self) -> None:
        width = self._waiting[0].shape[1]
        if self._path is None:
            self._strips.append(np.concatenate(self._waiting))
            self._rows = len(self._strips[-1])
        else:
            self._flush(whole_bands=False)
            self._rows = self._row
        self._waiting, self._row, self._column = [], 0, self._column + width

    def _flush(self, whole_bands: bool) -> None:
        import zarr

        try:
            if self._path is None:
                self._path = self._scratch.new_path("matrix.zarr")
                self._array = zarr.create_array(
                    str(self._path),
                    shape=self._shape,
                    chunks=(self._band, self.strip),
                    dtype=self._dtype,
                    compressors=None,
                    fill_value=_LOST,
                    zarr_format=3,
                    config={"write_empty_chunks": True},
                )
                if self._strips:
                    self._array[: self._rows, : self._column] = np.concatenate(self._strips, axis=1)
                    self._strips = []
            block = np.concatenate(self._waiting)
            count = len(block) - len(block) % self._band if whole_bands else len(block)
            self._array[self._row : self._row + count, self._column : self._column + block.shape[1]] = block[
                :count
            ]
        except OSError as error:
            raise MisspaError(
                f"Cannot write the working copy {self._path}: {error.strerror}. "
                "Name a folder with more room with --scratch."
            ) from None
        self._waiting, self._row = [block[count:].copy()], self._row + count
        self._held = self._waiting[0].nbytes

    def matrix(self, is_transposed: bool) -> np.ndarray | Source:
        """Return samples by features, once every strip has ended."""
        if self._path is None:
            whole = self._strips[0] if len(self._strips) == 1 else np.concatenate(self._strips, axis=1)
            return whole.T if is_transposed else whole
        shape, chunks = (self._rows, self._shape[1]), (self._band, self.strip)
        self._array.resize(shape)
        pa.default_memory_pool().release_unused()  # the workers that start next can use it
        if is_transposed:
            shape, chunks = shape[::-1], chunks[::-1]
        return ScratchSource(str(self._path), shape, self._dtype, chunks, is_transposed)
