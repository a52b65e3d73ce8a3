"""Object references as engineers write them, and the MMS variables that they stand for."""

import re
from typing import NamedTuple

MEASURED, STATUS, CONFIGURED = "MX", "ST", "CF"  # functional constraints
# By preference. Those that start with inst follow every change; the others have a deadband.
MAGNITUDES = (("instMag",), ("instCVal", "mag"), ("mag",), ("cVal", "mag"))
NUMBERS = ("f", "i")
_REFERENCE = re.compile(r"([\w-]{1,64})/(\w+(?:[.$]\w+)+)(?: ?[\[(](\w\w)[])])?", re.ASCII)
_MAX_LENGTH = 129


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
