"""The folder beside an output, which holds a job's lock, its checkpoint and its unfinished files."""

import json
import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from misspa_dask._errors import MisspaError
from misspa_dask._execution.checkpoint import Checkpoint
from misspa_dask._storage.checkpoint import StoredCheckpoint
from misspa_dask._storage.fingerprint import fingerprint, fingerprint_files
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import WriteOptions, check_target, claim, is_zarr, work_folder

LONG_SECONDS = 60
"""Work that took this long is thrown away only when the user says so."""

logger = logging.getLogger("misspa_dask")


class WorkFolder:
    def __init__(self, target: str, inputs: Sequence[str], digest: str, options: WriteOptions) -> None:
        """`digest` is of all besides the inputs that shapes the result."""
        self._inputs, self._storage = inputs, options.storage_options
        self.target = Location.of(target, self._storage)
        self.location = work_folder(self.target)
        self.checkpoint = Checkpoint()
        files = [fingerprint_files(Location.of(name, self._storage)) for name in inputs]
        self._identity = {"input": fingerprint(files), "options": digest}
        self.job = fingerprint(self._identity)[:32]
        self._options = replace(options, job=self.job)

    def check(self, targets: Sequence[str], replacing: bool = False) -> None:
        """Refuse outputs that overlap one another or an input, or that exist and may not be replaced."""
        places = [Location.of(target) for target in targets]
        for number, (target, place) in enumerate(zip(targets, places, strict=True)):
            for other in places[:number]:
                if other.contains(place) or place.contains(other) or work_folder(other).contains(place):
                    raise MisspaError(f"The outputs {other} and {place} overlap. Give each its own place.")
            overwrite = replacing or self._options.overwrite or self._is("begun", target)
            check_target(target, self._inputs, overwrite=overwrite, storage_options=self._storage)

    def finished_record(self, extras: Sequence[str]) -> dict[str, Any] | None:
        """What the output records of its making, if this very job wrote it and all the `extras`."""
        attributes = _attributes(self.target)
        if attributes.get("misspa_job") != self.job:
            return None
        if not all(Location.of(name, self._storage).exists() for name in extras):
            return None
        return {
            key.removeprefix("misspa_"): json.loads(value) if str(value).startswith("{") else value
            for key, value in attributes.items()
            if key.startswith("misspa_")
        }

    @contextmanager
    def locked(self, checkpointing: bool) -> Iterator[None]:
        """Lock the output and open its checkpoint. Any failure but an early refusal keeps the folder."""
        options, long = self._options, self.location / "long"

        def mark_long() -> None:
            with suppress(Exception):  # storage that fails is reported by the next step
                long.write(b"")

        with claim(self.target, keep=True) as held:
            self._options = replace(options, claim=held)
            checkpoint = StoredCheckpoint(self.location / "checkpoint", self._identity, self.location)
            resuming = options.resume and checkpoint.exists()
            if resuming:
                checkpoint.resume()
                logger.info("Going on from the checkpoint in %s.", self.location)
            elif not options.overwrite and long.exists():
                raise MisspaError(
                    f"{self.location} holds a long job's unfinished work. Give --resume to go on with it, or "
                    "--overwrite to start again."
                )
            else:
                held.clear()
            if not checkpointing:
                held.keep = False
                yield
                return
            if not resuming:
                checkpoint.start()
            self.checkpoint = checkpoint
            timer = threading.Timer(LONG_SECONDS, mark_long)
            timer.daemon = True
            timer.start()
            try:
                yield
            except BaseException as stop:
                held.keep = resuming or not isinstance(stop, MisspaError) or timer.finished.is_set()
                if held.keep:
                    stop.add_note(
                        f"The work so far is in {self.location}. Repeat the job with --resume (resume=True)."
                    )
                raise
            finally:
                timer.cancel()
                timer.join()

    def begin(self, *targets: str) -> WriteOptions:
        """The options with which to write the targets.

        The checkpoint notes them as this job's own, so that it may replace them when it is resumed.
        """
        self.check(targets)
        overwrite = self._options.overwrite or any(self._is("begun", target) for target in targets)
        for target in targets:
            self.checkpoint.keep(self._step("begun", target), True)
        return replace(self._options, overwrite=overwrite)

    def end(self, target: str) -> None:
        self.checkpoint.keep(self._step("written", target), True)

    def is_written(self, target: str) -> bool:
        return self._is("written", target) and Location.of(target, self._storage).exists()

    def _step(self, state: str, target: str) -> str:
        return f"{state}-{fingerprint(str(Location.of(target)))[:16]}"

    def _is(self, state: str, target: str) -> bool:
        return bool(self.checkpoint.recall(self._step(state, target)))


def _attributes(place: Location) -> dict[str, Any]:
    """The attributes of a Zarr store's root; none for anything else."""
    with suppress(ValueError, OSError), place.reporting("read"):
        if is_zarr(place):
            if content := (place / "zarr.json").read():
                return json.loads(content).get("attributes", {})
            return json.loads((place / ".zattrs").read() or "{}")
    return {}
