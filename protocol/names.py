"""Names of nodes and lines, as they travel."""

import re
from typing import Any

from protocol.errors import BadFrame, Drop

NAME_BYTES = 64
# Spelt out, since what counts as printable differs between versions of Python.
_CONTROLS = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def without_controls(text: str) -> str:
    return _CONTROLS.sub(" ", text)


def as_name(text: str) -> str:
    """Fit for the wire. A long one loses its middle, since circuits differ at their ends."""
    encoded = without_controls(text).encode(errors="replace")
    if len(encoded) <= NAME_BYTES:
        return encoded.decode()
    half = NAME_BYTES // 2 - 2
    return f"{encoded[:half].decode(errors='ignore')}…{encoded[-half:].decode(errors='ignore')}"


def check_name(name: Any) -> None:
    if type(name) is not str:
        raise BadFrame(Drop.MALFORMED, "tally")
    if len(name.encode()) > NAME_BYTES or _CONTROLS.search(name):
        raise BadFrame(Drop.BAD_VALUE)
