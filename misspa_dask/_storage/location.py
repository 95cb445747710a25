"""A path or an fsspec URL, with the options that open it and a name that is safe to show."""

import os
import re
import stat
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

import fsspec

from misspa_dask._errors import MisspaError

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(://|::)")
_SECRET_OPTION = re.compile(r"key|secret|token|pass|credential|auth|connection|headers", re.IGNORECASE)
_ARCHIVES = ("zip", "tar")
_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http"}
_ZARR_PROBES = ("/zarr.json", "/.zarray", "/.zgroup", "/.zmetadata")
_COPY_PAUSES = (0, 0.1, 0.5, 2, 5, 10, *[30] * 20)

_Answer = TypeVar("_Answer")


def is_url(name: str | os.PathLike[str]) -> bool:
    return bool(_URL.match(os.fspath(name))) and not os.fspath(name).startswith("file://")


def redact(text: str) -> str:
    """Remove the passwords and signed queries from the URLs in a text."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def concurrently(request: Callable[[str], _Answer], names: Iterable[str]) -> list[_Answer]:
    """Make many small requests of an object store, whose time is all latency."""
    pool = ThreadPoolExecutor(32)
    try:
        return list(pool.map(request, names))
    finally:
        pool.shutdown(cancel_futures=True)


def _secrets(options: Mapping[str, Any], secret: bool = False) -> Iterator[str]:
    for name, value in options.items():
        hidden = secret or bool(_SECRET_OPTION.search(name))
        if isinstance(value, Mapping):
            yield from _secrets(value, hidden)
        elif hidden and isinstance(value, str) and value:
            yield value


def _protocol(link: str) -> str:
    return link.partition("://")[0].lower()


def _absolute(path: str) -> str:
    """With forward slashes on every system, as fsspec lists paths and as `Location` joins them."""
    if path.startswith("file://"):
        path = path.removeprefix("file://")
        path = path[1:] if os.path.splitdrive(path[1:])[0] else path  # as in file:///C:/data
    return os.path.realpath(os.path.expanduser(path)).replace(os.sep, "/")


def _with_parents(path: str) -> Iterator[str]:
    yield path
    if (parent := os.path.dirname(path)) != path:
        yield from _with_parents(parent)


def _same_place(one: str, other: str) -> bool:
    with suppress(OSError):  # hard links, bind mounts, and file systems that ignore case
        return os.path.samefile(one, other)
    return os.path.normcase(one) == os.path.normcase(other)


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
        if not is_url(text):
            return cls(_absolute(text))
        inner, _, archive = text.partition("::")
        if _protocol(inner) in _ARCHIVES and archive:
            inner = f"{_protocol(inner)}://{inner.partition('://')[2].strip('/')}"
            text = f"{inner}::{archive if is_url(archive) else _absolute(archive)}"
        return cls(text.rstrip("/"), dict(options or {}))

    def __getstate__(self) -> dict[str, Any]:
        return {"url": self.url, "options": self.options}

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, name: str) -> "Location":
        if not name:
            return self
        if self.is_in_archive:
            inner, _, archive = self.url.partition("::")
            member = Location(f"{inner}{'' if inner.endswith('/') else '/'}{name}::{archive}", self.options)
            # Opening an archive reads its whole index, so its members share one opening.
            member.__dict__["_opened"] = self.fs, f"{self.path}/{name}".lstrip("/")
            return member
        return Location(f"{self.url}/{quote(name) if self.is_web else name}", self.options)

    @property
    def is_local(self) -> bool:
        return not is_url(self.url)

    @property
    def is_in_archive(self) -> bool:
        return "::" in self.url and _protocol(self.url) in _ARCHIVES

    @property
    def is_web(self) -> bool:
        """Whether a web server holds it, which has files but no dependable listing of them."""
        return not self.is_in_archive and bool(re.match(r"(?i)(\w+::)*https?://", self.url))

    @property
    def name(self) -> str:
        """The last part of the path. At the root of an archive it is the archive's name."""
        inner, _, archive = str(self).partition("::") if self.is_in_archive else (str(self), "", "")
        return os.path.basename(inner) or os.path.basename(archive)

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        return self._opened[0]

    @property
    def path(self) -> str:
        return self.url if self.is_local else self._opened[1]

    @property
    def fsspec_options(self) -> dict[str, Any]:
        """fsspec gives options to the first link of a chain, but it is an archive's host that needs them."""
        host = _protocol(self.url.rpartition("::")[2])
        is_for_host = self.is_in_archive and self.options and host not in self.options
        return {host: dict(self.options)} if is_for_host else dict(self.options)

    @cached_property
    def _opened(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            # Other processes write here too, so a remembered listing would soon be wrong.
            return fsspec.url_to_fs(self.url, **{"use_listings_cache": False, **self.fsspec_options})
        except ImportError as error:
            extra = _EXTRAS.get(_protocol(self.url.rpartition("::")[2]))
            remedy = f"Install the extra `{extra}`." if extra else str(error)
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
        if self.is_local and other.is_local:
            return any(_same_place(self.url, path) for path in _with_parents(other.url))
        return other.url == self.url or other.url.startswith(self.url.rstrip("/") + "/")

    def exists(self) -> bool:
        try:
            self.fs.info(self.path)  # fsspec's `exists` takes a refused password for an absent file
        except (FileNotFoundError, NotADirectoryError) as error:
            return self.is_web and self._exists_despite(error.__cause__)
        return True

    def _exists_despite(self, cause: BaseException | None) -> bool:
        """Over HTTP `info` calls any failure an absent file, and a store's folder need not have a page."""
        status = 404 if cause is None else getattr(cause, "status", None)
        # Some servers forbid what they lack, which must not fail the mere look for a Zarr store.
        if status in (400, 403, 404, 410):
            if self.url.endswith(_ZARR_PROBES):
                return False
            if "?" not in self.url and any((self / name[1:]).exists() for name in _ZARR_PROBES):
                return True
        if cause is None or status in (404, 410):
            return False
        raise cause from None

    def children(self) -> list[str]:
        if self.is_web:
            return self.links() or []
        try:
            paths = self.fs.ls(self.path, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(os.path.basename(path.rstrip("/")) for path in paths if path.rstrip("/") != self.path)

    def links(self) -> list[str] | None:
        """The names to which a web server's page for this folder links; None if it gives no page."""
        try:
            urls = self.fs.ls(f"{self.path}/", detail=False)
        except Exception as error:
            if isinstance(error, FileNotFoundError) or getattr(error, "status", 0) in (400, 403, 405, 501):
                return None
            raise
        folder = urlsplit(self.path).path
        paths = (urlsplit(url).path.removeprefix(folder).strip("/").removeprefix("./") for url in urls)
        return sorted({unquote(path) for path in paths if "/" not in path} - {"", ".", ".."})

    def files(self) -> dict[str, dict[str, Any]]:
        """Return the details of every file beneath this place, by relative name. Not for the web."""
        start = len(self.path) + 1 if self.path else 0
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
        except KeyError:  # an older fsspec's error for a file that an archive lacks
            if self.is_in_archive:
                return None
            raise

    def write(self, content: bytes, *, exclusive: bool = False) -> None:
        """Write whole or not at all. With `exclusive`, an existing file raises FileExistsError."""
        if self.is_web or self.is_in_archive:
            kind = "a web server" if self.is_web else "an archive"
            raise MisspaError(f"{self} lies in {kind}, which is only read. Write to a path or to S3.")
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

    def copy_to(self, destination: "Location", names: Sequence[str]) -> None:
        """Copy files on an object store's own server, and wait until they are whole: Azure's only begins."""
        sizes = {name: details["size"] for name, details in self.files().items()}
        fs, origin, target = self.fs, self.path, destination.path
        concurrently(lambda name: fs.cp_file(f"{origin}/{name}", f"{target}/{name}"), names)
        for pause in _COPY_PAUSES:
            time.sleep(pause)
            copies = destination.files()
            if not (names := [name for name in names if copies.get(name, {}).get("size") != sizes[name]]):
                return
        raise MisspaError(
            f"The server has not finished copying {names[0]} to {destination}. Check its state and its free "
            "space, and repeat the command with --resume."
        )

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            if not self.is_local:
                # `rm` would read brackets and stars in a name as a pattern.
                concurrently(self.fs.rm_file, self.fs.find(self.path))
            elif os.path.isdir(self.url) and not os.path.islink(self.url):
                self.fs.rm(self.url, recursive=True)
            else:
                os.unlink(self.url)
