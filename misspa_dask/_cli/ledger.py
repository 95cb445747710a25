"""A command's hold on its outputs: what it may write, its lock, and its checkpoint."""

import argparse
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from misspa_dask._cli.progress import say
from misspa_dask._data.document import WriteOptions
from misspa_dask._errors import MisspaError
from misspa_dask._execution.checkpoint import Checkpoint
from misspa_dask._execution.progress import advance
from misspa_dask._storage.checkpoint import StoredCheckpoint
from misspa_dask._storage.fingerprint import fingerprint, fingerprint_files
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import check_target, claim, work_folder

LONG_SECONDS = 60
"""Work that took this long is thrown away only when the user says so."""


class Ledger:
    def __init__(
        self, args: argparse.Namespace, inputs: Sequence[str], options: str, storage: Mapping[str, Any]
    ) -> None:
        """`options` is a digest of all besides the inputs that shapes the result."""
        self._args, self._inputs, self._storage = args, inputs, storage
        self.target = Location.of(args.output, storage)
        self.folder = work_folder(self.target)
        self.journal = Checkpoint()
        files = [fingerprint_files(Location.of(name, storage)) for name in inputs]
        self._identity = {"input": fingerprint(files), "options": options}
        self.name = fingerprint(self._identity)[:32]

    def check(self, targets: Sequence[str], replacing: bool = False) -> None:
        places = [Location.of(target) for target in targets]
        for number, (target, place) in enumerate(zip(targets, places, strict=True)):
            for other in places[:number]:
                if other.contains(place) or place.contains(other) or work_folder(other).contains(place):
                    raise MisspaError(f"The outputs {other} and {place} overlap. Give each its own place.")
            overwrite = replacing or self._args.overwrite or self._is("begun", target)
            check_target(target, self._inputs, overwrite=overwrite, storage_options=self._storage)

    def is_finished(self, extras: Sequence[str]) -> bool:
        """Whether this very job wrote the output, as when a batch job is queued once too often."""
        from misspa_dask._data.stores.zarr_input import job_of

        places = [Location.of(name, self._storage) for name in extras]
        return job_of(self.target) == self.name and all(place.exists() for place in places)

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Lock the output and open its checkpoint, which outlives anything but an early refusal."""
        args, long = self._args, self.folder / "long"

        def mark_long() -> None:
            with suppress(Exception):  # storage that fails is reported by the next step
                long.write(b"")

        with claim(self.target, keep=True) as held:
            self._claim = held
            checkpoint = StoredCheckpoint(self.folder / "checkpoint", self._identity, self.folder)
            resuming = args.resume and checkpoint.exists()
            if resuming:
                checkpoint.resume()
                say(f"Going on from the checkpoint in {self.folder}.")
            elif not args.overwrite and long.exists():
                raise MisspaError(
                    f"{self.folder} holds a long job's unfinished work. Give --resume to go on with it, or "
                    "--overwrite to start again."
                )
            else:
                held.clear()
            if args.no_checkpoint:
                held.keep = False
                yield
                return
            if not resuming:
                checkpoint.start()
            self.journal = checkpoint
            timer = threading.Timer(LONG_SECONDS, mark_long)
            timer.daemon = True
            timer.start()
            try:
                yield
            except BaseException as stop:
                held.keep = resuming or not isinstance(stop, MisspaError) or timer.finished.is_set()
                if held.keep:
                    stop.add_note(f"The work so far is in {self.folder}. Repeat the command with --resume.")
                raise
            finally:
                timer.cancel()
                timer.join()

    def begin(self, *targets: str) -> WriteOptions:
        """Note that the targets are the job's own, so that it may replace them if it has to go on later."""
        self.check(targets)
        overwrite = self._args.overwrite or any(self._is("begun", target) for target in targets)
        for target in targets:
            self.journal.keep(self._step("begun", target), True)
        return WriteOptions(
            overwrite,
            self._args.resume,
            self.name,
            storage_options=self._storage,
            claim=self._claim,
            progress=advance,
        )

    def end(self, target: str) -> None:
        self.journal.keep(self._step("written", target), True)

    def is_written(self, target: str) -> bool:
        return self._is("written", target) and Location.of(target, self._storage).exists()

    def _step(self, state: str, target: str) -> str:
        return f"{state}-{fingerprint(str(Location.of(target)))[:16]}"

    def _is(self, state: str, target: str) -> bool:
        return bool(self.journal.recall(self._step(state, target)))
