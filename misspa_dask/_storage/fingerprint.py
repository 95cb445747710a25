"""Digests by which a checkpoint tells its own job from another."""

import hashlib
from typing import Any

import dask.array as da
import numpy as np

from misspa_dask._execution.blocks import as_dask
from misspa_dask._execution.source import Source
from misspa_dask._storage.location import Location, concurrently

_VERSION_DETAILS = ("size", "mtime", "ETag", "etag", "LastModified", "generation", "last_modified")
_PIECE = 2**22


def fingerprint(*things: Any) -> str:
    """Digest arrays, and options made of them and of plain values. A lazy matrix is read once.

    Dask's own tokens would not do: they differ between runs for some arrays, and stay the same when
    a store is rewritten.
    """
    digest = hashlib.sha256()

    def add(thing: Any) -> None:
        if isinstance(thing, Source):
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
    """Digest the name, size and version of a file, or of all the files of a store.

    A file is read only where its server gives no version, or just a time in whole seconds.
    """
    with place.reporting("read"):
        files = _files(place)
        versions = {name: _version(details) for name, details in files.items()}
        unknown = [name for name, version in versions.items() if version is None]
        versions.update(zip(unknown, concurrently(lambda name: _ask(place / name), unknown), strict=True))
    return fingerprint(str(place), versions)


def _files(place: Location) -> dict[str, dict[str, Any]]:
    if not place.is_web and (files := place.files()):
        return files
    from misspa_dask._storage.zarr_store import is_node, store_files

    # Under a URL with a query, a server would give the file itself for any name beneath it.
    if "?" not in place.url and is_node(place):
        return store_files(place)
    if not place.exists():
        return {}
    details = place.fs.info(place.path)
    parts = place.children() if details.get("mimetype") == "text/html" else []
    return {name: {} for name in parts} or {"": details}


def _version(details: dict[str, Any]) -> list[str] | None:
    version = [str(details.get(key)) for key in _VERSION_DETAILS]
    if "CRC" in details:  # of a member of a zip file
        return [*version, str(details["CRC"])]
    return version if any(details.get(key) is not None for key in _VERSION_DETAILS[1:]) else None


def _ask(file: Location) -> list[str]:
    try:
        details = file.fs.info(file.path)
    except FileNotFoundError:
        file.exists()  # raises the true cause, unless it is a chunk that was never written
        return []
    if (version := _version(details)) is not None or details["type"] == "directory":
        return version or []
    digest = hashlib.sha256()
    with file.fs.open(file.path, "rb", **({"block_size": 0} if file.is_web else {})) as stream:
        while piece := stream.read(_PIECE):
            digest.update(piece)
    return [digest.hexdigest()]
