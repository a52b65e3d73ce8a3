"""Files that gridfly may write again. Anything else, and any key, is the user's and is kept."""

import hashlib
import itertools
import shutil
import time
from collections.abc import Mapping
from pathlib import Path

from node.errors import UserError
from node.network.keys import new_key, read_keys, write_keys
from node.system.text import write_atomically

KEY_FILE = "mesh.key"
_KEPT_FOLDER = "kept"
_SEAL = b"# checksum "


def is_generated(path: Path, header: str) -> bool:
    with path.open("rb") as file:
        return file.read(len(header.encode())) == header.encode()


def refuse_to_overwrite(path: Path, header: str) -> None:
    is_ours = path.is_file() and (not path.stat().st_size or is_generated(path, header))
    if path.exists() and not (is_ours):
        raise UserError(f"{path}: not written by this command, so it is kept; write elsewhere")


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def sealed(text: str) -> str:
    """With a last line by which an edit can be told."""
    return f"{text}{_SEAL.decode()}{checksum(text.encode())}\n"


def is_edited(path: Path) -> bool:
    """Also if it is from a release that wrote no checksum, since nobody can tell."""
    data = path.read_bytes() if path.exists() else b""
    body, _, seal = data.rpartition(_SEAL)
    return bool(data) and seal != f"{checksum(body)}\n".encode()


def keep_copy(path: Path) -> Path:
    folder, stamp = path.parent / _KEPT_FOLDER, time.strftime("%Y%m%d-%H%M%S")
    folder.mkdir(mode=0o700, exist_ok=True)
    names = (f"{path.stem}.{stamp}{f'-{n}' * (n > 1)}{path.suffix}" for n in itertools.count(1))
    copy = next(folder / name for name in names if not (folder / name).exists())
    return Path(shutil.copy2(path, copy))


def write_generated(texts: Mapping[Path, str], mode: int = 0o644) -> str | None:
    """Returns what to tell the user, if copies of edited files were kept."""
    copies = [
        keep_copy(path)
        for path, text in texts.items()
        if is_edited(path) and path.read_bytes() != text.encode()
    ]
    for path, text in texts.items():
        write_atomically(path, sealed(text), mode)
    if not copies:
        return None
    return f"{len(copies)} file(s) may have been edited by hand; copies are kept, as {copies[0]}"


def ensure_key(folder: Path) -> None:
    if (folder / KEY_FILE).exists():
        read_keys(folder / KEY_FILE)
    else:
        write_keys(folder / KEY_FILE, [new_key()])
