"""The key file: one base64 key a line. The first seals; all of them open."""

import base64
import hashlib
import os
import secrets
from collections.abc import Sequence
from pathlib import Path

from node.errors import UserError
from node.system.text import read_text, write_atomically
from protocol.link.sealing import KEY_BYTES, MAX_KEYS

_MAX_FILE_BYTES = 4096
_OWNER_ONLY = 0o600


def new_key() -> bytes:
    return secrets.token_bytes(KEY_BYTES)


def key_id(key: bytes) -> str:
    """A label that is safe to show."""
    return hashlib.sha256(b"gridfly key id" + key).hexdigest()[:8]


def format_key(key: bytes) -> str:
    return base64.b64encode(key).decode()


def read_keys(path: Path) -> list[bytes]:
    if not os.path.lexists(path):
        raise UserError(f"{path}: no key file; copy the mesh's, or make one with `gridfly keygen`")
    keys = []
    for number, line in enumerate(read_text(path, _MAX_FILE_BYTES).split("\n"), 1):
        if text := line.partition("#")[0].strip():
            try:
                key = base64.b64decode(text, validate=True)
            except ValueError:
                key = b""
            if len(key) != KEY_BYTES:
                raise UserError(
                    f"{path}: line {number} is not a key as `gridfly keygen` makes them"
                )
            keys.append(key)
    if not 0 < len(keys) <= MAX_KEYS:
        raise UserError(f"{path}: holds {len(keys)} keys, but must hold 1 to {MAX_KEYS}")
    return keys


def write_keys(path: Path, keys: Sequence[bytes]) -> None:
    text = "".join(f"{format_key(key)}\n" for key in keys)
    write_atomically(path.resolve(), text, _OWNER_ONLY, durable=True)


def permission_warning(path: Path, kind: str = "key") -> str | None:
    if path.stat().st_mode & 0o027:
        return f"other users can read or change the {kind} file; run chmod 600 {path}"
    return None
