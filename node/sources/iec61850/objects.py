"""Power, voltage and the positions of switches and taps, from a device's data objects."""

import math
import re
from collections.abc import Awaitable, Callable, Mapping
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

from node.sources.base.stations import Position
from node.sources.base.values import BadValue
from node.sources.iec61850 import mms
from node.sources.iec61850.mms import Bits, Reference, Shape, Stamp, Variable

ShapeOf = Callable[[Variable], Awaitable[Shape]]
Data = Mapping[Variable, Any]

# The names that IEC 61850-7-4 gives to a present active power of all phases.
POWER_OBJECTS = ("TotW", "Watt")
WATTS = (38, 62)  # IEC 61850-7-3 lists the unit twice
_NO_UNIT = (0, 1)
_OTHER_UNITS = {5: "A", 29: "V", 33: "Hz", 61: "VA", 63: "var", 71: "VAh", 72: "Wh", 73: "varh"}
_OTHER_OBJECTS = re.compile(r"(Tot|Av|Max|Min)?(VAr?|PF)|Hz|A|Amp|PPV|PhV|PNV|Vol|VolAmpr?|Z")
# For other quantities: the unit, the exponent of ours, and the objects that need not state it.
_OTHER_QUANTITIES = {"flow_mvar": (63, 6, ("TotVAr", "VolAmpr")), "kv": (29, 3, ("PPV", "PhV"))}
_EXPONENTS = {"W": 0, "kW": 3, "MW": 6}
_VALIDITIES = (None, "invalid", "invalid", "questionable")
_FLAGS = (
    "overflowed", "out of range", "badly referenced", "oscillating", "failed", "old",
    "inconsistent", "inaccurate", "substituted", "test", "blocked",
)  # fmt: skip
# Devices of the first edition do not mark these in each quality.
_BEHAVIOURS = {3: "in test mode", 4: "in test mode", 5: "switched off"}


class Power(NamedTuple):
    mw: float
    raw: str
    stamp: Stamp | None
    factor: float  # by which the device's unit has been turned into MW
    note: str | None


class _DataObject:
    """Its methods raise BadValue, with words that begin with its reference."""

    def __init__(self, reference: Reference, constraint: str) -> None:
        self.reference = reference
        self.shapes: dict[Variable, Shape] = {}  # what has to be read
        self._values = reference.under(constraint)

    async def _learn(self, shape_of: ShapeOf) -> dict[str, Shape]:
        if not (shape := await shape_of(self._values)):
            raise self._bad(
                f"is not among the device's {self._values.path[1]} data; "
                "gridfly browse lists what it has"
            )
        if "q" not in shape:
            raise self._bad("has no quality; name a data object, such as TotW or Pos")
        self.shapes = {self._values: shape}
        if behaviour := await shape_of(self.reference.behaviour):
            self.shapes[self.reference.behaviour] = behaviour
        return shape

    def _bad(self, problem: str) -> BadValue:
        return BadValue(f"{self.reference} {problem}")

    def _part(self, data: Data, variable: Variable) -> dict[str, Any]:
        """Empty if the device does not have it."""
        found = data[variable] if variable in self.shapes else {}
        if isinstance(found, str):
            problem = found if variable == self._values else f"needs {variable.item}, which {found}"
            raise self._bad(problem)
        return dict(found)

    def _good(self, data: Data, accept_substituted: bool) -> dict[str, Any]:
        values = self._part(data, self._values)
        if not (isinstance(quality := values["q"], Bits) and quality):
            raise self._bad("has a quality that is no string of bits")
        flags = [_VALIDITIES[2 * quality.at(0) + quality.at(1)]]
        flags += [name for bit, name in enumerate(_FLAGS, 2) if quality.at(bit)]
        if flaws := [x for x in flags if x and not (x == "substituted" and accept_substituted)]:
            raise self._bad(f"is marked {' and '.join(flaws)}")
        behaviour = self._part(data, self.reference.behaviour).get("stVal")
        if type(behaviour) is int and behaviour in _BEHAVIOURS:
            raise self._bad(f"is {_BEHAVIOURS[behaviour]}")
        return values


class Switch(_DataObject):
    def __init__(self, reference: Reference) -> None:
        super().__init__(reference, mms.STATUS)

    async def learn(self, shape_of: ShapeOf) -> None:
        await self._learn(shape_of)

    def position(self, data: Data, accept_substituted: bool = False) -> Position:
        state = self._good(data, accept_substituted).get("stVal")
        if isinstance(state, bool):
            return Position.ON if state else Position.OFF
        if isinstance(state, Bits) and 0 < len(state) <= 8 and not any(state[2:]):
            return Position(2 * state.at(0) + state.at(1))
        raise self._bad("is no position")

    def step(self, data: Data, accept_substituted: bool = False) -> int:
        """Of a tap changer, or a whole number such as a busbar's."""
        values = self._good(data, accept_substituted)
        step = values["valWTr"] if isinstance(values.get("valWTr"), dict) else {}
        if step.get("transInd"):
            raise self._bad("is moving")
        if type(number := step.get("posVal", values.get("stVal"))) is not int:
            raise self._bad("is no step position, nor a whole number")
        return number


class Meter(_DataObject):
    def __init__(
        self,
        reference: Reference,
        unit: str | None = None,
        scaled_to: str | None = None,
        quantity: str | None = None,
    ) -> None:
        """`unit` and `scaled_to` are the user's word, which goes before the device's."""
        super().__init__(reference, mms.MEASURED)
        self._unit, self._scaled_to = unit, scaled_to
        self._quantity = quantity if quantity in _OTHER_QUANTITIES else None  # if no active power
        self._paths: list[tuple[str, ...]] = []  # that it may be read from, the best first
        self._filled: set[tuple[str, ...]] = set()  # that have been seen to be other than 0
        configured = reference.under(mms.CONFIGURED)
        self._units, self._scaling = (configured.below(x) for x in ("units", "sVC"))

    async def learn(self, shape_of: ShapeOf) -> None:
        shape, chosen = await self._learn(shape_of), self.reference.attribute
        paths = [(*magnitude, number) for magnitude in mms.MAGNITUDES for number in mms.NUMBERS]
        paths = [each for each in paths if each[: len(chosen)] == chosen and _has(shape, each)]
        if not paths:
            raise self._bad(f"has no {'.'.join(chosen) or 'magnitude'}")
        self._paths = paths
        # They are read at each poll, since they can be changed in service.
        configured = await shape_of(self.reference.under(mms.CONFIGURED)) or {}
        for variable in (self._units, self._scaling)[: 1 + any(x[-1] == "i" for x in paths)]:
            if part := configured.get(variable.path[-1]):
                self.shapes[variable] = part

    def states_watts(self, data: Data) -> bool:
        units = data.get(self._units)
        return isinstance(units, dict) and units.get("SIUnit") in WATTS

    def power(self, data: Data, accept_substituted: bool = False) -> Power:
        exponent, note = self._exponent(self._part(data, self._units))
        values = self._good(data, accept_substituted)
        numbers: dict[tuple[str, ...], Any] = {
            path: reduce(getitem, path, values) for path in self._paths
        }
        self._filled |= {path for path, number in numbers.items() if number}
        # Some devices describe instMag, or a float, and never fill it in.
        path = next((each for each in self._paths if each in self._filled), self._paths[0])
        if not _is_number(number := numbers[path]):
            raise self._bad("is not a number")
        raw = f"{'.'.join(path)} {number:.7g}"
        if path[-1] == "i" and (scaling := self._part(data, self._scaling)):
            factor, offset = scaling.get("scaleFactor"), scaling.get("offset", 0)
            if not (_is_number(factor) and factor and _is_number(offset)):
                raise self._bad("has a scaleFactor of 0, or none")
            number, raw = number * factor + offset, f"{raw} × {factor:.7g} {offset:+.7g}"
            exponent, note = self._of_scaled_integer(exponent, note)
        unit = next((name for name, x in _EXPONENTS.items() if x == exponent), f"1e{exponent} W")
        if not (note or path[0].startswith("inst")):
            note = f"{self.reference} moves only by steps of the device's deadband"
        stamp, to_mw = values.get("t"), 10.0 ** (exponent - 6)
        if self._quantity:
            symbol, ours, _ = _OTHER_QUANTITIES[self._quantity]
            unit, to_mw = f"1e{exponent} {_OTHER_UNITS[symbol]}", 10.0 ** (exponent - ours)
            to_mw *= math.sqrt(3) if self.reference.data[0] == "PhV" else 1
        stamp = stamp if isinstance(stamp, Stamp) and stamp.seconds else None
        return Power(number * to_mw, f"{raw} {unit}", stamp, to_mw, note)

    def _of_scaled_integer(self, exponent: int, note: str | None) -> tuple[int, str | None]:
        """By IEC 61850-7-3, sVC gives watts. On some devices it gives the multiple in `units`.

        Taking the second wrongly gives far too much with kilo or mega, which is refused as
        implausible. With milli it would give next to nothing, and pass.
        """
        if self._unit or self._scaled_to == "units" or not exponent:
            return exponent, note
        if self._scaled_to == "watts":
            return 0, note
        advice = 'set scaled_to = "watts" if sVC gives those, or "units" if both apply'
        if exponent < 0:
            raise self._bad(f"has both an sVC and a multiplier of 1e{exponent}; {advice}")
        return exponent, note or f"{self.reference}: sVC and the multiplier are applied; {advice}"

    def _exponent(self, units: Mapping[str, Any]) -> tuple[int, str | None]:
        """Of ten, to watts. And what was assumed."""
        unit, multiplier = units.get("SIUnit", 0), units.get("multiplier", 0)
        name = self.reference.data[0]
        if self._quantity:
            wanted, _, usual = _OTHER_QUANTITIES[self._quantity]
            is_it = unit == wanted or (unit in _NO_UNIT and name in usual)
            if not (is_it and type(multiplier) is int and abs(multiplier) <= 24):
                raise self._bad(f"is not in {_OTHER_UNITS[wanted]}")
            return multiplier, None
        if unit not in (*WATTS, *_NO_UNIT):
            said = _OTHER_UNITS.get(unit) if type(unit) is int else None
            raise self._bad(f"is in {said or f'unit {unit}'}, which is not active power")
        if _OTHER_OBJECTS.fullmatch(name):
            raise self._bad("is not active power")
        if self._unit:
            return _EXPONENTS[self._unit], None
        if type(multiplier) is not int or abs(multiplier) > 24:
            raise self._bad("has a multiplier that is not known; give the point a power_unit")
        if unit in WATTS:
            return multiplier, None
        if name not in POWER_OBJECTS:
            raise self._bad("states no unit; if it is active power, give the point a power_unit")
        return multiplier, f"{self.reference} states no unit, and is taken as watts"


def _has(shape: Shape, path: tuple[str, ...]) -> bool:
    if not path:
        return shape is None
    return shape is not None and path[0] in shape and _has(shape[path[0]], path[1:])


def _is_number(value: Any) -> bool:
    if type(value) is int:
        return abs(value) < 1 << 64
    return type(value) is float and math.isfinite(value)
