"""Which files make up the model that a path names."""

from pathlib import Path

from launcher.grid.readers.archives import Member, is_packed, unpack
from launcher.grid.readers.formats import (
    CGMES,
    MATPOWER,
    Format,
    format_by_content,
    format_by_name,
    format_of,
    readable,
)
from node.errors import UserError
from node.system.text import MIB

MAX_CASE_BYTES = 64 * MIB
_IN_A_FOLDER = (".xml", ".zip", ".gz", ".bz2", ".xz")


def members_of(path: Path, data: bytes) -> list[Member]:
    """One file, or the profiles of a CGMES model. A folder has no `data`."""
    if path.is_dir():
        format_of(path, data)  # which refuses PyPSA's folders
        files = [
            file
            for file in sorted(path.rglob("*"))
            if file.suffix.lower() in _IN_A_FOLDER and file.is_file() and file.name[0] != "."
        ]
    elif is_packed(data):
        files = [path]
    elif format_by_content(data) is CGMES:  # as grid_SSH.xml belongs to grid.xml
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
    return readable(_format(members[0]) or MATPOWER, origin)


def _format(member: Member) -> Format | None:
    return format_by_content(member.data) or format_by_name(member.name)
