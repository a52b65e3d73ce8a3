"""The events that one node can see: on its own lines, and of its neighbours and the lookouts."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from protocol.engine import Engine
from protocol.journal.entries import Kind, id_of
from protocol.link.fields import as_name
from protocol.link.neighbours import Neighbour
from protocol.link.net_power import BUSY, IDLE
from protocol.link.piggyback import DISCLOSES
from protocol.metric import DEFAULT_MIN_FLOW_MW, Line
from protocol.settings import traits_of
from protocol.shift.logbook import Logbook

_NEW_LIMIT = 0.05  # a dynamic rating drifts by less from one reading to the next
# In seconds: one failed poll or a daemon's restart is no event.
_METER_GRACE, _GATEWAY_GRACE = 5.0, 3.0


@dataclass
class _LineState:
    topic: str
    limit_mw: float  # as last listed
    is_open: bool
    carried_mw: float = 0.0  # in the last reading that had a flow
    fell_at: float | None = None  # to nothing, and at once


class StationObserver:
    def __init__(self, engine: Engine, book: Logbook) -> None:
        self._engine, self._book = engine, book
        self._lines: dict[str, _LineState] = {}
        self._busbars: dict[str, dict[str, int]] = {}  # by bus and line
        self._is_lost: dict[str, bool] = {}  # by topic
        self._lacking_since: dict[str, float] = {}

    def look(self) -> None:
        ends, now = self._engine.ends, self._book.now
        current = [each.line for each in ends.current(now)[0]]
        for line in current:
            self._look_at_line(line)
        self._look_at_busbars(current)
        self._look_at_meters({line.id for line in current})
        self._look_at_gateways()
        for notice in self._engine.surveyor.board.lookouts() if self._engine.surveyor else ():
            name, kinds = notice.verdict["lookout"], (Kind.LOOKOUT_LOST, Kind.LOOKOUT_BACK)
            self._follow(id_of("lookout", name), now > notice.expires, 0, kinds, name)

    def _look_at_line(self, line: Line) -> None:
        book, ends = self._book, self._engine.ends
        pair, flow = ends.pairs.get(line.id), abs(line.flow_mw)
        if (state := self._lines.get(line.id)) is None:
            topic = id_of("line", pair.key if pair else (book.place, line.id))
            last = book.last_kind(topic)
            is_open = last == Kind.LINE_OPENED if last else flow <= DEFAULT_MIN_FLOW_MW
            state = self._lines[line.id] = _LineState(topic, line.limit_mw, is_open)
        if abs(line.limit_mw / state.limit_mw - 1) > _NEW_LIMIT:
            note = f"from {state.limit_mw:.4g} to {line.limit_mw:.4g} MW"
            self._note_line(id_of("limit", state.topic), Kind.LIMIT_CHANGED, line, note)
            state.limit_mw = line.limit_mw
        more = ends.current_telemetry(line.id, book.now)
        mvar, busbar = (more.telemetry.flow_mvar, more.telemetry.busbar) if more else (None, None)
        is_dead = flow <= DEFAULT_MIN_FLOW_MW or (busbar == 0 and flow <= IDLE * line.limit_mw)
        if not is_dead and (flow > IDLE * line.limit_mw or not state.carried_mw):
            if state.is_open and flow > BUSY * line.limit_mw:
                self._note_line(state.topic, Kind.LINE_CLOSED, line, f"it carries {flow:.1f} MW")
                state.is_open = False
            state.carried_mw, state.fell_at = flow, None
            return
        # A line that is open at one end still charges, but one that carries only MVAr is closed.
        is_reactive = not is_dead and abs(mvar or 0) > 10 * BUSY * line.limit_mw
        least = (IDLE if is_dead else BUSY) * line.limit_mw
        if state.is_open or is_reactive or not (state.carried_mw > least or busbar == 0):
            state.carried_mw = flow
            return
        state.fell_at = book.now if state.fell_at is None else state.fell_at
        both = ends.both_ends(pair, book.now) if pair else None
        if not both or abs(both[1].flow_mw) <= IDLE * both[1].limit_mw:  # or it is only our meter
            note = f"its flow fell from {state.carried_mw:.1f} MW to nothing"
            self._note_line(state.topic, Kind.LINE_OPENED, line, note, book.now - state.fell_at)
            state.is_open = True

    def _note_line(self, topic: str, kind: Kind, line: Line, note: str, ago: float = 0) -> None:
        pair, far_end = self._engine.ends.pairs.get(line.id), tuple[str, ...]()
        if pair and pair.word and (heard := pair.word.run.heard) and heard.flags & DISCLOSES:
            far_end = as_name(pair.far_end.node), as_name(pair.far_end.id_there)
        self._book.note_change(topic, kind, line.id, note, ago, far_end=far_end)

    def _look_at_busbars(self, lines: Iterable[Line]) -> None:
        """By their signals. One that has fallen silent is taken to stay as it was."""
        book, ends = self._book, self._engine.ends
        told: dict[str, dict[str, int]] = defaultdict(dict)
        for line in lines if ends.telemetry else ():
            more = ends.current_telemetry(line.id, book.now)
            if more and more.telemetry.busbar is not None:
                told[line.bus][line.id] = more.telemetry.busbar
        for bus, signals in told.items():
            topic, before = id_of("busbars", book.place, bus), self._busbars.get(bus)
            self._busbars[bus] = (before or {}) | signals
            groups = _groups_of(self._busbars[bus])
            kind = Kind.BUSBAR_SPLIT if len(groups) > 1 else Kind.BUSBAR_JOINED
            if before is None:
                is_news = book.last_kind(topic) not in (None, kind)
            else:
                is_news = max(len(groups), 1) != max(len(_groups_of(before)), 1)
            if is_news:
                note = "; ".join(f"{', '.join(its)} on busbar {x}" for x, its in groups.items())
                book.note_change(topic, kind, bus or book.place, note * (len(groups) > 1))

    def _look_at_meters(self, current: set[str]) -> None:
        """A source that fails whole is one event, with no line named."""
        ends, place, kinds = self._engine.ends, self._book.place, (Kind.METER_LOST, Kind.METER_BACK)
        known = [line.id for line in ends.latest()]
        if known or ends.has_failed:
            self._follow(id_of("meters", place), not current, _METER_GRACE, kinds, "")
        for line in known if current else ():
            self._follow(
                id_of("meter", place, line), line not in current, _METER_GRACE, kinds, line
            )

    def _look_at_gateways(self) -> None:
        engine, stations = self._engine, defaultdict[int, list[Neighbour]](list)
        for each in engine.neighbours:
            if (heard := each.acquaintance.heard) and heard.station:
                stations[heard.station].append(each)
        found = engine.result.estimate if engine.result else None
        # If the tally still counts every station by its own meters, only a link has failed.
        is_whole = found and not (
            found.stood_in or found.is_partial(engine.settings.expected_nodes)
        )
        may_be_a_link = (
            is_whole and traits_of(engine.settings).carries_lines and not engine.method.late
        )
        for station, its in stations.items():
            topic, is_silent = id_of("gateway", station), not any(x.answering for x in its)
            if is_silent and may_be_a_link and not self._is_lost.get(topic):
                continue
            name, heard = engine.name_of(its[0]), its[0].acquaintance.heard
            may_share = bool(name and heard and heard.flags & DISCLOSES)
            kinds = Kind.GATEWAY_LOST, Kind.GATEWAY_BACK
            self._follow(
                topic, is_silent, _GATEWAY_GRACE, kinds, name or its[0].address[0], may_share
            )

    def _follow(
        self,
        topic: str,
        lacks: bool,
        grace: float,
        kinds: tuple[Kind, Kind],
        subject: str,
        may_share: bool = True,
    ) -> None:
        book = self._book
        if topic not in self._is_lost:
            self._is_lost[topic] = book.last_kind(topic) == kinds[0]
        since = self._lacking_since.setdefault(topic, book.now) if lacks else book.now
        if not lacks:
            self._lacking_since.pop(topic, None)
        if lacks != self._is_lost[topic] and (not lacks or book.now - since >= grace):
            self._is_lost[topic] = lacks
            book.note_change(topic, kinds[not lacks], subject, "", book.now - since, may_share)


def _groups_of(signals: dict[str, int]) -> dict[int, list[str]]:
    busbars = sorted(set(signals.values()) - {0})
    return {busbar: [x for x, its in signals.items() if its == busbar] for busbar in busbars}
