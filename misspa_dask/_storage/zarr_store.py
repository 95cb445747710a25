"""Zarr stores at any location, and what they hold.

A web server lists a folder as a page for people, if at all: with no sizes, and often without the names
that begin with a dot. There the members of a group come from that page and from the consolidated
metadata, and the names of the chunks from each array's shape.
"""

import json
import math
import os
import socket
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest
from zarr.storage import FsspecStore, LocalStore

from misspa_dask._errors import MisspaError
from misspa_dask._storage.location import Location, concurrently

_NODE_FILES = ("zarr.json", ".zarray", ".zgroup")

Members = Mapping[str, Sequence[str]]
"""The names within each group, by the group's path."""


class _RemoteStore(FsspecStore):
    is_web = False
    members: Members | None = None
    """What stands in for the listing, where that is not to be trusted."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(quote(key) if self.is_web else key, prototype, byte_range)
        if content is None:
            return None
        # A server may answer a request for part of a shard with the whole.
        if isinstance(byte_range, RangeByteRequest) and len(content) > byte_range.end - byte_range.start:
            return content[byte_range.start : byte_range.end]
        return content[-byte_range.suffix :] if isinstance(byte_range, SuffixByteRequest) else content

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        if self.members is None:
            async for name in super().list_dir(prefix):
                yield name
        else:
            for name in self.members.get(prefix.strip("/"), ()):
                yield name


def zarr_store(place: Location, *, read_only: bool) -> Store:
    if place.is_local:
        return LocalStore(place.url, read_only=read_only)
    store: Any = _RemoteStore.from_url(place.url, storage_options=place.fsspec_options, read_only=read_only)
    store.is_web = place.is_web
    if place.is_in_archive:  # where an older fsspec has this error for an absent file
        store.allowed_exceptions += (KeyError,)
    return store


def open_group(place: Location) -> zarr.Group:
    """Open a group for reading. Each member's own metadata are read: the consolidated ones may be older."""
    store = zarr_store(place, read_only=True)
    if isinstance(store, _RemoteStore) and (place.is_in_archive or not _has_listing(place)):
        store.members = dict(_members(place, "", _consolidated(place)))
    return zarr.open_group(store, mode="r", use_consolidated=False)


def store_files(place: Location) -> dict[str, dict[str, Any]]:
    """The details of each file of a store. With no listing, each file that it may have, with no details."""
    if _has_listing(place):
        return place.files()
    root = zarr.open(zarr_store(place, read_only=True), mode="r")
    nodes = {"": root}
    if isinstance(root, zarr.Group):
        nodes |= {f"{path}/": node for path, node in open_group(place).members(max_depth=None)}
    return {prefix + name: {} for prefix, node in nodes.items() for name in _files_of(node)}


def is_node(place: Location) -> bool:
    return any((place / name).exists() for name in _NODE_FILES)


def _has_listing(place: Location) -> bool:
    return not place.is_web and bool(place.children())


def _files_of(node: Any) -> Iterator[str]:
    is_array = isinstance(node, zarr.Array)
    if node.metadata.zarr_format == 2:
        yield from (".zarray" if is_array else ".zgroup", ".zattrs")
    else:
        yield "zarr.json"
    if is_array:
        grid = zip(node.shape, node.shards or node.chunks, strict=True)
        counts = [math.ceil(length / max(1, step)) for length, step in grid]
        yield from map(node.metadata.encode_chunk_key, np.ndindex(*counts))


def _consolidated(place: Location) -> list[str] | None:
    """The paths of all the nodes that the consolidated metadata name, if there are such."""
    if content := (place / "zarr.json").read():
        record = json.loads(content).get("consolidated_metadata")
        return None if record is None else list(record["metadata"])
    content = (place / ".zmetadata").read()
    return [key.rpartition("/")[0] for key in json.loads(content)["metadata"]] if content else None


def _members(root: Location, path: str, known: list[str] | None) -> Iterator[tuple[str, list[str]]]:
    group = root / path
    listed = group.links() if group.is_web else group.children() or None
    declared = {node.rpartition("/")[2] for node in known or () if node and node.rpartition("/")[0] == path}
    names = sorted(declared.union(listed or ()).difference(_NODE_FILES, (".zattrs", ".zmetadata")))
    kinds = dict(zip(names, concurrently(lambda name: _kind(group / name), names), strict=True))
    if known is None and (listed is None or not (path or any(kinds.values()))):
        raise MisspaError(
            f"What {group} holds cannot be found out: its server lists no array, and the store has no "
            "consolidated metadata. Add them with zarr.consolidate_metadata, or copy the store here."
        )
    if not listed and (absent := [name for name in names if not kinds[name]]):
        raise MisspaError(
            f"{group / absent[0]} is absent, although the consolidated metadata name it. Upload it, or "
            "renew them with zarr.consolidate_metadata."
        )
    yield path, [name for name in names if kinds[name]]
    for name in names:
        if kinds[name] == "group":
            yield from _members(root, f"{path}/{name}".lstrip("/"), known)


def _kind(place: Location) -> str | None:
    if content := (place / "zarr.json").read():
        return json.loads(content)["node_type"]
    return next((kind for kind in ("array", "group") if (place / f".z{kind}").read()), None)


def require_visible(place: Location) -> None:
    """On a node that lacks a store, Zarr would read fill values and write to that node's own disk."""
    if place.is_local and not os.path.exists(place.url):
        raise MisspaError(
            f"{place} does not exist on the host {socket.gethostname()}. Keep the input and the output on "
            "storage that all workers share."
        )


def refuse_pickle(array: zarr.Array, name: object) -> None:
    codecs = (*array.filters, *array.compressors)
    if any(getattr(codec, "codec_id", None) == "pickle" for codec in codecs):
        raise MisspaError(f"{name} is encoded with pickle, which can run any code. Store it again without.")
