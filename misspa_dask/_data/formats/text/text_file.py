"""The one place where a file's bytes become lines of text, and where their limits are kept."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from dask.utils import format_bytes

from misspa_dask._errors import MisspaError

MAX_LINE = 128 * 2**20
MAX_EXPANSION = 500
"""How many times its size a compressed file may expand to. Gzip cannot exceed about 1,000."""
FREE_EXPANSION = 16 * 2**20
"""What any compressed file may expand to."""

_PIECE = 2**20
_BOM = "\ufeff"
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5", "mac_roman")
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or name it .xlsx",
    b"\xd0\xcf\x11\xe0": "an Excel file of the old kind. Save it as .xlsx or .csv",
    b"\x89HDF": "an HDF5 file. Name it .h5ad or .nc, whichever it is",
    b"\x93NUMPY": "a NumPy array. Name it .npy",
    b"PAR1\x15": "a Parquet file. Name it .parquet",
    **dict.fromkeys((b"$FL2@(#)", b"$FL3@(#)"), "a file of SPSS. Name it .sav"),
    b"<stata_dta>": "a file of Stata. Name it .dta",
    b"HEADER RECORD*******LIB": "a SAS transport file. Name it .xpt",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or compress it with gzip",
    b"BZh91AY": "compressed with bzip2. Unpack it, or compress it with gzip",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it, or compress it with gzip",
}


@dataclass(frozen=True)
class TextFile:
    path: Path
    name: str
    encoding: str
    has_bom: bool
    is_guessed: bool
    line_count: int
    """An upper bound on the number of lines."""

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """Yield the lines with their own endings."""
        with _bytes(self.path, self.name) as (stream, _):
            text = io.TextIOWrapper(stream, self.encoding, newline="")
            if self.has_bom:
                text.read(1)
            yield text


def examine(path: Path, name: str, encoding: str | None = None) -> TextFile:
    """Read a file through once, so that damage and excess are refused before any parsing."""
    with _bytes(path, name) as (stream, _):
        start = stream.read(4096)
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise MisspaError(f"{name} is not a text table: it is {what}.")
    marked = next((codec for codec in _MARKED if start.startswith(_BOM.encode(codec))), None)
    codec = marked or _named_codec(encoding, start) or _unmarked_utf16(start) or "utf-8"
    if not marked and start.decode(codec, "replace").count("\0") > len(start) // 16:
        raise MisspaError(f"{name} is not a text table. If it has another format, end its name accordingly.")
    try:
        return TextFile(path, name, codec, bool(marked), False, _count_lines(path, name, codec))
    except _Undecodable as error:
        if encoding or codec != "utf-8" or marked:
            remedy = "Mend that line" if marked else "Name its encoding with --encoding"
            raise MisspaError(
                f"{name}, line {error.line}: the text is not valid {codec}, or is cut off. {remedy}."
            ) from None
        codec = _guess_code_page(error.sample)
    try:
        return TextFile(path, name, codec, False, True, _count_lines(path, name, codec))
    except _Undecodable as error:
        raise MisspaError(
            f"{name}, line {error.line}: the text is neither UTF-8 nor {codec}. "
            "Name its encoding with --encoding."
        ) from None


@contextmanager
def create(path: Path, encoding: str = "utf-8", bom: bool = False) -> Iterator[IO[str]]:
    """Open a text file to write, compressed if its name says so."""
    with open(path, "wb") as file:
        compressed = path.name.lower().endswith(".gz")
        # With no time and name in it, the same table gives the same bytes. Higher levels gain little.
        stream: Any = gzip.GzipFile("", "wb", 3, file, mtime=0) if compressed else file
        with io.TextIOWrapper(stream, encoding, newline="") as text:
            text.write(_BOM if bom else "")
            yield text


@contextmanager
def _bytes(path: Path, name: str) -> Iterator[tuple[Any, IO[bytes]]]:
    """Yield the content and the file beneath it. Browsers unpack and rename, so names are not trusted."""
    with open(path, "rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        try:
            with gzip.GzipFile(fileobj=file) if compressed else file as stream:
                yield stream, file
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise MisspaError(f"{name} is cut off or damaged ({error}). Copy or download it again.") from None


class _Undecodable(Exception):
    def __init__(self, line: int, sample: bytes) -> None:
        self.line, self.sample = line, sample


def _count_lines(path: Path, name: str, codec: str) -> int:
    decoder = codecs.getincrementaldecoder(codec)()
    lines, size, unbroken, previous = 1, 0, 0, b""
    with _bytes(path, name) as (stream, file):
        while True:
            piece = stream.read(_PIECE)
            size += len(piece)
            if size > max(FREE_EXPANSION, MAX_EXPANSION * file.tell()):
                raise MisspaError(
                    f"{name} expands to more than {MAX_EXPANSION} times its size, which is past the limit. "
                    "If it is a real table, unpack it first."
                )
            try:
                text = decoder.decode(piece, final=not piece)
            except UnicodeError as error:
                before = piece[: getattr(error, "start", 0)].decode(codec, "replace")
                raise _Undecodable(lines + _breaks(before), previous[-256:] + piece) from None
            last = max(text.rfind("\n"), text.rfind("\r"))
            unbroken = unbroken + len(text) if last < 0 else len(text) - last
            lines += _breaks(text)
            if unbroken > MAX_LINE:
                raise MisspaError(
                    f"{name}, line {lines}: the line is longer than the limit of {format_bytes(MAX_LINE)}. "
                    "Check that the file is a table, or store so wide a matrix as Zarr."
                )
            if not piece:
                return lines
            previous = piece


def _breaks(text: str) -> int:
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def _named_codec(encoding: str | None, start: bytes) -> str | None:
    if encoding is None:
        return None
    try:
        "".encode(encoding)
    except LookupError:
        raise MisspaError(f"There is no encoding {encoding!r}. Give one such as utf-8 or cp1252.") from None
    codec = codecs.lookup(encoding).name
    # These would add a byte-order mark that the file did not have.
    bare = {"utf-8-sig": "utf-8", "utf-16": _unmarked_utf16(start) or "utf-16-le", "utf-32": "utf-32-le"}
    return bare.get(codec, codec)


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd, pairs = start[::2].count(0), start[1::2].count(0), len(start) // 2
    if max(even, odd) <= pairs // 2 or min(even, odd) > pairs // 16:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _guess_code_page(sample: bytes) -> str:
    """Guess the encoding of text that is not Unicode. Only names depend on it, and keep their bytes."""
    from charset_normalizer import from_bytes

    cells = [cell for cell in re.split(rb"[\t,;\r\n]", sample) if not cell.isascii()]
    words = b" ".join(list(dict.fromkeys(cells))[:500])
    # Western text has its accents one or two at a time, among ASCII letters; other scripts come in runs.
    is_western = not re.search(rb"[\x80-\xff]{3}", words)
    guesses = (
        [] if is_western else [match.encoding for match in from_bytes(words, cp_isolation=[*_CODE_PAGES])]
    )
    for codec in (*guesses, "cp1252"):
        if words.decode(codec, "replace").encode(codec, "replace") == words:
            return codec
    return "latin-1"
