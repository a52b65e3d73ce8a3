"""Checks on the fields of a frame, and names as they travel. Each check raises BadFrame."""

import math
import re
import struct
from typing import Any

from protocol.errors import BadFrame, Drop

NAME_BYTES = 64
MAX_COUNT = (1 << 32) - 1
# No sum that we send is larger, so a key holder cannot make us send what we would refuse.
LARGEST = 1e30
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


def require(holds: object, reason: Drop = Drop.MALFORMED, detail: str = "") -> None:
    if not holds:
        raise BadFrame(reason, detail)


def check_name(name: Any) -> None:
    require(type(name) is str)
    require(len(name.encode()) <= NAME_BYTES and not _CONTROLS.search(name), Drop.BAD_VALUE)


def check_counts(*numbers: Any, most: float = MAX_COUNT) -> None:
    for number in numbers:
        if type(number) is not int or not 0 <= number <= most:
            raise BadFrame(Drop.BAD_VALUE if type(number) is int else Drop.MALFORMED)


def array(packed: Any, least: int = 0, most: float = math.inf) -> tuple[Any, ...]:
    require(type(packed) is tuple and least <= len(packed) <= most)
    return tuple(packed)


def fields(packed: Any, count: int) -> tuple[Any, ...]:
    """The first so many. A later release may append more."""
    return array(packed, count)[:count]


def records(packed: Any, layout: struct.Struct, most: int) -> list[tuple[Any, ...]]:
    require(type(packed) is bytes and len(packed) <= most * layout.size)
    require(not len(packed) % layout.size)
    return list(layout.iter_unpack(packed))
