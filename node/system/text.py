"""The one place where users' files are read and decoded."""

import codecs
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from node.errors import UserError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
MIB = 1 << 20
_FIRST_READ = 8192


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    try:
        # Without O_NONBLOCK, opening a named pipe would wait for a writer for ever.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as f:
            if not stat.S_ISREG(os.fstat(f.fileno()).st_mode):
                raise UserError(f"{path}: not a regular file")
            yield f
    except OSError as error:
        raise UserError(f"{path}: cannot be read: {error.strerror}") from None


def read_limited(file: BinaryIO, origin: object, limit: int) -> bytes:
    # A read takes as much memory as it asks for, and most files are small.
    data = file.read(min(limit + 1, _FIRST_READ))
    if len(data) == _FIRST_READ:
        data += file.read(limit + 1 - len(data))
    if len(data) > limit:
        raise UserError(f"{origin}: larger than the limit of {limit:,} bytes")
    return data


def read_bytes(path: Path, limit: int) -> bytes:
    with opened(path) as file:
        return read_limited(file, path, limit)


def decode(data: bytes, origin: object, encoding: str | None = None, fallback: bool = False) -> str:
    """Follow a byte-order mark, then `encoding`, then UTF-8.

    With `fallback`, other bytes are taken as Windows-1252. That suits files whose numbers are
    all that counts: every code page agrees on digits, and only labels can come out wrong.
    """
    chosen = _shown_encoding(data, encoding)
    try:
        text = data.decode(chosen or "utf-8")
    except UnicodeError as error:
        if chosen or not fallback:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            problem = f"line {line} is not valid {chosen or 'UTF-8'}"
            raise UserError(f"{origin}: {problem}; save the file as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise UserError(f"{origin}: not a text file; save it as UTF-8 text")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(head: bytes, origin: object, encoding: str | None = None) -> str:
    """As `decode` with its fallback chooses, for a file that is too long to read whole."""
    if chosen := _shown_encoding(head, encoding):
        return chosen
    if b"\0" in head:
        raise UserError(f"{origin}: not a text file; save it as UTF-8 text")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeError:
        return "cp1252"
    return "utf-8"


def _shown_encoding(data: bytes, encoding: str | None) -> str | None:
    chosen = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if chosen is None and b"\0" in data[:2] and data[:2] != b"\0\0":
        return "utf-16-le" if data[1:2] == b"\0" else "utf-16-be"
    return chosen


def read_text(path: Path, limit: int, fallback: bool = False) -> str:
    return decode(read_bytes(path, limit), path, fallback=fallback)


def write_atomically(
    path: Path, text: str | bytes, mode: int = 0o644, durable: bool = False
) -> None:
    """Readers see the old file or the new one, never a part.

    A `durable` file also survives a power cut and keeps its owner, as a key file must.
    """
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with open(temporary, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(text.encode() if isinstance(text, str) else text)
            if durable:
                if path.exists() and os.geteuid() == 0:
                    os.fchown(file.fileno(), path.stat().st_uid, path.stat().st_gid)
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if temporary.exists():
            temporary.unlink()
        raise UserError(f"{path}: cannot be written: {error.strerror}") from None
