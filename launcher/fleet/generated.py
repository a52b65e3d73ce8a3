"""Files that gridfly may write again. Anything else, and any key, is the user's and is kept."""

from pathlib import Path

from node.errors import UserError
from node.network.keys import new_key, read_keys, write_keys

KEY_FILE = "mesh.key"


def is_generated(path: Path, header: str) -> bool:
    with path.open("rb") as file:
        return file.read(len(header.encode())) == header.encode()


def refuse_to_overwrite(path: Path, header: str) -> None:
    if path.exists() and not (
        path.is_file() and (not path.stat().st_size or is_generated(path, header))
    ):
        raise UserError(f"{path}: not written by this command, so it is kept; write elsewhere")


def ensure_key(folder: Path) -> None:
    if (folder / KEY_FILE).exists():
        read_keys(folder / KEY_FILE)
    else:
        write_keys(folder / KEY_FILE, [new_key()])
