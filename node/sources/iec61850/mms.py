"""What MMS carries, as plain values."""

import math
import struct
from typing import Any, NamedTuple, TypeAlias

from node.errors import UserError

# A structure's parts by name, in the order of its values. None for anything else.
Shape: TypeAlias = dict[str, "Shape"] | None

_ACCESS_ERRORS = (
    "is invalidated", "has a hardware fault", "is unavailable for now", "may not be read",
    "is undefined", "has an invalid address", "has an unsupported type",
    "has an inconsistent type", "has inconsistent attributes", "cannot be read in this way",
    "does not exist", "has an invalid value",
)  # fmt: skip
_CLOCK_IS_WRONG = 0x60  # it has failed, or is not synchronised


class Refused(UserError):
    """The device has answered one request with an error, and the association goes on."""

    def __init__(self, message: str, is_absent: bool = False) -> None:
        super().__init__(message)
        self.is_absent = is_absent


class Stamp(NamedTuple):
    seconds: float  # since 1970
    is_synchronised: bool


class Bits(tuple[bool, ...]):
    def at(self, index: int) -> bool:
        """A string of variable length may leave out the zeros at its end."""
        return index < len(self) and self[index]


def shape_of(description: Any) -> Shape:
    kind, body = description
    if kind != "structure":
        return None
    shape: dict[str, Shape] = {}
    for place, part in enumerate(body["components"]):
        how, inner = part["componentType"]
        name = part.get("componentName")
        name = name if name and name not in shape else f"#{place}"
        shape[name] = shape_of(inner) if how == "typeDescription" else None
    return shape


def result_of(result: Any) -> Any:
    """Text says why there is none."""
    if result[0] == "success":
        return _data_of(result[1])
    code = result[1]
    return _ACCESS_ERRORS[code] if 0 <= code < len(_ACCESS_ERRORS) else f"gives the error {code}"


def named(data: Any, shape: Shape) -> Any:
    """With each structure as a dict. Raises ValueError if it does not have that shape."""
    if shape is None:
        return data
    if not isinstance(data, list):
        raise ValueError
    return {name: named(x, part) for (name, part), x in zip(shape.items(), data, strict=True)}


def _data_of(data: Any) -> Any:
    """None for the types that we have no use for."""
    kind, value = data
    if kind == "structure":
        return list(map(_data_of, value))
    if kind in ("boolean", "integer", "unsigned"):
        return value
    if kind == "bit-string":
        return Bits(value)
    if kind == "floating-point":
        layout = {(8, 5): ">xf", (11, 9): ">xd"}.get((value[0] if value else 0, len(value)))
        return struct.unpack(layout, value)[0] if layout else math.nan
    if kind == "utc-time" and len(value) == 8:
        return Stamp(int.from_bytes(value[:7]) / (1 << 24), not value[7] & _CLOCK_IS_WRONG)
    return None
