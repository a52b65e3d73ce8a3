"""Whatever draws power at a bus, or feeds it in."""

import math

from launcher.grid.readers.model import Generator, NetworkModel
from launcher.grid.readers.psse.records import Record, Tables
from launcher.grid.readers.psse.transfers import transfers
from launcher.grid.readers.psse.wiring import Terminal, TopologyProcessor

_SWING = 3


class Injections:
    def __init__(self, tables: Tables, wiring: TopologyProcessor, model: NetworkModel) -> None:
        self._tables, self._wiring, self._model = tables, wiring, model
        self._cut_off_mw = 0.0

    def add_to_model(self) -> None:
        self._add_generators()
        self._add_loads()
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

    def _draw(self, end: Terminal, mw: float, solved_mw: float) -> None:
        self._model.buses[end.key].demand += mw
        self._model.buses[end.key].solved_mw += solved_mw

    def _add_generators(self) -> None:
        model = self._model
        for record in self._running("generator"):
            mw = record.number("pg", 0)
            if end := self._end(record, "M", "machid", mw):
                model.generators.append(Generator(end.key, mw, record.number("pt", 9999)))
                self._draw(end, 0, -mw)
                if self._wiring.buses[record.bus("ibus")].whole("ide", 1) == _SWING:
                    model.slacks.append(end.key)

    def _add_loads(self) -> None:
        for record in self._running("load"):
            power, current, admittance = (record.number(x, 0) for x in ("pl", "ip", "yp"))
            power -= record.number("dgenp", 0) * bool(record.whole("dgenm", 1))
            if end := self._end(record, "L", "loadid", mw := power + current + admittance):
                size = abs(end.voltage)
                self._draw(end, mw, power + current * size + admittance * size * size)
        for record in self._running("indmach"):
            if end := self._end(record, "I", "imid", mw := record.number("pset", 0)):
                self._draw(end, mw, mw)
        on_buses = [x for x in self._tables["bus"] if x.number("gl", 0)]  # up to version 30
        for record in self._running("fixshunt") + on_buses:
            if end := self._end(record, "F", "shntid", mw := record.number("gl", 0)):
                self._model.shunt_mw += mw
                self._draw(end, 0, mw * abs(end.voltage) ** 2)

    def _add_transfers(self) -> None:
        carried = []
        for draws in transfers(self._tables):
            ends = [self._wiring.end(x.record, x.field, x.kind, "name") for x in draws]
            mw = sum(max(draw.mw, 0) for draw in draws)
            if not all(ends):
                name = draws[0].record.text("name")
                self._model.notes.append(f"{name} has an end cut off; its {mw:g} MW are left out")
                continue
            carried.append(mw)
            for draw, end in zip(draws, filter(None, ends), strict=True):
                # We leave out the losses of a DC grid, which the solution has.
                self._draw(end, draw.mw, math.nan if draw.kind == "N" else draw.mw)
        if carried:
            self._model.notes.append(
                f"{len(carried)} DC line(s) or FACTS device(s) count as fixed loads and infeeds, "
                f"carrying {sum(carried):.6g} MW"
            )
