"""The bytes of a file: its kind, its compression, its encoding and the limits on its size."""

import bz2
import codecs
import contextlib
import enum
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from hawkes_jax._utils.reporting import printable

MOST_BYTES = 4 * 2**30
MOST_ROWS = 30_000_000
_BLOCK = 2**22

# The encoding of text that is not Unicode. It keeps each byte, so a name can be matched in any code
# page later. Times and numbers are ASCII in all of them.
BYTES = "latin-1"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_UNPACKERS |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
_OTHER_PACKERS = {b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf": "7-Zip", b"Rar!": "RAR"}
_ZIP_METHODS = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CONTROLS = dict.fromkeys(set(range(1, 32)) - set(b"\t\n\f\r\x1b"))
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile)


class FileKind(enum.Enum):
    """The formats. `file_kind` cannot tell JSON from other text, which takes decoding it."""

    TEXT = enum.auto()
    JSON = enum.auto()
    WORKBOOK = enum.auto()
    PARQUET = enum.auto()


def require_size(path: Path, *, size: int = 0, rows: int = 0) -> None:
    """Refuse a file of too many unpacked bytes, `size`, or too many `rows`."""
    if size > MOST_BYTES or rows > MOST_ROWS:
        raise ValueError(
            f"{path} is too large: the limit is {MOST_BYTES // 2**30} GiB unpacked and "
            f"{MOST_ROWS:,} rows. Export fewer columns or a shorter period."
        )


@contextlib.contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    """Turn the errors of the decompressors into one `ValueError`."""
    try:
        yield
    except (*_DAMAGE, OSError, NotImplementedError, RuntimeError) as error:
        if getattr(error, "filename", None):  # The file itself cannot be opened.
            raise
        raise ValueError(
            f"{path} cannot be unpacked ({printable(str(error))}). It is damaged or cut short: "
            "copy it again."
        ) from None


def _magic_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8)


def file_kind(path: Path) -> FileKind:
    """What the content shows a file to be, whatever its name."""
    require_size(path, size=path.stat().st_size)
    if not path.is_file() and not path.is_dir():
        raise ValueError(f"{path} is a pipe or a device. Save the log to a file first.")
    start = _magic_bytes(path)
    if packer := _OTHER_PACKERS.get(start[:4]):
        raise ValueError(
            f"{path} is packed with {packer}, which is not supported. Unpack it first."
        )
    if start.startswith(_ZIP):
        with _damage_reported(path), zipfile.ZipFile(path) as archive:
            require_size(path, size=sum(member.file_size for member in archive.infolist()))
            parts = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist())
        return FileKind.WORKBOOK if parts else FileKind.TEXT
    return {b"PAR1": FileKind.PARQUET, _OLD_EXCEL: FileKind.WORKBOOK}.get(start[:4], FileKind.TEXT)


@contextlib.contextmanager
def _unpacked(path: Path) -> Iterator[IO[bytes]]:
    """The bytes of a file, or of the one file that it packs."""
    start = _magic_bytes(path)
    with _damage_reported(path), contextlib.ExitStack() as stack:
        if not start.startswith(_ZIP):
            opener = next((f for mark, f in _UNPACKERS.items() if start.startswith(mark)), open)
            yield stack.enter_context(opener(path, "rb"))
            return
        archive = stack.enter_context(zipfile.ZipFile(path))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1:
            raise ValueError(f"{path} holds {len(names)} files. Unpack it and pass one of them.")
        member = archive.getinfo(names[0])
        if member.flag_bits & 1:
            raise ValueError(f"{path} is locked with a password. Unpack it first.")
        if member.compress_type not in _ZIP_METHODS:
            raise ValueError(
                f"{path} is packed with zip method {member.compress_type}, which is not supported. "
                "Unpack it first."
            )
        yield stack.enter_context(archive.open(member))


def _declared_encoding(head: bytes) -> str | None:
    """The encoding that a mark shows, or the zero in every other byte of UTF-16."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    even, odd = (head[first::2].count(0) / max(len(head) / 2, 1) for first in (0, 1))
    if marked is None and len(head) > 8 and abs(even - odd) > 0.6:
        return "utf-16-be" if even > odd else "utf-16-le"
    return marked


def _require_text(path: Path, head: str) -> None:
    controls = len(head) - len(head.translate(_CONTROLS))
    binary = controls > 2 + 0.02 * len(head) or controls + head.count("\0") > 0.5 * len(head)
    if binary or head.startswith(("%PDF", "SQLite format")):
        raise ValueError(f"{path} is binary, not a text file. Export the log as CSV.")
    if head.lstrip("\ufeff \r\n").lower().startswith(("<?xml", "<!doctype", "<html")):
        raise ValueError(f"{path} holds markup, not a table. Export the log as CSV.")


def text_encoding(path: Path) -> str:
    """The encoding of a text file. One quick pass over it also checks the limits."""
    size, rows, decoder = 0, 0, codecs.getincrementaldecoder("utf-8")()
    with _unpacked(path) as file:
        block = file.read(_BLOCK)
        encoding = _declared_encoding(block[:4096])
        _require_text(path, block[:65536].decode(encoding or BYTES, "replace"))
        while block:
            ends = block.count(b"\n") or block.count(b"\r")
            size, rows = size + len(block), rows + ends
            require_size(path, size=size, rows=rows)
            try:
                decoder.decode(b"" if encoding else block)
            except UnicodeDecodeError:
                encoding = BYTES
            block = file.read(_BLOCK)
    return encoding or "utf-8"


@contextlib.contextmanager
def open_text(path: Path, encoding: str) -> Iterator[IO[str]]:
    """The unpacked text, with its line ends as they are."""
    with _unpacked(path) as file, io.TextIOWrapper(file, encoding, "replace", newline="") as text:
        yield text


def text_head(path: Path, encoding: str) -> str:
    """The first few million characters."""
    with open_text(path, encoding) as file:
        return file.read(_BLOCK)


def require_lines(path: Path, head: str) -> None:
    """Refuse a file whose first line is too long to be a row of names."""
    if len(head) == _BLOCK and "\n" not in head and "\r" not in head:
        raise ValueError(
            f"{path} has a line of more than {_BLOCK // 2**20} MiB at its top, so it is not a "
            "table. Export the log as CSV, with one row for each event."
        )
