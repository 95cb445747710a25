"""Outputs that are whole or absent.

Everything is made in a locked folder beside the target, and moved into place when it is whole.
"""

import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from misspa_dask._errors import MisspaError
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._storage.location import Location
from misspa_dask._storage.lock import PREFIX, Lock

SUFFIX = ".misspa-partial"
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")
_STAGING = "output-"
_REPLACED = "replaced"
_COPYING = "copying"


@dataclass
class Claim:
    """The sole right to write a target, and the folder that holds the unfinished work."""

    target: Location
    folder: Location
    lock: Lock
    keep: bool = False
    """Whether the folder outlives a failure, for a later run to go on from."""

    def clear(self, prefix: str = "") -> None:
        for name in self.folder.children():
            if name.startswith(prefix) and not name.startswith(PREFIX) and name != _COPYING:
                (self.folder / name).remove()


@dataclass(frozen=True)
class WriteOptions:
    overwrite: bool = False
    resume: bool = False
    """Go on with the unfinished output of the same job, where there is one."""
    job: str = ""
    """Identifies the input and options, so that only the same job's blocks are reused."""
    provenance: Mapping[str, Any] = field(default_factory=dict)
    """Version, method, settings and held-out error, for formats that have attributes."""
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    claim: Claim | None = None
    """The job's claim on its main output, which it takes before it fits. Further outputs get their own."""
    progress: Listener = field(default=silent, repr=False)


def work_folder(target: Location) -> Location:
    return Location(target.url + SUFFIX, target.options)


def is_zarr(place: Location) -> bool:
    return any((place / name).exists() for name in ZARR_METADATA)


def check_target(
    target: str,
    inputs: Iterable[str] = (),
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Refuse, before any work, a target whose writing would fail or destroy something."""
    place = Location.of(target, storage_options)
    for source in map(Location.of, inputs):
        if source.contains(place) or place.contains(source) or work_folder(place).contains(source):
            relation = "lies inside" if source.contains(place) else "contains"
            relation = "is" if source.contains(place) and place.contains(source) else relation
            raise MisspaError(
                f"The output {place} {relation} the input {source}, which is never changed. "
                "Choose another output."
            )
    if place.is_local and not os.path.isdir(os.path.dirname(place.url)):
        raise MisspaError(f"The folder {os.path.dirname(place.url)} does not exist. Make it first.")
    with place.reporting("write"):
        if not place.exists() or ((work_folder(place) / _COPYING).exists() and not is_zarr(place)):
            return
        if place.children() and not is_zarr(place):
            raise MisspaError(
                f"{place} is a folder that is not a Zarr store, so it is never replaced. "
                "Choose another output."
            )
    if place.is_local and not (os.path.isfile(place.url) or os.path.isdir(place.url)):
        raise MisspaError(f"{place} is a device or a pipe. Name a file as the output.")
    if not overwrite:
        raise MisspaError(f"{place} exists. Give --overwrite to replace it, or choose another output.")


@contextmanager
def claim(target: Location, keep: bool = False) -> Iterator[Claim]:
    """Lock a target, and remove its work folder at the end. With `keep`, a failure leaves the folder."""
    folder = work_folder(target)
    held = Claim(target, folder, Lock(folder, target), keep)
    with target.reporting("write"):
        held.lock.acquire()
    try:
        if target.is_local and (folder / _REPLACED).exists() and not target.exists():
            os.rename((folder / _REPLACED).url, target.url)  # a run died between its two renames
        yield held
        held.keep = False
    finally:
        with suppress(Exception):  # failing to tidy up must not hide the result, or the first failure
            if not held.keep and held.lock.is_held():
                held.clear()
        with suppress(Exception):
            held.lock.release()
            if folder.is_local:
                os.rmdir(folder.url)


@contextmanager
def whole_file(target: str, options: WriteOptions) -> Iterator[Path]:
    """Yield a local path, with the target's own name, that becomes the target if the block ends well."""
    with _claim_checked(target, options) as held:
        place = held.target
        held.clear(_STAGING)
        parent = held.folder.url if place.is_local else None
        with (
            Location(parent or tempfile.gettempdir()).reporting("write in"),
            tempfile.TemporaryDirectory(prefix=_STAGING, dir=parent) as scratch,
        ):
            path = Path(scratch, os.path.basename(target) if place.is_local else place.name)
            yield path
            with place.reporting("write"):
                _confirm(held, options)
                if place.is_local:
                    with open(path, "rb+") as file:
                        os.fsync(file.fileno())
                    _rename(str(path), held)
                else:
                    _remove_store(place)
                    place.fs.put_file(str(path), place.path)


@contextmanager
def whole_store(target: str, options: WriteOptions) -> Iterator[Location]:
    """Yield a folder in which to make a Zarr store that becomes the target if the block ends well.

    With `options.resume` it is the folder that the same job left. Its parent is for the writer's notes.
    """
    with _claim_checked(target, options) as held, held.target.reporting("write"):
        # The workers of a killed run may still be writing, so another job never gets their folder.
        prefix = f"{_STAGING}{options.job[:32]}-"
        earlier = [name for name in held.folder.children() if name.startswith(prefix)]
        if options.resume and options.job and earlier:
            name = earlier[0]
        else:
            held.clear(_STAGING)
            name = prefix + uuid.uuid4().hex[:8]
        staged = held.folder / name / "store"
        yield staged
        _confirm(held, options)
        if held.target.is_local:
            _rename(staged.url, held)
        else:
            _copy(staged, held)


@contextmanager
def _claim_checked(target: str, options: WriteOptions) -> Iterator[Claim]:
    check_target(target, overwrite=options.overwrite, storage_options=options.storage_options)
    place, main = Location.of(target, options.storage_options), options.claim
    if main is not None and main.target == place:
        yield main
        return
    with claim(place, keep=main.keep if main else options.resume) as held:
        yield held


def _confirm(held: Claim, options: WriteOptions) -> None:
    held.lock.confirm()
    check_target(held.target.url, overwrite=options.overwrite, storage_options=options.storage_options)


def _rename(staged: str, held: Claim) -> None:
    target, replaced = held.target.url, held.folder / _REPLACED
    if os.path.exists(target) and (os.path.isdir(target) or os.path.isdir(staged)):
        replaced.remove()
        try:
            os.rename(target, replaced.url)
            os.rename(staged, target)
        except BaseException:
            if not os.path.exists(target):
                os.rename(replaced.url, target)
            raise
    else:
        os.replace(staged, target)


def metadata_depth(name: str) -> int | None:
    """How deep in a store a file that makes a node readable lies; None for any other file."""
    return name.count("/") if name.rpartition("/")[2] in ZARR_METADATA else None


def _remove_store(place: Location) -> None:
    """Delete the metadata first: an array that has it and lacks chunks reads as its fill value."""
    names = [name for name in place.files() if name]
    for name in sorted((n for n in names if metadata_depth(n) is not None), key=lambda n: n.count("/")):
        (place / name).remove()
    if names:
        place.remove()


def _copy(staged: Location, held: Claim) -> None:
    """Publish where nothing can be renamed: copy within the store, chunks first and the root last."""
    target = held.target
    (held.folder / _COPYING).write(b"")
    _remove_store(target)
    target.remove()
    rounds: dict[int | None, list[str]] = {}
    for name in staged.files():
        rounds.setdefault(metadata_depth(name), []).append(name)
    for depth in sorted(rounds, key=lambda depth: (depth is not None, -(depth or 0))):
        staged.copy_to(target, rounds[depth])
    (held.folder / _COPYING).remove()
