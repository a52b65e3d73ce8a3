"""Our end of each line beside the far one: borrowing what we lack, and doubting what differs."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from protocol.link import pairing
from protocol.link.fields import as_name
from protocol.link.neighbours import Neighbour, NeighbourSession
from protocol.link.pairing import FarEnd, flows_part, limits_part, line_key, station_key, stories_of
from protocol.link.piggyback import DISCLOSES, SPARE, SharedReading
from protocol.metric import Line, Telemetry
from protocol.result import uncertainty
from protocol.result.uncertainty import NO_DOUBTS, Dispute, DisputedEnd, Uncertainty
from protocol.settings import Settings

# In seconds, since they answer to how far apart stations read their meters.
DISPUTE_SECONDS = 10.0
_MENDING_SECONDS = 5.0
_LAG_SECONDS = 7.0
# Enough for that time at any usual tick. With less, a lag is only noticed less often.
_REMEMBERED = 64
# The far end must have had its say this far into the wait, or it may only be slow to tell.
_HEARD_AFTER = 0.7
# Over twice the longest that gossip lets a link wait, and over the tally's bound for lateness.
_WORD_TICKS = 30


class FarEndReading(NamedTuple):
    """What the far end last said."""

    line: Line | None  # as its meter shows it
    taken_at: float
    disputed: bool
    heard_at: float
    neighbour: Neighbour
    run: NeighbourSession

    @property
    def stands(self) -> bool:
        """Its sender is still running, still speaks for the station, and still pairs with us."""
        heard = self.run.heard
        is_in_charge = heard is not None and heard.your_lines > 0 and not heard.flags & SPARE
        return is_in_charge and self.neighbour.answering and self.neighbour.acquaintance is self.run


@dataclass(slots=True, eq=False)
class PairedLine:
    far_end: FarEnd
    station: int
    key: int
    word: FarEndReading | None = None
    unknown_there: bool = False  # the far end tells of other lines, and not of this one
    # It stays while the ends cannot be compared: losing one does not prove the other right.
    disputed: bool = False
    # The lower of the two limits, if they differed when both were last known. It stays likewise.
    lower_limit: float | None = None
    parted: tuple[Line, Line] | None = None  # our end and theirs, when they last differed
    # Since when the far end knows of the dispute. A restart makes it forget.
    shared_since: float = -math.inf
    _shared_with: NeighbourSession | None = None
    _parted_since: float | None = None
    _parted_with: NeighbourSession | None = None
    _agreed_since: float | None = None
    _recent: deque[tuple[float, Line, Line]] | None = None  # while parted: when, and both ends

    def has_parted_alone(self, patience: float, now: float) -> bool:
        """It is not yet disputed, and the far end has restarted since, so it may not know."""
        if self.disputed or self._parted_since is None or now - self._parted_since > 2 * patience:
            return False
        return self.word is not None and self.word.neighbour.acquaintance is not self._parted_with

    @property
    def may_go_untold(self) -> bool:
        """The far end is of a release that may count its own word alone: in a flow that differs
        from ours, or in a higher limit."""
        if not (self.word and (heard := self.word.run.heard) and heard.thresholds is None):
            return False
        far = self.word.line
        return bool(self.parted or (far and self.limited(far).limit_mw < far.limit_mw))

    def has_been_apart(self, seconds: float, now: float) -> bool:
        return self._parted_since is not None and now - self._parted_since > seconds

    def limited(self, line: Line) -> Line:
        """A line bears no more than its weaker end."""
        if self.lower_limit is None or line.limit_mw <= self.lower_limit:
            return line
        return replace(line, limit_mw=self.lower_limit)

    def compare(
        self, own: Line | None, word: FarEndReading | None, patience: float, now: float
    ) -> None:
        if own and word and word.line:
            self.lower_limit = pairing.lower_limit(own, word.line)
        if own is None or word is None or word.line is None:
            self.disputed |= word is not None and word.disputed
            self._agreed_since = None
        elif flows_part(own, word.line) or limits_part(own, word.line):
            self.parted, self._agreed_since = (own, word.line), None
            self._parted_with = word.run if self._parted_since is None else self._parted_with
            since = self._parted_since = now if self._parted_since is None else self._parted_since
            has_lasted = now - since >= patience and word.heard_at - since > _HEARD_AFTER * patience
            self._recent = self._recent or deque(maxlen=_REMEMBERED)
            self._recent.append((now, own, word.line))
            self.disputed |= word.disputed or (has_lasted and not _only_lags(self._recent))
        else:
            since = self._agreed_since = now if self._agreed_since is None else self._agreed_since
            self._parted_since = self._recent = None
            if not self.disputed or now - since >= _MENDING_SECONDS:
                self.disputed, self.parted = False, None
        if not self.disputed or self._shared_with is None:
            self.shared_since, self._shared_with = -math.inf, word.run if word else None
        elif word and word.run is not self._shared_with:
            self.shared_since = now if word.disputed else math.inf
            self._shared_with = word.run if word.disputed else self._shared_with


def _only_lags(recent: deque[tuple[float, Line, Line]]) -> bool:
    """On a flow that keeps moving fast, one end shows what the other did a moment ago."""
    now, own, far = recent[-1]
    return not limits_part(own, far) and any(
        not (flows_part(own, far_then) and flows_part(own_then, far))
        for then, own_then, far_then in recent
        if now - then <= _LAG_SECONDS
    )


class MeterReading(NamedTuple):
    line: Line
    taken_at: float | None  # None for a fixed line, which does not age
    held: bool = False  # the latest read of it has failed


class DatedTelemetry(NamedTuple):
    telemetry: Telemetry
    taken_at: float  # of its oldest part
    limit_mw: float  # at the measured voltage, if it is one on the current


class StationReading(NamedTuple):
    """All of a station's lines, from whichever end has them."""

    lines: tuple[Line, ...]
    taken_at: float | None  # of the oldest
    borrowed: tuple[str, ...]


class LineMemory(NamedTuple):
    """What only the far end could tell us again, so a restart must not lose it."""

    disputed: bool
    lower_limit: float | None


class LineEnds:
    def __init__(self, tick: float) -> None:
        self.pairs: dict[str, PairedLine] = {}  # by our name for the line
        self.shared_with: dict[int, list[PairedLine]] = {}  # by station
        self.lines_by_others = 0  # how many lines our neighbours say that we have
        self.lines_read = 0  # in the latest whole reading
        self.has_buses = False  # several, by the latest whole reading
        self.has_failed = False  # the latest read, in part or in whole
        self.telemetry: Mapping[str, DatedTelemetry] = {}  # of the latest read, by line
        self._station = 0
        self._tick = tick
        self._max_age = math.inf
        self._patience = DISPUTE_SECONDS
        self._poll = 0.0
        self._is_superseded = False
        self._own: dict[str, MeterReading] = {}
        self._has_had_all = False

    def pair(self, name: str, far_ends: Iterable[FarEnd]) -> None:
        """What is known of a line is kept if its far end stays the same."""
        known = {(each.far_end, each.key): each for each in self.pairs.values()}
        self._station, self.pairs, self.shared_with = station_key(name), {}, {}
        for far_end in far_ends:
            key = line_key(name, far_end)
            pair = known.get((far_end, key)) or PairedLine(far_end, station_key(far_end.node), key)
            self.pairs[far_end.id] = pair
            self.shared_with.setdefault(pair.station, []).append(pair)

    def follow(self, max_age: float, poll: float) -> None:
        """How a new source is read. A far end that polls as we do needs two polls to catch up."""
        self._max_age, self._patience = max_age, max(DISPUTE_SECONDS, 2 * poll)
        self._poll, self._is_superseded = poll, True

    def memory(self) -> dict[int, LineMemory]:
        """By the line's key."""
        pairs = (x for x in self.pairs.values() if x.disputed or x.lower_limit)
        return {each.key: LineMemory(each.disputed, each.lower_limit) for each in pairs}

    def recall(self, memory: Mapping[int, LineMemory]) -> None:
        for pair in self.pairs.values():
            pair.disputed, pair.lower_limit = memory.get(pair.key, (False, None))

    def measure(
        self, lines: Sequence[Line], taken_at: Mapping[str, float], whole: bool, now: float
    ) -> None:
        """After each read, with the lines that it gave. One without a time does not age."""
        if self._is_superseded:  # what another source gave must not fill in for this one
            self._own, self._has_had_all, self._is_superseded = {}, False, False
        self._own = {} if whole else {k: v._replace(held=True) for k, v in self._own.items()}
        self._own |= {line.id: MeterReading(line, taken_at.get(line.id)) for line in lines}
        self.has_failed = not whole
        if whole:
            self._has_had_all, self.lines_read = True, len(lines)
            self.has_buses = len({line.bus for line in lines}) > 1 or any(x.to_bus for x in lines)
        self._compare(self.pairs.values(), now)

    def own(self, line_id: str, now: float) -> MeterReading | None:
        """Unless it is too old."""
        own = self._own.get(line_id)
        is_old = own and own.taken_at is not None and now - own.taken_at > self._max_age
        return None if is_old else own

    def current(self, now: float) -> tuple[list[MeterReading], int]:
        """What our own meters show now, and how many lines they do not show."""
        found = [own for each in self._own if (own := self.own(each, now)) and not own.held]
        known = max(len(self._own), self.lines_by_others, self.has_failed + len(found))
        return found, known - len(found)

    def current_telemetry(self, line_id: str, now: float) -> DatedTelemetry | None:
        found = self.telemetry.get(line_id)
        return found if found and now - found.taken_at <= self._max_age else None

    def latest(self) -> list[Line]:
        """What our own meters showed last, however old."""
        return [each.line for each in self._own.values()]

    def disputed(self) -> set[str]:
        return {line_id for line_id, pair in self.pairs.items() if pair.disputed}

    def swap_for(self, station: int, now: float) -> Iterator[SharedReading]:
        """Only what our own meters show now, so that nobody borrows its own value back."""
        for pair in self.shared_with[station]:
            if own := self._current(pair, now):
                age = 0.0 if own.taken_at is None else max(now - own.taken_at, 0)
                line = own.line
                yield SharedReading(pair.key, line.flow_mw, line.limit_mw, age, pair.disputed)
            else:
                yield SharedReading(pair.key, 0.0, 0.0, None, pair.disputed)

    def hear(
        self,
        sender: Neighbour,
        station: int,
        swap: Sequence[SharedReading],
        transit: float,
        now: float,
    ) -> None:
        by_key, pairs = {each.key: each for each in swap}, self.shared_with.get(station, [])
        for pair in pairs:
            pair.word, pair.unknown_there = None, pair.key not in by_key
            if said := by_key.get(pair.key):
                line = None if said.age is None else Line("", said.flow_mw, said.limit_mw)
                taken_at = now - transit - (said.age or 0)
                session = sender.acquaintance
                pair.word = FarEndReading(line, taken_at, said.disputed, now, sender, session)
        self._compare(pairs, now)

    def view(self, now: float) -> StationReading | None:
        """None unless every line has a value, since a missing one would skew R_n."""
        chosen, borrowed = [], []
        for line_id in (*self._own, *self._absent()):
            own = self.own(line_id, now)
            if (own is None or own.held) and (far := self._borrow(line_id, now)):
                chosen.append(far)
                borrowed.append(line_id)
            elif own:
                chosen.append(self._limited(own, now))
            else:
                return None
        if not (self._has_had_all or 0 < self.lines_by_others <= len(chosen)):
            return None
        times = [each.taken_at for each in chosen if each.taken_at is not None]
        # A range rests on the far end's word too.
        far_ends = (self._word(pair, now) for pair in self.pairs.values() if pair.disputed)
        times += [each.taken_at for each in far_ends if each]
        oldest = min(times, default=None)
        return StationReading(tuple(each.line for each in chosen), oldest, tuple(borrowed))

    def doubts(
        self, view: StationReading | None, settings: Settings, name: str, now: float
    ) -> Uncertainty:
        """On a contribution made from `view`. `name` is empty unless we disclose it."""
        doubted = [pair for pair in self.pairs.values() if pair.parted or pair.disputed]
        if not doubted:
            return NO_DOUBTS
        suspected = {line.id: [line] for line in view.lines} if view else {}
        disputed, unbounded = dict(suspected), False
        for pair in doubted:
            line_id, word = pair.far_end.id, self._word(pair, now)
            if word and word.line and self._current(pair, now) and line_id in suspected:
                suspected[line_id] = stories_of(suspected[line_id][0], word.line)
            elif pair.disputed:
                unbounded = True
                if pair.parted and line_id in suspected:
                    suspected[line_id] = stories_of(suspected[line_id][0], pair.parted[1])
            if pair.disputed and line_id in suspected:
                disputed[line_id] = suspected[line_id]
        named = [self._dispute(x, x.parted, name) for x in doubted if x.disputed and x.parted]
        return Uncertainty(
            uncertainty.spread_of(list(disputed.values()), settings),
            uncertainty.spread_of(list(suspected.values()), settings),
            tuple(sorted(named, key=lambda each: -each.gap_mw)[: uncertainty.MAX_DISPUTED]),
            unbounded,
        )

    def both_ends(self, pair: PairedLine, now: float) -> tuple[Line, Line] | None:
        """Ours and theirs, if both are current."""
        own, far = self._current(pair, now), self._far_line(pair, now)
        return (own.line, far) if own and far else None

    def is_contradicted(self, now: float) -> bool:
        return any(x.disputed or (x.parted and self.both_ends(x, now)) for x in self.pairs.values())

    def is_in_question(self, now: float) -> bool:
        """Some line's ends differ, and it is too early to say whether that will last."""
        return any(
            x.parted and not x.disputed and self.both_ends(x, now) for x in self.pairs.values()
        )

    def unchecked(self, now: float) -> int:
        """A bit for each end that gives no value, so that the other could be wrong unnoticed.

        A disputed line has none: if its dispute is ever forgotten, the bit is a new one.
        """
        bits = 0
        for pair in self.pairs.values():
            if not (pair.disputed or self._current(pair, now)):
                bits |= pairing.unchecked_bit(pair.key, self._station)
            if not (pair.disputed or (self._far_line(pair, now) and not pair.may_go_untold)):
                bits |= pairing.unchecked_bit(pair.key, pair.station)
        return bits

    def unconfirmed(self, now: float) -> list[int]:
        """The keys of lines whose ends have failed, or differ for longer than polls explain."""
        return [
            pair.key
            for pair in self.pairs.values()
            if (pair.word and not pair.word.line)
            or (self.has_failed and not self._current(pair, now))
            or (not pair.disputed and pair.has_been_apart(2 * self._poll, now))
        ]

    def has_lone_dispute(self, since: float, now: float) -> bool:
        """The far end may have counted itself after `since` with no word of it."""
        disputed = (pair for pair in self.pairs.values() if pair.disputed)
        return any(pair.shared_since > since or not self._word(pair, now) for pair in disputed)

    def has_lone_suspicion(self, now: float) -> bool:
        pairs = (pair for pair in self.pairs.values() if pair.parted)
        return any(x.has_parted_alone(self._patience, now) for x in pairs)

    def not_read(self) -> list[str]:
        """Lines that have a far end, and that our source does not give."""
        return [each for each in self.pairs if each not in self._own] if self._has_had_all else []

    def _absent(self) -> list[str]:
        """If our source only has other names for them, borrowing would count them twice."""
        absent = [line_id for line_id in self.pairs if line_id not in self._own]
        return absent if len(self._own) + len(absent) <= self.lines_by_others else []

    def _current(self, pair: PairedLine, now: float) -> MeterReading | None:
        own = self.own(pair.far_end.id, now)
        return None if own is None or own.held else own

    def _word(self, pair: PairedLine, now: float) -> FarEndReading | None:
        word = pair.word
        if word is None or not word.stands or now - word.heard_at > _WORD_TICKS * self._tick:
            return None
        return word

    def _far_line(self, pair: PairedLine, now: float) -> Line | None:
        word = self._word(pair, now)
        return word.line if word and now - word.taken_at <= self._max_age else None

    def _limited(self, own: MeterReading, now: float) -> MeterReading:
        pair = self.pairs.get(own.line.id)
        if not (pair and pair.lower_limit):
            return own
        both = self.both_ends(pair, now)
        is_a_range = pair.disputed or (both and limits_part(*both))
        return own if is_a_range else own._replace(line=pair.limited(own.line))

    def _borrow(self, line_id: str, now: float) -> MeterReading | None:
        pair = self.pairs.get(line_id)
        if not (pair and pair.word) or pair.disputed or not (far := self._far_line(pair, now)):
            return None
        line = Line(line_id, -far.flow_mw, far.limit_mw, pair.far_end.bus)
        return MeterReading(pair.limited(line), pair.word.taken_at)

    def _compare(self, pairs: Iterable[PairedLine], now: float) -> None:
        for pair in pairs:
            own = self._current(pair, now)
            pair.compare(own.line if own else None, self._word(pair, now), self._patience, now)

    def _dispute(self, pair: PairedLine, parted: tuple[Line, Line], name: str) -> Dispute:
        """Both ends list the stations in one order, and so name the line alike."""
        heard = pair.word.run.heard if pair.word else None
        theirs = as_name(pair.far_end.node) if heard and heard.flags & DISCLOSES else ""
        sides = [(name, pair.far_end.id, parted[0]), (theirs, pair.far_end.id_there, parted[1])]
        if pair.station < self._station:
            sides.reverse()
        one, other = (
            DisputedEnd(node or None, round(line.flow_mw, 3), round(line.limit_mw, 3))
            for node, _, line in sides
        )
        line_name = next((as_name(line_id) for node, line_id, _ in sides if node), None)
        return Dispute(pair.key, line_name, (one, other))
