"""One node's part in one wave, and what it adds for its own station and for silent ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from protocol.link.link import Link
from protocol.link.neighbours import Neighbour
from protocol.link.piggyback import HAS_BUSES, SPARE
from protocol.metric import Line, strain_of
from protocol.result.uncertainty import ANY_SPREAD, Uncertainty
from protocol.tally.alarm_inputs import AlarmInputs
from protocol.tally.bus_shares import BusShare
from protocol.tally.contacts import Peer
from protocol.tally.islands import Piece, Pieces
from protocol.tally.messages import COUNTED, VOUCHING, WaveId
from protocol.tally.standing_in import NOBODY, Share, StandIns
from protocol.tally.totals import TORN, NamedPlaces, Totals, milliseconds_over

# A tree of this height is quick enough wherever its root is.
_SHALLOW = 7
_NOTHING = Totals()


@dataclass(slots=True, eq=False)
class Wave:
    id: WaveId
    began: float  # at the starter, no later than it truly did
    parent: Peer | None  # None at the starter
    totals: Totals  # so far
    waiting: list[Peer] = field(default_factory=list)
    # By run, not address: a child that is reached by two addresses still counts once.
    children: dict[int, Peer] = field(default_factory=dict)
    done: bool = False
    is_outdated: bool = False  # here or below, so another is wanted
    heights: dict[Peer, int | None] = field(default_factory=dict)  # of the children
    successor: Peer | None = None  # at the starter
    is_heir: bool = False

    @property
    def height(self) -> int | None:
        known = [each for each in self.heights.values() if each is not None]
        return max(known, default=-1) + 1 if len(known) == len(self.heights) else None

    def more_central_child(self) -> Peer | None:
        """The one from which the farthest node would be nearer, on this tree."""
        if (self.height or 0) <= _SHALLOW:
            return None
        tallest, *others = sorted(self.heights, key=lambda peer: -(self.heights[peer] or 0))
        rival = (self.heights[others[0]] or 0) if others else -1
        return tallest if (self.heights[tallest] or 0) >= rival + 2 else None

    def add_child(self, peer: Peer, run: int, subtree: Totals, height: int | None = None) -> None:
        self.waiting.remove(peer)
        if run not in self.children:
            self.children[run], self.heights[peer] = peer, height
            self.totals = self.totals.plus(subtree)

    def go_on_without(self, peer: Peer) -> None:
        """It may have taken a whole subtree with it."""
        if peer in self.waiting:
            self.waiting.remove(peer)
            self.totals = self.totals.plus(TORN)


class OwnShare:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._counted = self._was_spare = self._is_vouched_for = False
        self._vouching: set[int] = set()
        self._runs: dict[int, int] = {}  # of each station, the first run heard that counts
        self._doubled = False
        self._is_joined_to_parent = False  # electrically
        self.lent: set[str] = set()  # our lines that count for a silent station

    def as_spare(self) -> Totals:
        self._was_spare, link = True, self._link
        inputs = AlarmInputs(thresholds=link.station.differing_thresholds())
        return Totals(doubts=link.station.doubts(link.settings, link.name), for_alarm=inputs)

    def for_alarm(self, lines: Sequence[Line] | None, now: float) -> AlarmInputs:
        station = self._link.station
        transfer = station.power.transfer(lines, now)
        piece = Piece(*station.power.keys(station.twins.station, lines, now), transfer.now_mw)
        unchecked, thresholds = station.ends.unchecked(now), station.differing_thresholds()
        return AlarmInputs(transfer, unchecked, thresholds, Pieces(piece))

    def echo(self, totals: Totals) -> Totals:
        if self._is_joined_to_parent:
            return totals
        pieces = totals.for_alarm.pieces.cut_from_parent()
        return totals._replace(for_alarm=totals.for_alarm._replace(pieces=pieces))

    def for_station(
        self, own: Totals, parent: Neighbour | None, silent_names: Mapping[int, str], now: float
    ) -> Totals:
        """`own` with our shares of the stations that nobody whom we hear speaks for."""
        link, station = self._link, self._link.station
        self._counted = own.nodes > 0
        if self._counted:
            self._runs[station.twins.station] = -1
        doubts = own.doubts.plus(station.doubts(link.settings, link.name))
        totals = own._replace(roster=station.twins.station * self._counted, doubts=doubts)
        above = parent.acquaintance.heard if parent else None
        self._is_joined_to_parent = station.power.is_joined_to(above.station if above else 0, now)
        if not station.ends.pairs:
            return totals
        heard = (x.acquaintance.heard for x in link.neighbours if x.answering or x is parent)
        self._vouching = {each.station for each in heard if each and not each.flags & SPARE}
        self._vouching &= station.ends.shared_with.keys()
        for silent in station.ends.shared_with.keys() - self._vouching:
            self.lent |= {pair.far_end.id for pair in station.ends.shared_with[silent]}
            totals = totals.plus(self._share_of(silent, silent_names.get(silent, ""), now))
        return totals

    def flags_for(self, neighbour: Neighbour) -> int:
        heard = neighbour.acquaintance.heard
        return COUNTED * self._counted | VOUCHING * bool(heard and heard.station in self._vouching)

    def note(self, neighbour: Neighbour, run: int, flags: int) -> None:
        """Of a frame of this wave."""
        self._is_vouched_for |= bool(flags & VOUCHING)
        if flags & COUNTED and (heard := neighbour.acquaintance.heard) and heard.station:
            self._doubled |= self._runs.setdefault(heard.station, run) != run

    def closing(self, began: float, now: float) -> Totals:
        """What only shows once each neighbour has been heard in this wave, or given up on."""
        station, totals = self._link.station, _NOTHING
        if self._was_spare and not station.twins.spare:  # nobody may have counted for us
            totals = totals.plus(TORN)
        unbounded = self._counted and station.ends.has_lone_dispute(began, now)
        if unbounded or self._doubled:
            doubts = Uncertainty(unbounded=unbounded, doubled=self._doubled)
            totals = totals.plus(Totals(doubts=doubts))
        if self._counted and station.ends.has_lone_suspicion(now):
            totals = totals.plus(Totals(doubts=Uncertainty(suspected=ANY_SPREAD)))
        is_paired = station.ends.pairs or station.ends.lines_by_others
        if self._counted and is_paired and not self._is_vouched_for:
            present = StandIns(present=frozenset([station.twins.station]))
            totals = totals.plus(Totals(stand_ins=present))
        return totals

    def _share_of(self, silent: int, name: str, now: float) -> Totals:
        link, ends = self._link, self._link.station.ends
        pairs, lines, age = ends.shared_with[silent], [], 0.0
        for pair in pairs:
            # If the ends were at odds, ours may be the wrong one.
            if not pair.disputed and (own := ends.own(pair.far_end.id, now)):
                far = pair.far_end
                line_there = Line(far.id_there, -own.line.flow_mw, own.line.limit_mw, far.their_bus)
                lines.append(pair.limited(line_there))
                age = max(age, 0 if own.taken_at is None else now - own.taken_at)
        heard = (x.acquaintance.heard for x in link.neighbours)
        said = [each for each in heard if each and each.station == silent]
        by_bus = all(line.bus for line in lines)
        if not lines or (not by_bus and any(each.flags & HAS_BUSES for each in said)):
            return _NOTHING
        # It may have had more lines than our config knows of.
        total = max([pairs[0].far_end.their_lines, *(each.lines for each in said)])
        heaviest = strain_of(link.settings.counted(lines)).heaviest
        share = Share.of(silent, total, lines, link.settings)
        places = NamedPlaces.of(name, heaviest, (), is_doubted=False)
        found = Totals(lag_ms=milliseconds_over(age), pointers=places)
        if not by_bus:
            return found._replace(stand_ins=NOBODY.plus(StandIns((share,))))
        inner = max((each.inner for each in said), key=len, default=())
        passive = frozenset[int]().union(*(each.passive for each in said))
        of_buses = BusShare.of(share, lines, inner, link.settings, passive)
        return found._replace(bus_shares=(of_buses,))
