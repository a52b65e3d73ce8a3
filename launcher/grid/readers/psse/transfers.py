"""DC lines and series FACTS devices, as the power that each end draws from the AC grid."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from launcher.grid.readers.psse.branches import BYPASSED, FIXED_VOLTAGE
from launcher.grid.readers.psse.records import Record, Tables

_BLOCKED, _IN_MW, _IN_AMPERES = _MODES = range(3)
_OFF, _HOLDS_VOLTAGE, _HOLDS_POWER = _CONVERTER_TYPES = range(3)


class Draw(NamedTuple):
    record: Record
    field: str  # that names its bus
    kind: str  # its letter in substation data
    mw: float


def transfers(tables: Tables) -> Iterator[list[Draw]]:
    """The ends of each link that is running."""
    for record in tables["twotermdc"]:
        if record.code("mdc", _BLOCKED, _MODES):
            yield _two_terminal(record)
    for record in tables["vscdc"]:
        kinds = [record.code(f"type{k}", _OFF, _CONVERTER_TYPES) for k in (1, 2)]
        if record.code("mdc", 1) and _OFF not in kinds:
            if kinds[0] == kinds[1]:
                raise record.refusal("one converter must hold the voltage, and one the power")
            yield _voltage_source(record, kinds.index(_HOLDS_POWER) + 1)
    converters = defaultdict(list)
    for record in tables["ntermdcconv"]:
        converters[record.text("name")].append(record)
    for record in tables["ntermdc"]:
        if record.code("mdc", _BLOCKED, _MODES):
            yield from _poles(record, converters[record.text("name")])
    for record in tables["facts"]:
        mode = record.whole("mode", 1)
        if record.bus("jbus", 0) and mode and not BYPASSED <= mode <= FIXED_VOLTAGE:
            mw = record.number("pdes", 0)
            yield [Draw(record, "ibus", "A", mw), Draw(record, "jbus", "A", -mw)]


def _two_terminal(record: Record) -> list[Draw]:
    """A negative set point is met at the inverter; the power still flows towards it."""
    setting, kv = record.number("setvl"), record.number("vschd", 0)
    in_amperes = record.whole("mdc") == _IN_AMPERES
    mw = abs(setting) * (kv / 1000 if in_amperes else 1)
    loss = record.number("rdc", 0) * (mw / kv) ** 2 if kv else 0
    sent = mw + loss if setting < 0 or in_amperes else mw
    return [Draw(record, "ipr", "D", sent), Draw(record, "ipi", "D", loss - sent)]


def _voltage_source(record: Record, held: int) -> list[Draw]:
    """The set point is what converter `held` feeds into the AC grid."""
    other = 3 - held
    fed, kv = record.number(f"dcset{held}"), record.number(f"dcset{other}", 0)
    kiloamperes = abs(fed / kv) if kv else 0
    loss = record.number("rdc", 0) * kiloamperes**2
    for k in (1, 2):
        kw = record.number(f"aloss{k}", 0) + record.number(f"bloss{k}", 0) * kiloamperes * 1000
        loss += max(kw, record.number(f"minloss{k}", 0)) / 1000
    return [Draw(record, f"ibus{held}", "V", -fed), Draw(record, f"ibus{other}", "V", fed + loss)]


def _poles(record: Record, converters: list[Record]) -> Iterator[list[Draw]]:
    """On each pole, the converter that holds the voltage takes what the others leave."""
    two_poles = bool(record.bus("vconvn", 0))
    for field, negative in [("vconv", False), ("vconvn", True)][: 1 + two_poles]:
        pole = [x for x in converters if (two_poles and x.number("cnvcod", 1) < 0) == negative]
        holder = next((x for x in pole if x.bus("ib") == record.bus(field)), None)
        if holder is None:
            raise record.refusal(f"{field.upper()} names no converter of this line")
        scale = abs(holder.number("setvl")) / 1000 if record.whole("mdc") == _IN_AMPERES else 1
        draws = [Draw(x, "ib", "N", x.number("setvl") * scale) for x in pole if x is not holder]
        yield [*draws, Draw(holder, "ib", "N", -sum(draw.mw for draw in draws))]
