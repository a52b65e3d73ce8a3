"""Whatever draws power at a bus, or feeds it in."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from launcher.grid.readers.model import Generator, NetworkModel
from launcher.grid.readers.psse.branches import BYPASSED, FIXED_VOLTAGE
from launcher.grid.readers.psse.records import Record, Tables
from launcher.grid.readers.psse.wiring import Terminal, TopologyProcessor
from node.errors import UserError

_LOAD_BUS, _SWING = 1, 3
# A line-commutated converter draws about so many MVAr for each MW.
_MVAR_PER_MW = {"D": 0.5, "N": 0.5}
_BLOCKED, _IN_MW, _IN_AMPERES = _MODES = range(3)
_OFF, _HOLDS_VOLTAGE, _HOLDS_POWER = _CONVERTER_TYPES = range(3)


class Injections:
    def __init__(self, tables: Tables, wiring: TopologyProcessor, model: NetworkModel) -> None:
        self._tables, self._wiring, self._model = tables, wiring, model
        self._cut_off_mw = 0.0

    def add_to_model(self) -> None:
        self._add_generators()
        self._add_loads()
        self._add_shunts()
        self._add_transfers()
        for record in self._running("gne"):
            self._model.notes.append(
                f"the GNE device {record.text('name')} at bus {record.text('bus1')} is left out; "
                "its power is set by a program, not by the file"
            )
        if self._cut_off_mw:
            self._model.notes.append(
                f"{self._cut_off_mw:g} MW of demand and generation at isolated buses, or behind "
                "open switches, are left out"
            )

    def _running(self, table: str) -> list[Record]:
        return [record for record in self._tables[table] if record.in_service()]

    def _end(self, record: Record, kind: str, id_field: str, mw: float) -> Terminal | None:
        end = self._wiring.end(record, "ibus", kind, id_field)
        self._cut_off_mw += 0 if end else abs(mw)
        return end

    def _draw(self, end: Terminal, mw: float, solved_mw: float, mvar: float = 0.0) -> None:
        self._model.buses[end.key].demand_mvar += mvar
        self._model.buses[end.key].demand += mw
        self._model.buses[end.key].solved_mw += solved_mw

    def _add_generators(self) -> None:
        model, on_load_buses = self._model, []
        for record in self._running("generator"):
            mw = record.number("pg", 0)
            if end := self._end(record, "M", "machid", mw):
                kind = self._wiring.buses[record.bus("ibus")].whole("ide", _LOAD_BUS)
                model.generators.append(_generator(record, end, regulates=kind != _LOAD_BUS))
                self._draw(end, 0, -mw)
                model.slacks += [end.key] * (kind == _SWING)
                on_load_buses += [mw] * (kind == _LOAD_BUS)
        if any(on_load_buses):
            model.notes.append(
                f"{len(on_load_buses)} machine(s) on buses of type 1 count with their "
                f"{sum(on_load_buses):g} MW, and hold no voltage; some programs leave them out"
            )

    def _add_loads(self) -> None:
        for record in self._running("load"):
            power, current, admittance = (record.number(x, 0) for x in ("pl", "ip", "yp"))
            mvar = record.number("ql", 0) + record.number("iq", 0) - record.number("yq", 0)
            if record.whole("dgenm", 0):
                power, mvar = power - record.number("dgenp", 0), mvar - record.number("dgenq", 0)
            if end := self._end(record, "L", "loadid", mw := power + current + admittance):
                size = abs(end.voltage)
                self._draw(end, mw, power + current * size + admittance * size * size, mvar)
        for record in self._running("indmach"):
            if end := self._end(record, "I", "imid", mw := record.number("pset", 0)):
                self._draw(end, mw, mw)

    def _add_shunts(self) -> None:
        buses = self._model.buses
        # Up to version 30, a bus's record has its shunt.
        on_buses = [x for x in self._tables["bus"] if x.number("gl", 0) or x.number("bl", 0)]
        for record in self._running("fixshunt") + on_buses:
            if end := self._end(record, "F", "shntid", mw := record.number("gl", 0)):
                self._model.shunt_mw += mw
                self._draw(end, 0, mw * abs(end.voltage) ** 2)
                buses[end.key].shunt_mvar += record.number("bl", 0)
        for record in self._tables["swshunt"]:
            try:
                if record.in_service() and (end := self._end(record, "S", "shntid", 0)):
                    buses[end.key].shunt_mvar += record.number("binit", 0)
            except UserError as error:  # programs differ on these fields, and no MW rests on them
                self._model.notes.append(f"{error}; that switched shunt is left out")

    def _add_transfers(self) -> None:
        carried = []
        for draws in transfers(self._tables):
            ends = [self._wiring.end(x.record, x.field, x.kind, "name") for x in draws]
            mw = sum(max(draw.mw, 0) for draw in draws)
            name = draws[0].record.text("name")
            if not all(ends):
                self._model.notes.append(f"{name} has an end cut off; its {mw:g} MW are left out")
                continue
            carried.append(mw)
            converters = [(end.key, x.mw) for x, end in zip(draws, ends, strict=True) if end]
            self._model.links.append((name, converters))
            for draw, end in zip(draws, filter(None, ends), strict=True):
                # We leave out the losses of a DC grid, which the solution has.
                mvar = _MVAR_PER_MW.get(draw.kind, 0) * abs(draw.mw)
                self._draw(end, draw.mw, math.nan if draw.kind == "N" else draw.mw, mvar)
        if carried:
            self._model.notes.append(
                f"{len(carried)} DC line(s) or FACTS device(s) count as fixed loads and infeeds, "
                f"carrying {sum(carried):.6g} MW"
            )


def _generator(record: Record, end: Terminal, regulates: bool) -> Generator:
    """One that holds another bus's voltage is taken to hold its own as it was solved."""
    is_remote = record.bus("ireg", 0) not in (0, record.bus("ibus"))
    set_point = abs(end.voltage) if is_remote else record.number("vs", 1)
    mvar_range = record.number("qb", -9999), record.number("qt", 9999)
    mw, largest_mw, mvar = record.number("pg", 0), record.number("pt", 9999), record.number("qg", 0)
    return Generator(end.key, mw, largest_mw, mvar, mvar_range, set_point * regulates)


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
