"""A path or an fsspec URL, with the options that open it and a name that is safe to show."""

import os
import re
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import fsspec

from misspa_dask._errors import MisspaError

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(://|::)")
_SECRET_OPTION = re.compile(r"key|secret|token|pass|credential|auth|connection|headers", re.IGNORECASE)


def is_url(name: str | os.PathLike[str]) -> bool:
    return bool(_URL.match(os.fspath(name))) and not os.fspath(name).startswith("file://")


def redact(text: str) -> str:
    """Remove the passwords and signed queries from the URLs in a text."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def concurrently(request: Callable[[str], object], names: Iterable[str]) -> None:
    """Make many small requests of an object store, whose time is all latency."""
    pool = ThreadPoolExecutor(32)
    try:
        list(pool.map(request, names))
    finally:
        pool.shutdown(cancel_futures=True)


def _secrets(options: Mapping[str, Any], secret: bool = False) -> Iterator[str]:
    for name, value in options.items():
        hidden = secret or bool(_SECRET_OPTION.search(name))
        if isinstance(value, Mapping):
            yield from _secrets(value, hidden)
        elif hidden and isinstance(value, str) and value:
            yield value


@dataclass(frozen=True, repr=False)
class Location:
    url: str
    """Absolute for a local path, since workers have a working folder of their own."""
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, name: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> "Location":
        text = os.fspath(name)
        if not text:
            raise MisspaError("The path is empty. Name a file, a store or a URL.")
        if is_url(text):
            return cls(text.rstrip("/"), dict(options or {}))
        return cls(os.path.realpath(os.path.expanduser(text.removeprefix("file://"))))

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}", self.options) if name else self

    @property
    def is_local(self) -> bool:
        return not is_url(self.url)

    @property
    def name(self) -> str:
        return os.path.basename(str(self))

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        return self._resolve()[0]

    @property
    def path(self) -> str:
        return self.url if self.is_local else self._resolve()[1]

    def _resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            # Other processes write here too, so a remembered listing would soon be wrong.
            return fsspec.url_to_fs(self.url, **{"use_listings_cache": False, **self.options})
        except ImportError as error:
            remedy = "Install the extra `s3`." if self.url.startswith("s3") else str(error)
            raise MisspaError(f"{self} needs a package that is not installed. {remedy}") from None
        except (TypeError, ValueError) as error:
            raise MisspaError(f"{self} cannot be opened: {self.explain(error)}") from None

    def explain(self, error: BaseException) -> str:
        """Return a library's message without the credentials that it may quote."""
        text = redact(str(error) or type(error).__name__)
        for secret in _secrets(self.options):
            text = text.replace(secret, "***")
        return text.rstrip(".")

    @contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        """Name this place in a failure of its storage, whose libraries have errors of their own."""
        try:
            yield
        except (MisspaError, MemoryError):
            raise
        except Exception as error:
            if self.is_local and not isinstance(error, OSError):
                raise
            remedy = "free space and permissions" if self.is_local else "address and the storage options"
            raise MisspaError(f"Cannot {action} {self}: {self.explain(error)}. Check the {remedy}.") from None

    def contains(self, other: "Location") -> bool:
        """Whether `other` is this place or lies inside it, under whatever name."""
        if other.url == self.url or other.url.startswith(self.url.rstrip("/") + "/"):
            return True
        if not (self.is_local and other.is_local):
            return False
        with suppress(OSError):  # hard links, and file systems that ignore case
            return os.path.samefile(self.url, other.url)
        return False

    def exists(self) -> bool:
        try:
            self.fs.info(self.path)  # fsspec's `exists` takes a refused password for an absent file
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def children(self) -> list[str]:
        try:
            paths = self.fs.ls(self.path, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(os.path.basename(path.rstrip("/")) for path in paths if path.rstrip("/") != self.path)

    def files(self) -> dict[str, dict[str, Any]]:
        """Return the details of every file beneath this place, by relative name."""
        start = len(self.path) + 1
        found = self._walk(self.url) if self.is_local else self.fs.find(self.path, detail=True)
        return {path[start:]: details for path, details in found.items() if not path.endswith("/")}

    @classmethod
    def _walk(cls, path: str) -> dict[str, dict[str, Any]]:
        """Unlike fsspec's listing, this follows links, and lets a file vanish while it is under way."""
        found = {}
        with suppress(FileNotFoundError):
            details = os.stat(path)
            if not stat.S_ISDIR(details.st_mode):
                return {path: {"size": details.st_size, "mtime": details.st_mtime_ns}}
            for name in os.listdir(path):
                found.update(cls._walk(f"{path}/{name}"))
        return found

    def make_folder(self) -> None:
        if self.is_local:
            os.makedirs(self.url, exist_ok=True)

    def read(self) -> bytes | None:
        try:
            return self.fs.cat_file(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, content: bytes, *, exclusive: bool = False) -> None:
        """Write whole or not at all. With `exclusive`, an existing file raises FileExistsError."""
        if not self.is_local:
            self.fs.pipe_file(self.path, content, mode="create" if exclusive else "overwrite")
            return
        folder = os.path.dirname(self.url)
        os.makedirs(folder, exist_ok=True)
        if exclusive:
            with open(self.url, "xb") as file:
                file.write(content)
            return
        scratch = os.path.join(folder, f".{uuid.uuid4().hex}.partial")
        try:
            with open(scratch, "wb") as file:
                file.write(content)
            os.replace(scratch, self.url)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(scratch)

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            if not self.is_local:
                # `rm` would read brackets and stars in a name as a pattern.
                concurrently(self.fs.rm_file, self.fs.find(self.path))
            elif os.path.isdir(self.url) and not os.path.islink(self.url):
                self.fs.rm(self.url, recursive=True)
            else:
                os.unlink(self.url)
