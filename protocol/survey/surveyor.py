"""Starting and joining surveys, within bounds."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgpack

from protocol.errors import BadFrame
from protocol.events import SurveyEnded, VerdictCame
from protocol.link.ends import DatedTelemetry, LineEnds
from protocol.link.fields import as_name, check_name
from protocol.link.link import Arrival, Link, RandomSource
from protocol.link.piggyback import MAX_MW
from protocol.metric import Line, Telemetry
from protocol.survey.board import VerdictBoard
from protocol.survey.channel import MAX_QUEUED_BYTES, Delivery, ReliableChannel
from protocol.survey.messages import (
    PIECE_BYTES,
    Decline,
    Invite,
    JournalPiece,
    RecordChunk,
    VerdictChunk,
)
from protocol.survey.verdict import Verdict

MAX_SURVEY_BYTES = 4 << 20
# With the longest names, so many fit a piece.
_LINES_PER_RECORD, _WITH_BUSES, _WITH_TELEMETRY = 10, 4, 3
WITHHELD: bytes = msgpack.packb(())
SURVEY_SECONDS = 30.0
# Two pieces in a row hold more than one could.
_MAX_PIECES = 2 * MAX_SURVEY_BYTES // PIECE_BYTES
# Of surveys that a node relays: at once, and within SURVEY_SECONDS.
MAX_OPEN, MAX_RECENT = 8, 256
# In seconds, between those that it starts.
SPACING = 0.5
# A torn survey is repeated, so that the nodes behind a crashed one are reached by another way.
_ATTEMPTS = 3


def records_of(name: str, ends: LineEnds, now: float) -> Iterator[bytes]:
    """Only what its own meters show now. The far end speaks for itself, and is not borrowed."""
    current, unread = ends.current(now)
    more = [ends.current_telemetry(each.line.id, now) for each in current]
    times = [each.taken_at for each in current] + [each.taken_at for each in more if each]
    oldest = min((each for each in times if each is not None), default=now)
    age_ms = max(math.ceil(1000 * (now - oldest)), 0)
    rows = [_row(each.line, told) for each, told in zip(current, more, strict=True)]
    step = _WITH_BUSES if any(each.line.bus for each in current) else _LINES_PER_RECORD
    step = _WITH_TELEMETRY if any(more) else step
    for start in range(0, len(rows) or 1, step):
        yield msgpack.packb((name, age_ms, unread, rows[start : start + step]))


def _row(line: Line, more: DatedTelemetry | None) -> tuple[object, ...]:
    buses = (as_name(line.bus), as_name(line.to_bus)) if line.bus or more else ()
    limit, told = (more.limit_mw, [more.telemetry]) if more else (line.limit_mw, [])
    return as_name(line.id), float(line.flow_mw), float(limit), *buses, *told


def _telemetry(told: Any) -> Telemetry:
    """Raises ValueError or TypeError."""
    found = Telemetry(*told[: len(Telemetry._fields)])
    is_sound = all(x is None or (type(x) in (int, float) and abs(x) <= MAX_MW) for x in found)
    if not is_sound or type(found.busbar or 0) is not int:
        raise ValueError
    return found


@dataclass
class Survey:
    began: float
    ends: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)  # flow, limit
    unread: dict[str, int] = field(default_factory=dict)  # lines, by each node that shares
    withheld: int = 0  # nodes that took part, and share nothing
    lag: float = 0.0  # no reading is from earlier than this before it began
    torn: bool = False  # something was lost on the way
    size: int = 0
    buses: dict[tuple[str, str], tuple[str, str]] = field(default_factory=dict)  # from and to
    telemetry: dict[tuple[str, str], Telemetry] = field(default_factory=dict)

    @property
    def nodes(self) -> int:
        return len(self.unread) + self.withheld

    def add(self, records: bytes) -> bool:
        """False if they are garbled, or there is no room."""
        self.size += len(records)
        if self.size > MAX_SURVEY_BYTES:
            return False
        unpacker = msgpack.Unpacker(use_list=False, max_buffer_size=len(records) + 1)
        unpacker.feed(records)
        try:
            for record in unpacker:
                self._take(record)
        except (ValueError, TypeError, msgpack.UnpackException, BadFrame):
            return False
        return bool(unpacker.tell() == len(records))

    def _take(self, record: Any) -> None:
        if record == ():
            self.withheld += 1
            return
        name, age_ms, unread, rows, *_ = record
        check_name(name)
        if not (type(age_ms) is type(unread) is int and min(age_ms, unread) >= 0):
            raise ValueError
        self.unread[name], self.lag = unread, max(self.lag, age_ms / 1000)
        for line, flow, limit, *more in rows:
            check_name(line)
            if not (abs(flow) <= MAX_MW and 0 < limit <= MAX_MW):
                raise ValueError
            self.ends[name, line] = float(flow), float(limit)
            if len(more) >= 2:
                check_name(more[0])
                check_name(more[1])
                self.buses |= {(name, line): (more[0], more[1])} if more[0] else {}
            if len(more) >= 3:
                self.telemetry[name, line] = _telemetry(more[2])


@dataclass(slots=True)
class _Awaited:
    pieces: set[int] = field(default_factory=set)
    total: int = 0  # known from its last piece


class Convergecast:
    """Its records go to a parent's run, or at the root into a survey."""

    def __init__(
        self, number: int, began: float, to: int | Survey, courier: ReliableChannel
    ) -> None:
        self.expires = began + SURVEY_SECONDS
        self.torn = False
        self._number, self._began, self._to, self._courier = number, began, to, courier
        self._awaited = {run: _Awaited() for run in courier.reachable() if run != to}
        self._buffer = b""
        self._pieces = 0
        for run in self._awaited:
            courier.post(run, Invite(number), began, self.expires)

    @property
    def complete(self) -> bool:
        return not self._awaited

    def add(self, records: bytes) -> None:
        if isinstance(self._to, Survey):
            self.torn |= not self._to.add(records)
        elif len(self._buffer) + len(records) <= PIECE_BYTES:
            self._buffer += records
        elif self._pieces + 1 < _MAX_PIECES and self._courier.queued_bytes < MAX_QUEUED_BYTES:
            self._pass_up(self._to, is_last=False)
            self._buffer = records
        else:
            self.torn = True

    def hear(self, sender: int, letter: Invite | Decline | RecordChunk) -> None:
        if (awaited := self._awaited.get(sender)) is None:
            return
        if not isinstance(letter, RecordChunk):  # one that invites us has a parent already
            self.torn |= isinstance(letter, Decline) and bool(letter.refused)
            del self._awaited[sender]
        elif letter.number not in awaited.pieces and letter.number < _MAX_PIECES:
            awaited.pieces.add(letter.number)
            awaited.total = letter.total or awaited.total
            self.torn |= bool(letter.torn)
            self.add(letter.records)
            if len(awaited.pieces) == awaited.total:
                del self._awaited[sender]

    def wait_only_for(self, runs: Iterable[int]) -> None:
        for run in self._awaited.keys() - runs:
            del self._awaited[run]
            self.torn = True

    def close(self) -> None:
        self.wait_only_for(())
        if isinstance(self._to, Survey):
            self._to.torn = self.torn
        else:
            self._pass_up(self._to, is_last=True)

    def _pass_up(self, parent: int, is_last: bool) -> None:
        number, self._pieces = self._pieces, self._pieces + 1
        total = self._pieces * is_last
        piece = RecordChunk(self._number, number, total, int(self.torn), self._buffer)
        self._courier.post(parent, piece, self._began, self.expires)


class _Joined(NamedTuple):
    parent: int | None
    at: float


class Surveyor:
    def __init__(self, link: Link, dice: RandomSource) -> None:
        self.name = ""  # empty unless this node shares its flows
        self.latest: Survey | None = None  # of our own, until it is taken
        self.courier = ReliableChannel(link)
        self.board = VerdictBoard(link.run, self.courier)
        self._link, self._dice = link, dice
        self._open: dict[int, Convergecast] = {}
        self._joined: dict[int, _Joined] = {}
        self._own: tuple[int, Survey] | None = None
        self._attempts: list[Survey] = []
        self._is_wanted = False
        self._started_at = -math.inf
        self._ticks = 0

    def request(self, now: float) -> None:
        """`SurveyEnded` follows. One that is under way serves this request too."""
        self._is_wanted = True
        self._advance(now)

    def publish(self, verdict: Verdict, began: float, now: float) -> None:
        """Raises ValueError."""
        self.board.publish(verdict, began, now)
        self._link.events.append(VerdictCame())
        self.courier.flush(now)

    def get_timer(self) -> float:
        if self._is_wanted and not self._own:
            return min(self.courier.due, self._started_at + SPACING)
        return self.courier.due

    def handle_timer(self, now: float) -> None:
        if self._ticks != self._link.ticks:
            self._ticks = self._link.ticks
            self._joined = {k: v for k, v in self._joined.items() if now - v.at <= SURVEY_SECONDS}
            self.courier.prune(now)
            self.board.tick(now)
        elif not self._open and now < self.get_timer():
            return
        self._advance(now)

    def receive(self, arrival: Arrival, now: float) -> None:
        """Raises BadFrame, before any change."""
        self.take(self.courier.receive(arrival, now), now)

    def take(self, delivery: Delivery | None, now: float) -> None:
        if delivery:
            sender, letter, began = delivery
            if isinstance(letter, VerdictChunk):
                if self.board.hear(sender, letter, began, now):
                    self._link.events.append(VerdictCame())
            elif not isinstance(letter, JournalPiece):
                if gathering := self._open.get(letter.survey):
                    gathering.hear(sender, letter)
                if isinstance(letter, Invite) and now - began < SURVEY_SECONDS:
                    self._answer(sender, letter.survey, began, now)
        self._advance(now)

    def _answer(self, sender: int, number: int, began: float, now: float) -> None:
        joined = self._joined.get(number)
        has_room = len(self._open) < MAX_OPEN and len(self._joined) < MAX_RECENT
        may_queue = self.courier.queued_bytes < MAX_QUEUED_BYTES
        if not joined and has_room and may_queue:
            self._join(number, began, sender, now)
        elif not (joined and joined.parent == sender):
            # With a full queue it goes once, beside the acknowledgement.
            expires = began + SURVEY_SECONDS if may_queue else now
            self.courier.post(sender, Decline(number, int(not joined)), began, expires)

    def _join(self, number: int, began: float, to: int | Survey, now: float) -> None:
        self._joined[number] = _Joined(to if isinstance(to, int) else None, now)
        gathering = self._open[number] = Convergecast(number, began, to, self.courier)
        station = self._link.station
        if not station.twins.spare:
            for record in records_of(self.name, station.ends, now) if self.name else [WITHHELD]:
                gathering.add(record)

    def _advance(self, now: float) -> None:
        if self._is_wanted and not self._own and now >= self._started_at + SPACING:
            self._own, self._started_at = (int.from_bytes(self._dice.bytes(8)), Survey(now)), now
            self._join(self._own[0], now, self._own[1], now)
        reachable = self.courier.reachable() if self._open else {}
        for number, gathering in list(self._open.items()):
            gathering.wait_only_for(reachable)
            if gathering.complete or now > gathering.expires:
                self._open.pop(number).close()
                if self._own and self._own[0] == number:
                    self._conclude(self._own[1], now)
        self.courier.flush(now)

    def _conclude(self, survey: Survey, now: float) -> None:
        self._own = None
        self._attempts.append(survey)
        is_short = survey.torn and survey.nodes < self._link.settings.expected_nodes
        has_time = now - self._attempts[0].began < SURVEY_SECONDS
        if not (is_short and has_time and len(self._attempts) < _ATTEMPTS):
            self.latest = max(reversed(self._attempts), key=lambda x: (not x.torn, x.nodes))
            self._attempts, self._is_wanted = [], False
            self._link.events.append(SurveyEnded())
