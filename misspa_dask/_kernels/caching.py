"""Keeping compiled kernels on disk, for later runs and for the other processes that share the folder.

Numba chooses the folder and serialises the code, but its own files could give a wrong kernel. It notices a
change only in a kernel's own source file, and it numbers the entries of an index that it writes before
them. Here there is no index: an entry is one file, named for everything that its code depends on.
"""

import hashlib
import logging
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

logger = logging.getLogger("misspa_dask")

_LONGEST_WAIT, _POLL = 60.0, 0.05
_COMPILER = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _source_digest(folder: Traversable) -> str:
    """A digest of the names and contents of all Python files beneath the folder."""
    parts = []
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py") and entry.is_file():
            parts.append(entry.name + _digest(entry.read_bytes()))
        elif entry.name != "__pycache__" and entry.is_dir():
            parts.append(entry.name + _source_digest(entry))
    return _digest(" ".join(parts).encode())


_PACKAGE = files("misspa_dask._kernels")
_SOURCES = _source_digest(_PACKAGE)
"""A kernel holds the code of those that it calls, so a change to any file outdates them all."""


class _Entries:
    """One kernel's compiled forms, by Numba's key of argument types, processor and bytecode."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = Path(folder), name

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._name}-{_digest(repr((_COMPILER, key)).encode())}-{_SOURCES}.nbc"

    def load(self, key: Any) -> Any:
        """The compiled code, or None if its file is absent, unreadable or damaged."""
        try:
            checksum, _, content = self._path(key).read_bytes().partition(b"\n")
        except OSError:
            return None
        if checksum != _digest(content).encode():
            return None
        stored_key, code = pickle.loads(content)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        if _source_digest(_PACKAGE) != _SOURCES:
            return  # The package was upgraded under this process, whose code may be of both releases.
        for path in self._folder.glob("*.nb[ci]"):
            if not path.stem.endswith(_SOURCES):
                with suppress(OSError):
                    path.unlink()
        content, partial = dumps((key, code)), self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(_digest(content).encode() + b"\n" + content)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)


class SharedCache(FunctionCache):
    """The first process to miss a kernel compiles it. The others wait, and then load it.

    Making one raises RuntimeError where no folder is writable.
    """

    turn: ExitStack
    """Ends when the kernel is compiled and saved."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._kernel = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._cache_file: Any = _Entries(self.cache_path, self._kernel)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (found := super().load_overload(sig, target_context)) is not None:
            return found
        announce(self.cache_path)
        self.turn.enter_context(_locked(Path(self.cache_path, f"{self._kernel}.lock")))
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            logger.info("A compiled kernel could not be kept for later runs: %s", error)


def announce_for_workers() -> None:
    """Workers keep their logs to themselves. So the driver says that they compile, if its cache is empty."""
    try:
        folder = FunctionCache(_digest).cache_path
    except RuntimeError:
        announce(None)
    else:
        if not any(Path(folder).glob(f"*-{_SOURCES}.nbc")):
            announce(folder)


@cache
def announce(folder: str | None) -> None:
    """Say, once, that kernels are being compiled, and which folder keeps them."""
    if folder is None:
        later = "No folder can keep them for later runs: set NUMBA_CACHE_DIR to one that is writable."
    else:
        later = f"Later runs load them from {folder}."
    logger.info("Compiling kernels for this processor, which takes some seconds. %s", later)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The lock only saves work, so where it cannot be had, or not soon, the process goes on without it."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                file, deadline = stack.enter_context(path.open("a")), time.monotonic() + _LONGEST_WAIT
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(_POLL)
        yield
