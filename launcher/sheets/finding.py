"""Which files hold a topology's sheets, now that a spreadsheet may have saved them anew."""

import glob
from collections.abc import Collection
from pathlib import Path

from launcher.fleet.generated import checksum
from launcher.sheets.prefill import KEY_COLUMNS, sheet_path
from launcher.sheets.reading import SUFFIXES, read_sheet
from launcher.sheets.sheet import Sheet
from node.errors import UserError


def files_of(topology: Path, kind: str) -> list[Path]:
    stem = sheet_path(topology, kind).stem
    found = topology.parent.glob(glob.escape(stem) + ".*")
    return sorted(x for x in found if x.stem == stem and x.suffix.lower() in SUFFIXES)


def find_sheet(topology: Path, kind: str, unedited: Collection[str]) -> Sheet | None:
    """A file that is as `topology` wrote it, by its checksum, gives way to one saved beside it."""
    files = files_of(topology, kind)
    saved = [file for file in files if checksum(file.read_bytes()) not in unedited]
    if len(saved) > 1:
        raise UserError(
            f"{saved[0]} and {saved[1].name} have both been edited, and only one can be the "
            f"sheet of {kind}; move the other away"
        )
    return read_sheet((saved or files)[0], KEY_COLUMNS[kind]) if files else None
