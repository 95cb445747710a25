"""Digests by which a checkpoint tells its own job from another."""

import hashlib
from typing import Any

import dask.array as da
import numpy as np

from misspa_dask._execution.source import Source
from misspa_dask._storage.location import Location

_VERSION_DETAILS = ("size", "mtime", "ETag", "etag", "LastModified", "generation", "last_modified")


def fingerprint(*things: Any) -> str:
    """Digest arrays, and options made of them and of plain values. A lazy matrix is read once.

    Dask's own tokens would not do: they differ between runs for some arrays, and stay the same when
    a store is rewritten.
    """
    digest = hashlib.sha256()

    def add(thing: Any) -> None:
        if isinstance(thing, Source):
            from misspa_dask._data.stores.zarr_source import as_dask

            add(as_dask(thing))
        elif isinstance(thing, da.Array):
            add((thing.shape, thing.chunks))
            meta = np.empty((0,) * thing.ndim, np.uint64)
            add(da.map_blocks(_block_digest, thing, chunks=(1,) * thing.ndim, meta=meta).compute())
        elif isinstance(thing, dict):
            add(sorted(thing.items(), key=lambda item: str(item[0])))
        elif isinstance(thing, list | tuple):
            digest.update(f"[{len(thing)}".encode())
            for part in thing:
                add(part)
        elif isinstance(thing, np.ndarray) and thing.dtype.kind not in "OT":
            add((thing.shape, thing.dtype.str))
            rows = np.atleast_1d(thing)
            step = max(1, 2**22 // max(1, rows[:1].size))  # a strided array is copied a piece at a time
            for start in range(0, len(rows), step):
                digest.update(
                    np.ascontiguousarray(rows[start : start + step]).reshape(-1).view(np.uint8).data
                )
        elif hasattr(thing, "tolist"):
            add(thing.tolist())
        else:
            digest.update(f"{thing!r},".encode())

    add(things)
    return digest.hexdigest()


def _block_digest(block: np.ndarray) -> np.ndarray:
    return np.full((1,) * block.ndim, int(fingerprint(block)[:16], 16), np.uint64)


def fingerprint_files(place: Location) -> str:
    """Digest the name, size and version of a file, or of all the files of a store, without reading."""
    with place.reporting("read"):
        files = place.files()
        if not files and place.exists():
            files = {"": place.fs.info(place.path)}
    versions = {name: [str(details.get(key)) for key in _VERSION_DETAILS] for name, details in files.items()}
    return fingerprint(str(place), versions)
