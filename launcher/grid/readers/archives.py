"""The files in a folder or an archive, up to a limit on what they unpack to."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from node.errors import UserError
from node.system.text import MIB, opened

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_DEEPEST = 4
_DAMAGE = (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


class Member(NamedTuple):
    name: str
    data: bytes


def is_packed(data: bytes) -> bool:
    return data.startswith((*_ZIP, *_STREAMS))


def unpack(origin: Path, files: Iterable[Path], limit: int) -> list[Member]:
    """In the order of their names, and without copies."""
    unpacker = _Unpacker(origin, limit)
    found: list[Member] = []
    for file in files:
        with opened(file) as stream:
            found += unpacker.members(file.name, stream, 0)
    names = {member.data: member.name for member in sorted(found, reverse=True)}
    return sorted(Member(name, data) for data, name in names.items())


class _Unpacker:
    def __init__(self, origin: Path, limit: int) -> None:
        self._origin, self._limit = origin, limit
        # An archive does not use up the room for what it holds.
        self._room = {True: limit, False: limit}

    def members(self, name: str, stream: Any, depth: int) -> Iterator[Member]:
        data = stream.read(max(self._room.values()) + 1)
        self._room[packed := is_packed(data)] -= len(data)
        if self._room[packed] < 0:
            raise UserError(
                f"{self._origin}: holds more than the limit of {self._limit / MIB:g} MiB once "
                "unpacked; of a CGMES model, leave out the DL, GL and DY profiles"
            )
        if not packed:
            yield Member(name, data)
            return
        if depth == _DEEPEST:
            raise UserError(f"{self._origin}: has archives nested over {_DEEPEST} deep")
        try:
            for inner_name, inner in _contents(name, data):
                with inner:
                    yield from self.members(inner_name, inner, depth + 1)
        except _DAMAGE as error:
            raise UserError(f"{self._origin}: {name} is cut short or damaged: {error}") from None
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise UserError(f"{self._origin}: cannot unpack {name}: {error}") from None


def _contents(name: str, data: bytes) -> Iterator[tuple[str, Any]]:
    for mark, opener in _STREAMS.items():
        if data.startswith(mark):
            yield PurePath(name).stem, opener(io.BytesIO(data))
            return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for entry in archive.infolist():
            inner = PurePath(entry.filename).name
            if not entry.is_dir() and not inner.startswith("."):  # as macOS adds
                yield inner, archive.open(entry.filename)
