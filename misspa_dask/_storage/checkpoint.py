"""A checkpoint on disk or on an object store, from which a stopped job goes on.

The folder holds `job.json`, and under `steps/` one NumPy archive for each finished step. An archive
has the step's JSON tree and its arrays, with checksums and without pickle.
"""

import hashlib
import io
import json
import logging
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

from misspa_dask._errors import MisspaError
from misspa_dask._execution.checkpoint import Checkpoint
from misspa_dask._records import dump, load
from misspa_dask._storage import old_formats  # noqa: F401  (registers the migrations)
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import claim
from misspa_dask._version import __version__

FORMAT, VERSION = "misspa-checkpoint", 3
_JOB, _STEPS, _ENDING = "job.json", "steps", ".npz"

logger = logging.getLogger(__name__)


class StoredCheckpoint(Checkpoint):
    """The caller holds a lock on the folder."""

    def __init__(self, folder: Location, identity: Mapping[str, str], shown: Location | None = None) -> None:
        """`identity` has a digest for each thing that makes the job, under the name that users know.

        `shown` is the folder that messages name, where the job keeps more than its steps.
        """
        self._folder, self._shown = folder, shown or folder
        self._job = {"format": FORMAT, "version": VERSION, "release": __version__, "identity": dict(identity)}
        self._kept: set[str] = set()

    def exists(self) -> bool:
        with self._folder.reporting("read"):
            return (self._folder / _JOB).exists()

    def start(self) -> None:
        self.remove()
        with self._folder.reporting("write"):
            (self._folder / _JOB).write(json.dumps(self._job, indent=1).encode())

    def resume(self) -> None:
        with self._folder.reporting("read"):
            difference = self._difference((self._folder / _JOB).read() or b"")
            if difference:
                raise MisspaError(
                    f"The checkpoint in {self._shown} {difference}. Go on with the job exactly as it was "
                    "started, or delete that folder to start again."
                )
            self._kept = {name for name in (self._folder / _STEPS).files() if name.endswith(_ENDING)}
        with self._folder.reporting("write"):
            # An earlier release could not read the steps that follow.
            (self._folder / _JOB).write(json.dumps(self._job, indent=1).encode())

    def remove(self) -> None:
        with self._folder.reporting("write"):
            (self._folder / _STEPS).remove()
            (self._folder / _JOB).remove()
        self._kept = set()

    def recall(self, step: str) -> Any | None:
        name = _path(step) + _ENDING
        if name not in self._kept:
            return None
        with self._folder.reporting("read"):
            content = (self._folder / _STEPS / name).read() or b""
        try:
            return load(io.BytesIO(content))
        except (zipfile.BadZipFile, EOFError, OSError, KeyError, TypeError, ValueError, RuntimeError):
            logger.warning("The checkpoint of the step %s is damaged, so that step is done again.", step)
            return None

    def keep(self, step: str, result: Any) -> None:
        content = io.BytesIO()
        dump(result, content)
        path, steps = _path(step), self._folder / _STEPS
        with self._folder.reporting("write"):
            (steps / (path + _ENDING)).write(content.getvalue())
            superseded = {name for name in self._kept if name.startswith(f"{path}/")}
            if superseded:
                (steps / path).remove()
        self._kept -= superseded
        self._kept.add(path + _ENDING)
        logger.debug("Kept the step %s.", step)

    def _difference(self, content: bytes) -> str | None:
        try:
            job = json.loads(content)
            if job["format"] != FORMAT or job["version"] > VERSION:
                return f"has the format of release {job['release']}, which {__version__} cannot read"
            ours: Any = self._job["identity"]
            changed = [name for name in ours if job["identity"].get(name) != ours[name]]
        except (ValueError, KeyError, TypeError, AttributeError):
            return "is damaged"
        return f"was made with other {' and '.join(changed)}" if changed else None


def _path(step: str) -> str:
    """A name that is safe as a path, since the name of a step may hold a user's label."""
    parts = [quote(part, safe="").replace(".", "%2E") or "%" for part in step.split("/")]
    return "/".join(part if len(part) < 100 else hashlib.sha256(part.encode()).hexdigest() for part in parts)


@contextmanager
def checkpoint(
    path: str | os.PathLike[str],
    identity: str,
    resume: bool,
    storage_options: Mapping[str, Any] | None = None,
) -> Iterator[Checkpoint]:
    """Keep a job's steps in a folder of their own, which is removed when the job ends well."""
    folder = Location.of(path, storage_options)
    kept = StoredCheckpoint(folder, {"data or options": identity})
    with claim(folder):
        if not kept.exists():
            is_file = folder.is_local and os.path.isfile(folder.url)
            if is_file or any(not name.endswith(".partial") for name in folder.children()):
                raise MisspaError(f"{folder} exists and is not a checkpoint. Name a new or empty folder.")
            kept.start()
        elif resume:
            kept.resume()
        else:
            raise MisspaError(
                f"{folder} holds the checkpoint of an unfinished job. Pass resume=True to go on with it, or "
                "delete it to start again."
            )
        yield kept
        kept.remove()
        if not folder.children():
            folder.remove()
