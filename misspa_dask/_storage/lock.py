"""A lock on a folder that works across hosts, on any file system and on object stores.

`flock` is absent or local to a node on many cluster file systems. Here the holder is whoever made
the highest-numbered lock file, which needs only exclusive creation. A holder rewrites its file
every few seconds, so a dead one is told from a live one without comparing the clocks of two hosts.
That takes a while, so a holder whose process can be looked up from here is judged by that at once.
"""

import json
import logging
import os
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from misspa_dask._errors import MisspaError
from misspa_dask._storage.location import Location

HEARTBEAT_SECONDS = 5.0
MISSED_BEATS = 6
PREFIX = "lock-"

logger = logging.getLogger(__name__)


class Lock:
    def __init__(self, folder: Location, guarded: Location) -> None:
        self._folder, self._guarded = folder, guarded
        self._holder = {
            "host": socket.gethostname(),
            "processes": process_table(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "run": uuid.uuid4().hex,
        }
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="misspa-lock", daemon=True)

    def acquire(self) -> None:
        earlier = self._numbers()
        if earlier:
            self._require_dead(self._file(earlier[-1]))
        self._number = max(earlier, default=0) + 1
        try:
            self._file(self._number).write(self._content(0), exclusive=True)
        except FileExistsError:
            raise self._refusal({}) from None
        if not self.is_held():
            self._file(self._number).remove()
            raise self._refusal({})
        for number in earlier:
            self._file(number).remove()
        self._heart.start()

    def is_held(self) -> bool:
        return (
            self._numbers()[-1:] == [self._number]
            and _parse(self._file(self._number).read()).get("run") == self._holder["run"]
        )

    def confirm(self) -> None:
        if not self.is_held():
            raise MisspaError(
                f"Another run took over {self._guarded} while this one was stalled, or {self._folder} was "
                "deleted. This run has left the output alone."
            )

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        if self.is_held():
            self._file(self._number).remove()

    def _file(self, number: int) -> Location:
        return self._folder / f"{PREFIX}{number}"

    def _numbers(self) -> list[int]:
        endings = (name.removeprefix(PREFIX) for name in self._folder.children() if name.startswith(PREFIX))
        return sorted(int(ending) for ending in endings if ending.isdecimal())

    def _content(self, beat: int) -> bytes:
        return json.dumps({**self._holder, "beat": beat}).encode()

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(HEARTBEAT_SECONDS):
            beat += 1
            with suppress(Exception):  # a lock lost to failing storage shows in `confirm`
                if self.is_held():
                    self._file(self._number).write(self._content(beat))

    def _require_dead(self, file: Location) -> None:
        first = file.read()
        if first == b"":  # made, but not yet written
            time.sleep(1)
            first = file.read()
        holder = _parse(first)
        if not holder:
            return
        if all(holder.get(key) == self._holder[key] for key in ("host", "processes")):
            if running := _is_running(holder):
                raise self._refusal(holder)
            if running is not None:
                return
        logger.info("Waiting to see whether the run on %s still writes %s.", holder["host"], self._guarded)
        for _ in range(2 * MISSED_BEATS):
            time.sleep(HEARTBEAT_SECONDS / 2)
            latest = file.read()
            if latest is None:
                return
            if latest != first:
                raise self._refusal(holder)

    def _refusal(self, holder: dict[str, Any]) -> MisspaError:
        who = f" (process {holder['pid']} on {holder['host']})" if holder else ""
        return MisspaError(
            f"Another run{who} is writing {self._guarded}. Wait for it, stop it, or choose another output."
        )


def _parse(content: bytes | None) -> dict[str, Any]:
    with suppress(ValueError):
        holder = json.loads(content or b"")
        if isinstance(holder, dict) and {"host", "pid", "started"} <= holder.keys():
            return holder
    return {}


def process_table() -> str:
    """A name for the set of processes that this one can see.

    Containers may share a host's name and still number their own, and /proc may hide those of other users.
    """
    if sys.platform != "linux":
        return sys.platform
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return uuid.uuid4().hex  # equal to no other, so that the heartbeat decides


def _is_running(holder: dict[str, Any]) -> bool | None:
    """None if in doubt: another start time may be that of a new process, or come from a reset clock."""
    try:
        process = psutil.Process(holder["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        return True if abs(process.create_time() - holder["started"]) < 2 else None
    except psutil.NoSuchProcess:
        return False
    except psutil.Error:
        return None
