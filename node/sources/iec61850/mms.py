"""MMS as plain values, and the variables that engineers' object references stand for."""

import math
import re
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
MEASURED, STATUS, CONFIGURED = "MX", "ST", "CF"  # functional constraints
# By preference. Those that start with inst follow every change; the others have a deadband.
MAGNITUDES = (("instMag",), ("instCVal", "mag"), ("mag",), ("cVal", "mag"))
NUMBERS = ("f", "i")
_REFERENCE = re.compile(r"([\w-]{1,64})/(\w+(?:[.$]\w+)+)(?: ?[\[(](\w\w)[])])?", re.ASCII)
_MAX_LENGTH = 129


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


class Variable(NamedTuple):
    device: str  # the logical one
    path: tuple[str, ...]  # the logical node, the functional constraint, and what is below

    @property
    def item(self) -> str:
        return "$".join(self.path)

    def below(self, *names: str) -> "Variable":
        return Variable(self.device, (*self.path, *names))


class Reference(NamedTuple):
    device: str
    node: str
    data: tuple[str, ...]  # the data object, and any within it
    attribute: tuple[str, ...] = ()  # if the user has chosen one

    def __str__(self) -> str:
        return f"{self.device}/{'.'.join((self.node, *self.data))}"

    def under(self, constraint: str) -> Variable:
        return Variable(self.device, (self.node, constraint, *self.data))

    @property
    def behaviour(self) -> Variable:
        return Variable(self.device, (self.node, STATUS, "Beh"))


def measurement_reference(text: str) -> Reference:
    """Raises ValueError."""
    whole = _parse(text, MEASURED, "BAY1MEAS/MMXU1.TotW")
    data = whole.data
    for start in range(1, len(data)):
        if data[start] in {each[0] for each in MAGNITUDES}:
            chosen = data[start:]
            if (chosen[:-1] if chosen[-1] in NUMBERS else chosen) not in MAGNITUDES:
                raise ValueError(f"{text!r} is no magnitude; end it at the data object")
            return whole._replace(data=data[:start], attribute=chosen)
    return whole


def position_reference(text: str) -> Reference:
    """Raises ValueError."""
    whole = _parse(text, STATUS, "BAY1CTRL/XCBR1.Pos")
    return whole._replace(data=whole.data[:-1]) if whole.data[1:][-1:] == ("stVal",) else whole


def _parse(text: str, constraint: str, example: str) -> Reference:
    found = _REFERENCE.fullmatch(text) if len(text) <= _MAX_LENGTH else None
    node, *data = re.split(r"[.$]", found[2]) if found else [""]
    said = data.pop(0) if data and re.fullmatch("[A-Z]{2}", data[0]) and data[1:] else None
    if not found:
        raise ValueError(f"{text[:_MAX_LENGTH]!r} is not an object reference like {example}")
    if {said, found[3]} - {None, constraint}:
        raise ValueError(f"{text!r} must have the functional constraint {constraint}, or none")
    return Reference(found[1], node, tuple(data))
