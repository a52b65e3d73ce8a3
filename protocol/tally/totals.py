"""What a wave adds up, and the names that it carries from nodes that disclose theirs."""

import struct
import zlib
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from protocol.link import fields
from protocol.link.fields import MAX_COUNT, as_name, check_counts, check_name
from protocol.metric import HEAVIEST_LINES, MAX_LOADING, Contribution, Strain
from protocol.result.estimate import Absence, Estimate, LoadedLine
from protocol.result.uncertainty import NO_DOUBTS, NO_SPREAD, GridSums, SumBounds, Uncertainty
from protocol.settings import Settings
from protocol.tally.alarm_inputs import NO_INPUTS, AlarmInputs
from protocol.tally.bus_shares import BusShare, merged
from protocol.tally.standing_in import NOBODY, StandIns

MAX_ABSENT = 10
# Of all absent names together, so that any totals fit a datagram.
_ABSENT_BYTES = 280
_MAX_WITNESSES = 32
_WITNESS = struct.Struct(">H")
_LOADING_STEPS = 10_000
_REASONS = ("silent", "no reading")
# Whole numbers add up alike in any order, so the same readings always give the same bits.
UNITS_PER_MW = 1 << 48
MAX_SUM_BYTES = 24
_MAX_SUM = (1 << 8 * MAX_SUM_BYTES) - 1


class NamedPlaces(NamedTuple):
    lines: tuple[tuple[int, str, str], ...] = ()  # loading, node and line; the heaviest first
    absent: tuple[tuple[int, str], ...] = ()  # the reason's number, and the node
    # A link that is down makes each end report the other. So a node with a silent neighbour
    # adds a hash of its own name, which strikes that name from the list.
    witnesses: frozenset[int] = frozenset()

    @classmethod
    def of(
        cls,
        name: str | None,
        heaviest: Iterable[tuple[float, str]] | None,
        silent: Iterable[str],
        is_doubted: bool,
    ) -> "NamedPlaces":
        """`heaviest` is None without a reading. `silent` are neighbours that disclosed a name."""
        absent = [(0, each) for each in silent]
        if not name:
            return _bounded((), absent, frozenset())
        lines = [(round(x * _LOADING_STEPS), name, as_name(line)) for x, line in heaviest or ()]
        absent += [(1, name)] * (heaviest is None)
        return _bounded(lines, absent, frozenset([_hash(name)] * is_doubted))

    def plus(self, other: "NamedPlaces") -> "NamedPlaces":
        if not any(other):
            return self
        witnesses = self.witnesses | other.witnesses
        return _bounded(self.lines + other.lines, self.absent + other.absent, witnesses)

    def final(self, nobody_is_lost: bool) -> "NamedPlaces":
        return NamedPlaces(self.lines, tuple(a for a in self.absent if a[0] or not nobody_is_lost))

    def loaded_lines(self) -> tuple[LoadedLine, ...]:
        once: dict[tuple[str, str], LoadedLine] = {}
        for x, node, line in self.lines:
            once.setdefault((node, line), LoadedLine(node, line, x / _LOADING_STEPS))
        return tuple(once.values())

    def absences(self) -> tuple[Absence, ...]:
        return tuple(Absence(node, _REASONS[reason]) for reason, node in self.absent)

    def pack(self) -> tuple[Any, ...]:
        return self.lines, self.absent, b"".join(map(_WITNESS.pack, sorted(self.witnesses)))


def parse_pointers(lines: Any, absent: Any, witnesses: Any) -> NamedPlaces:
    _check_entries(lines, HEAVIEST_LINES, 3, round(MAX_LOADING * _LOADING_STEPS))
    _check_entries(absent, MAX_ABSENT, 2, len(_REASONS) - 1)
    hashes = (each for (each,) in fields.records(witnesses, _WITNESS, _MAX_WITNESSES))
    return _bounded(lines, absent, frozenset(hashes))


def _check_entries(entries: Any, most: int, length: int, largest: int) -> None:
    for entry in fields.array(entries, most=most):
        number, *names = fields.array(entry, length, length)
        check_counts(number, most=largest)
        for name in names:
            check_name(name)


def _hash(name: str) -> int:
    return zlib.crc32(name.encode()) & 0xFFFF


def _bounded(
    lines: Iterable[tuple[int, str, str]],
    absent: Iterable[tuple[int, str]],
    witnesses: frozenset[int],
) -> NamedPlaces:
    kept: list[tuple[int, str]] = []
    size = 0
    for reason, name in sorted(set(absent)):
        if reason or _hash(name) not in witnesses:
            size += len(name.encode())
            if size > _ABSENT_BYTES or len(kept) == MAX_ABSENT:
                break
            kept.append((reason, name))
    if len(witnesses) > _MAX_WITNESSES:
        witnesses = frozenset(sorted(witnesses)[:_MAX_WITNESSES])
    heaviest = sorted(lines, reverse=True)
    # A neighbour that stands in may name a line that its station names too. Repeats go last.
    if len({entry[1:] for entry in heaviest}) < len(heaviest):
        places = [entry[1:] for entry in heaviest]
        order = sorted(range(len(places)), key=lambda i: places[i] in places[:i])
        heaviest = [heaviest[i] for i in order]
    return NamedPlaces(tuple(heaviest[:HEAVIEST_LINES]), tuple(kept), witnesses)


_NO_POINTERS = NamedPlaces()


class Totals(NamedTuple):
    torn: bool = False  # a node that is running may have been lost on the way
    nodes: int = 0
    unread: int = 0  # nodes that run, but have no reading
    lag_ms: int = 0  # the age of the oldest reading when the wave took it
    power: int = 0
    weighted: int = 0
    stressed: int | None = 0  # None if some reading came without its lines
    max_loading: float = 0.0
    pointers: NamedPlaces = _NO_POINTERS
    # The sum of the stations' keys. None once a node of 0.2 has added to it or passed it on.
    roster: int | None = 0
    stood_in: int = 0
    stand_ins: StandIns = NOBODY
    doubts: Uncertainty = NO_DOUBTS
    bus_shares: tuple[BusShare, ...] = ()  # of silent stations with several buses
    for_alarm: AlarmInputs = NO_INPUTS

    @classmethod
    def of(
        cls, reading: Contribution | None, age: float, pointers: NamedPlaces = _NO_POINTERS
    ) -> "Totals":
        if reading is None:
            return cls(unread=1, pointers=pointers)
        strain = reading.strain or Strain()
        sums = (reading.p_mw, reading.weighted, strain.stressed_mw)
        power, weighted, stressed = map(_units, sums)
        strained = min(stressed, power) if reading.strain else None, strain.max_loading
        return cls(False, 1, 0, milliseconds_over(age), power, weighted, *strained, pointers)

    def plus(self, other: "Totals") -> "Totals":
        stressed = None
        if self.stressed is not None and other.stressed is not None:
            stressed = min(self.stressed + other.stressed, _MAX_SUM)
        # A node of 0.2 cannot say that it is present, so it might be stood in for as well.
        roster, stand_ins = None, NOBODY
        if self.roster is not None and other.roster is not None:
            roster = (self.roster + other.roster) & MAX_COUNT
            stand_ins = self.stand_ins.plus(other.stand_ins)
        bus_shares = self.bus_shares + other.bus_shares
        # Capped, so that what a key holder makes up cannot make us send what we would refuse.
        return Totals(
            self.torn or other.torn,
            min(self.nodes + other.nodes, MAX_COUNT),
            min(self.unread + other.unread, MAX_COUNT),
            max(self.lag_ms, other.lag_ms),
            min(self.power + other.power, _MAX_SUM),
            min(self.weighted + other.weighted, _MAX_SUM),
            stressed,
            max(self.max_loading, other.max_loading),
            self.pointers.plus(other.pointers),
            roster,
            min(self.stood_in + other.stood_in, MAX_COUNT),
            stand_ins,
            self.doubts.plus(other.doubts),
            merged(bus_shares) if bus_shares and roster is not None else (),
            self.for_alarm.plus(other.for_alarm),
        )

    def final(self, expected_nodes: int, settings: Settings | None = None) -> "Totals":
        """With the stations that are stood in for, unless the count leaves no room for them.

        Those with several buses need `settings`.
        """
        expected_nodes = max(expected_nodes, *(self.doubts.expected or (0,)))
        pointers = self.pointers.final(self.nodes + self.unread >= expected_nodes)
        totals = self._replace(pointers=pointers, stand_ins=NOBODY, bus_shares=())
        totals = totals._replace(for_alarm=self.for_alarm.final())
        found = self.stand_ins.completed()
        counted = found.present | found.folded
        by_bus = [x for x in self.bus_shares if x.is_complete and x.outer.station not in counted]
        if found.barred or len(found.folded) + len(by_bus) > expected_nodes - self.nodes:
            return totals
        if found.folded:
            folded = _stood_in(found.folded, found.sums, found.max_loading, found.unsure)
            totals = totals.plus(folded)
        return totals._with_buses(by_bus, settings) if settings and by_bus else totals

    def _with_buses(self, shares: Sequence[BusShare], settings: Settings) -> "Totals":
        """The surest first. One that would make the range too wide stays missing."""
        totals, terms = self, {share: share.term(settings) for share in shares}
        for share in sorted(shares, key=lambda each: terms[each][1].high.weighted):
            (sums, spread), outer = terms[share], share.outer
            term = _stood_in([outer.station], sums, share.max_loading, outer.unsure, spread)
            wider = totals.plus(term)
            if not wider.estimate(0).is_wider_than(settings.max_range):
                totals = wider
        return totals

    def is_steady_since(self, last: "Totals") -> bool:
        is_same = (self.nodes, self.unread, self.roster) == (last.nodes, last.unread, last.roster)
        return is_same and not self.torn

    def estimate(self, expected_nodes: int) -> Estimate:
        r_cf = self.weighted / self.power if self.power else None
        stress = self.stressed / self.power if self.power and self.stressed is not None else None
        inputs = self.for_alarm
        return Estimate(
            r_cf=r_cf,
            r_cf_stderr=None if r_cf is None else 0.0,
            total_mw=self.power / UNITS_PER_MW,
            nodes=float(self.nodes),
            nodes_relative_stderr=0.0,
            readings_missing=self.unread > 0,
            exact=True,
            torn=self.torn and self.nodes < expected_nodes,
            stress=stress,
            max_loading=None if stress is None else self.max_loading,
            most_loaded=self.pointers.loaded_lines(),
            absent=self.pointers.absences(),
            stood_in=self.stood_in,
            unread=self.unread,
            roster=self.roster,
            doubts=self.doubts,
            unchecked=inputs.unchecked,
            thresholds=inputs.thresholds,
            knows_thresholds=inputs.is_whole,
            transfer=inputs.transfer if inputs.is_whole else None,
            parting=inputs.parting if inputs.is_whole else None,
        )


TORN = Totals(torn=True)


def _stood_in(
    stations: Collection[int],
    sums: GridSums,
    loading: float,
    unsure: bool,
    spread: SumBounds = NO_SPREAD,
) -> Totals:
    power, weighted, stressed = map(_units, sums)
    is_sure = not unsure and spread == NO_SPREAD
    return Totals(
        nodes=len(stations),
        power=power,
        weighted=weighted,
        stressed=min(stressed, power),
        max_loading=min(loading, MAX_LOADING),
        roster=sum(stations),
        stood_in=len(stations),
        doubts=NO_DOUBTS if is_sure else Uncertainty(spread, spread, unbounded=unsure),
    )


def _units(mw: float) -> int:
    return round(min(max(mw, 0) * UNITS_PER_MW, _MAX_SUM // 2))


def milliseconds_over(seconds: float) -> int:
    return min(int(1000 * max(seconds, 0)) + 1, MAX_COUNT)
