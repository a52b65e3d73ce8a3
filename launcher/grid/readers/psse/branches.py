"""Lines and transformers."""

import cmath
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from launcher.grid.case import TapChanger
from launcher.grid.readers.model import Branch, NetworkModel
from launcher.grid.readers.psse.records import Record, Tables
from launcher.grid.readers.psse.wiring import Terminal, TopologyProcessor
from launcher.grid.readers.solved_flows import flows_between, last_place

_ENDS = ("ibus", "jbus", "kbus")
_WINDING_OUT = {4: 1, 2: 2, 3: 3}  # by a transformer's status
_MOST_POSITIONS = 9999
_HOLDS_POWER = (3, 5)  # of a winding's control modes
# Modes in which a series FACTS device holds no power set point.
BYPASSED, FIXED_IMPEDANCE, FIXED_VOLTAGE = 2, 3, 4


class _Winding(NamedTuple):
    ratio: float = 0.0  # of a line
    degrees: float = 0.0
    ratings: tuple[float, float, float] = 0, 0, 0
    correction: complex = 1
    tap_changer: TapChanger | None = None

    def over(self, other_ratio: float) -> "_Winding":
        changer = self.tap_changer
        if changer and not changer.shifts:
            changer = changer._replace(settings=tuple(x / other_ratio for x in changer.settings))
        return self._replace(ratio=self.ratio / other_ratio, tap_changer=changer)

    def inner(self, voltage: complex) -> complex:
        return voltage / cmath.rect(self.ratio or 1, math.radians(self.degrees))


class Branches:
    def __init__(self, tables: Tables, wiring: TopologyProcessor, model: NetworkModel) -> None:
        self._tables, self._wiring, self._model = tables, wiring, model
        columns = ([bus.number(field, 0) for bus in tables["bus"]] for field in ("va", "vm"))
        self._rounding = list(map(last_place, columns))
        self._corrections: dict[int, list[Record]] = defaultdict(list)
        for point in tables["impcor"]:
            self._corrections[point.whole("itable")].append(point)

    def add_to_model(self) -> None:
        for record in self._tables["acline"]:
            self._add_line(record)
        for record in sorted(self._tables["transformer"], key=lambda x: x.bus("kbus", 0) > 0):
            (self._add_star if record.bus("kbus", 0) else self._add_transformer)(record)
        for record in self._tables["facts"]:
            if record.bus("jbus", 0) and BYPASSED <= record.whole("mode", 1) <= FIXED_VOLTAGE:
                self._add_series_device(record)
        self._model.note_stars()

    def _add(
        self,
        name: str,
        ends: list[Terminal | None],
        impedance: complex,
        winding: _Winding,
        shunts: tuple[complex, complex] = (0, 0),
        is_closed: bool = True,
    ) -> bool:
        """Whether it is connected."""
        model, (first, second) = self._model, ends
        if not first or not second:
            model.add_open(name)
            return False
        inner = winding.inner(first.voltage)
        solved = flows_between(inner, second.voltage, impedance, *self._rounding) * model.base_mva
        branch = Branch(
            name, (first.key, second.key), impedance.imag, winding.ratings[0], winding.ratio,
            winding.degrees, tuple(solved), impedance.real, shunts, winding.ratings[1:],
            winding.tap_changer,
        )  # fmt: skip
        if is_closed:
            model.branches.append(branch)
        else:
            model.add_open(name, branch)
        return is_closed

    def _ends(self, record: Record, kind: str, closed: bool = True) -> list[Terminal | None]:
        fields = _ENDS[: 3 if kind == "3" else 2]
        ends = [self._wiring.end(record, field, kind, "ckt") for field in fields]
        return [end if closed else None for end in ends]

    def _add_line(self, record: Record) -> None:
        ends = self._ends(record, "B")
        name = record.text("name", _numbered("L", record))
        if self._tables["caseid"][0].number("rev", 35) < 34:
            buses = (self._wiring.buses[record.bus(field)].text("name") for field in _ENDS[:2])
            name = "_".join([*buses, record.text("ckt", "1")])
        impedance = complex(record.number("rpu", 0), record.number("xpu"))
        if record.whole("bp", 0):  # bypassed, from version 36 on
            impedance = 0
        near, far = (
            complex(record.number(g, 0), record.number(b, 0) + record.number("bpu", 0) / 2)
            for g, b in (("gi", "bi"), ("gj", "bj"))
        )
        line = _Winding(ratings=record.ratings("rate"))
        if self._add(name, ends, impedance, line, (near, far), record.in_service()):
            for end, field in zip(filter(None, ends), ("gi", "gj"), strict=True):
                self._model.shunt_mw += (mw := record.number(field, 0) * self._model.base_mva)
                self._model.buses[end.key].solved_mw += mw * abs(end.voltage) ** 2

    def _add_series_device(self, record: Record) -> None:
        ends = [self._wiring.end(record, field, "A", "name") for field in _ENDS[:2]]
        name, mode = record.text("name"), record.whole("mode")
        impedance = complex(record.number("set1", 0), record.number("set2", 0))
        if self._add(name, ends, impedance * (mode == FIXED_IMPEDANCE), _Winding()):
            lacking = ", without its series voltage" * (mode == FIXED_VOLTAGE)
            self._model.notes.append(f"the FACTS device {name} counts as a line{lacking}")

    def _add_transformer(self, record: Record) -> None:
        ends, second = self._ends(record, "2"), self._ratio(record, 2)
        winding = self._winding(record, 1).over(second)
        impedance = self._impedance(record, "1_2") * winding.correction * second**2
        name = record.text("name", _numbered("T", record))
        shunts = self._magnetising(record) * winding.ratio**2, 0
        if self._add(name, ends, impedance, winding, shunts, record.in_service()):
            self._note_iron_loss(record, ends[0])

    def _add_star(self, record: Record) -> None:
        status = record.code("stat", 1, range(5))
        ends = self._ends(record, "3", status > 0)
        if status in _WINDING_OUT:
            ends[_WINDING_OUT[status] - 1] = None
        name = record.text("name", _numbered("T", record))
        windings = [self._winding(record, k) for k in (1, 2, 3)]
        factors = np.array([winding.correction for winding in windings])
        pairs = np.array([self._impedance(record, pair) for pair in ("1_2", "2_3", "3_1")])
        if record.whole("zcod", 0):  # the tables apply from bus to bus, not to the legs
            pairs, factors = pairs * factors, np.ones(3)
        legs = (pairs.sum() / 2 - np.roll(pairs, -1)) * factors
        # Not every program writes the star point's own voltage, so it comes from its legs.
        pulls = [
            (1 / complex(leg or 1e-12), winding.inner(end.voltage))
            for end, leg, winding in zip(ends, legs, windings, strict=True)
            if end
        ]
        voltage = sum(y * v for y, v in pulls) / (sum(y for y, _ in pulls) or math.nan)
        star = Terminal(f"star {len(self._model.buses)}", voltage)
        if beside := next(filter(None, ends), None):
            self._model.add_star(star.key, name, 0, beside.key)
        for k, (end, leg, winding) in enumerate(zip(ends, legs, windings, strict=True), 1):
            shunts = self._magnetising(record) * winding.ratio**2 * (k == 1), 0
            self._add(f"{name} winding {k}", [end, star], complex(leg), winding, shunts)
        self._note_iron_loss(record, ends[0])

    def _magnetising(self, record: Record) -> complex:
        """The admittance at its first bus, in p.u."""
        first, second = record.number("mag1", 0), record.number("mag2", 0)
        if record.whole("cm", 1) != 2:
            return complex(first, second)
        base = self._model.base_mva  # the loss is in watts, and the current on its own base
        loss, size = first / 1e6 / base, second * record.positive("sbase1_2", base) / base
        return complex(loss, -math.sqrt(max(size**2 - loss**2, 0)))

    def _note_iron_loss(self, record: Record, end: Terminal | None) -> None:
        """A loss like any other, which the file's own solution has."""
        if end:
            mw = self._magnetising(record).real * self._model.base_mva
            self._model.buses[end.key].solved_mw += mw

    def _impedance(self, record: Record, pair: str) -> complex:
        r, x = record.number(f"r{pair}", 0), record.number(f"x{pair}")
        unit = record.code("cz", 1, range(1, 4))
        if unit == 1:
            return complex(r, x)
        own_mva = record.positive(f"sbase{pair}", self._model.base_mva)
        if unit == 3:  # the load loss in watts, and the size of the impedance
            r /= 1e6 * own_mva
            if abs(x) < abs(r):
                raise record.refusal(f"the load loss R{pair} is too large for X{pair}")
            x = math.sqrt((x - r) * (x + r))
        return complex(r, x) * self._model.base_mva / own_mva

    def _ratio(self, record: Record, k: int) -> float:
        """In p.u. of its bus's voltage."""
        unit, kv = record.code("cw", 1, range(1, 4)), self._wiring.kv(record, _ENDS[k - 1])
        nominal = record.number(f"nomv{k}", 0)
        if unit == 1 or (unit == 3 and not nominal):
            return record.positive(f"windv{k}", 1)
        if kv <= 0:
            raise record.refusal(f"winding {k} is given in kV, but its bus has no BASKV")
        if unit == 2:
            return record.positive(f"windv{k}", kv) / kv
        return record.positive(f"windv{k}", 1) * record.positive(f"nomv{k}", kv) / kv

    def _winding(self, record: Record, k: int) -> _Winding:
        ratio, degrees = self._ratio(record, k), record.number(f"ang{k}", 0)
        ratings, changer = record.ratings(f"wdg{k}rate"), _tap_changer(record, k, ratio)
        winding = _Winding(ratio, degrees, ratings, tap_changer=changer)
        if not (table := record.whole(f"tab{k}", 0)):
            return winding
        points = sorted(self._corrections[table], key=lambda point: point.number("tap", 0))
        if not points:
            note = f"impedance correction table {table} is named but missing, and so not applied"
            self._model.notes += [note] * (note not in self._model.notes)
            return winding
        taps = [point.number("tap", 0) for point in points]
        factors = [complex(x.number("refact", 0), x.number("imfact", 0)) for x in points]
        # A shifter that is not under control shows only in its table: no ratio is 0, or above 2.
        by_angle = abs(record.whole(f"cod{k}", 0)) in _HOLDS_POWER or taps[0] <= 0 or taps[-1] > 2
        factor = np.interp(degrees if by_angle else ratio, taps, factors)
        return winding._replace(correction=complex(factor))


def _tap_changer(record: Record, k: int, ratio: float) -> TapChanger | None:
    """Its positions count from 1, at RMI."""
    lowest, highest = record.number(f"rmi{k}", 0), record.number(f"rma{k}", 0)
    count, shifts = record.number(f"ntp{k}", 33), abs(record.number(f"cod{k}", 0)) in _HOLDS_POWER
    if not (lowest < highest and 1 < count <= _MOST_POSITIONS):
        return TapChanger(1, (), shifts) if shifts else None
    unit = 1 if shifts else ratio / (record.number(f"windv{k}", 0) or ratio)
    return TapChanger(1, tuple((unit * np.linspace(lowest, highest, int(count))).tolist()), shifts)


def _numbered(letter: str, record: Record) -> str:
    buses = filter(None, (record.bus(field, 0) for field in _ENDS))
    return "-".join([letter, *map(str, buses), record.text("ckt", "1")])
