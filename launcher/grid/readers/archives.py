"""The files that make up a model, in a folder or an archive, up to a limit on their size."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from launcher.grid.readers import formats
from launcher.grid.readers.formats import CGMES, MATPOWER, Format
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
MAX_CASE_BYTES = 64 * MIB
_IN_A_FOLDER = (".xml", ".zip", ".gz", ".bz2", ".xz")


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


def members_of(path: Path, data: bytes) -> list[Member]:
    """One file, or the profiles of a CGMES model. A folder has no `data`."""
    if path.is_dir():
        formats.format_of(path, data)  # which refuses PyPSA's folders
        files = [
            file
            for file in sorted(path.rglob("*"))
            if file.suffix.lower() in _IN_A_FOLDER and file.is_file() and file.name[0] != "."
        ]
    elif is_packed(data):
        files = [path]
    elif formats.format_by_content(data) is CGMES:  # as grid_SSH.xml belongs to grid.xml
        beside = sorted(path.parent.glob("*.xml"))
        files = [path, *(x for x in beside if x.name.startswith(path.stem) and x != path)]
    else:
        return [Member(path.name, data)]
    members = unpack(path, files, MAX_CASE_BYTES)
    if profiles := [each for each in members if b"<rdf:RDF" in each.data]:
        return profiles
    if path.is_dir():
        raise UserError(f"{path}: a folder with no CGMES files (.xml or .zip); name a grid file")
    models = [each for each in members if len(members) == 1 or _format(each)]
    if len(models) != 1:
        listed = f" ({', '.join(each.name for each in models[:3])})" * bool(models)
        raise UserError(f"{path}: holds {len(models)} grid files{listed}; name one alone")
    return models


def format_of_members(members: list[Member], origin: Path) -> Format:
    if not members[0].data.strip():
        raise UserError(f"{origin}: is empty")
    return formats.readable(_format(members[0]) or MATPOWER, origin)


def _format(member: Member) -> Format | None:
    return formats.format_by_content(member.data) or formats.format_by_name(member.name)
