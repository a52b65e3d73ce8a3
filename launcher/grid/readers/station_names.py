"""Names from a utility's model, made fit to name nodes and files."""

import re
import unicodedata
from collections.abc import Iterable

# Leaves room for a number, and for a folder in the path of a socket.
_LONGEST_BYTES = 40


def node_name(text: str) -> str:
    name = re.sub(r"[^\w .-]+", "_", " ".join(unicodedata.normalize("NFC", text).split()))
    return name.encode()[:_LONGEST_BYTES].decode(errors="ignore").strip(" .-") or "bus"


def distinct(names: Iterable[str], mark: str) -> tuple[str, ...]:
    """Repeats are numbered from 2. Case does not tell two apart, as in some file systems."""
    found: dict[str, str] = {}
    repeats: dict[str, int] = {}
    for name in names:
        numbered = name
        while numbered.casefold() in found:
            repeats[name] = repeats.get(name, 1) + 1
            numbered = f"{name}{mark}{repeats[name]}"
        found[numbered.casefold()] = numbered
    return tuple(found.values())
