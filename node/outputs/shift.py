"""A daemon's desk: its part of a status, its log of events, and the requests that reach it."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, cast

from node.errors import UserError
from node.outputs.events import event_of, events_of, id_in, newest, text_of
from node.outputs.journal_file import JournalFile
from node.outputs.status_keys import EventStatus, Reply, ShelfStatus, ShiftStatus
from node.outputs.status_socket import Command
from node.system import clock
from protocol.allowance import Allowance
from protocol.journal.entries import Entry, Kind
from protocol.journal.journal import Kept
from protocol.shift.desk import Desk, Refused
from protocol.shift.standing import SKEW

log = logging.getLogger(__name__)

_RECENT = 5
_LOGGED_SECONDS = 3600  # an older entry is one that a neighbour has brought after a restart
_SUBJECTS = {
    "cause": Kind.CAUSE_SHELVED,
    "contingency": Kind.CONTINGENCY_SHELVED,
    "gateway": Kind.GATEWAY_OUT,
    "line": Kind.LINE_OUT,
}
_KEYS = {
    "acknowledge": ("id",),
    "shelve": ("cause", "contingency", "seconds"),
    "unshelve": ("cause", "contingency"),
    "out-of-service": ("gateway", "line", "station", "seconds"),
    "in-service": ("gateway", "line", "station"),
}


class Shift:
    def __init__(self, desk: Desk, file: JournalFile, mesh: str) -> None:
        self.desk, self.file, self._mesh = desk, file, mesh
        # The daemon's. It judges the alarm, and sends what is queued.
        self.catch_up: Callable[[], None] = lambda: None
        self.commands: dict[str, Command] = {"events": self._events, "act": self._act_by_socket}
        self._run, self._logging = str(time.time_ns()), Allowance(100, 1)
        # Some commands of on_alarm search all their input for "raised" or "cleared".
        self._recent = lru_cache(1)(lambda revision: self.latest(_RECENT, with_alarms=False))

    def start_logging(self) -> None:
        self.desk.journal.listeners.append(self._log)

    def latest(self, most: int, with_alarms: bool = True) -> list[EventStatus]:
        journal = self.desk.journal
        return events_of(newest(journal, most, with_alarms), journal, self._mesh)

    def status(self) -> ShiftStatus:
        annunciator, standing = self.desk.annunciator, self.desk.standing
        memory, given = annunciator.memory, annunciator.acknowledgement

        def shelf(entry: Entry) -> ShelfStatus:
            has_rung = any(standing.has_rung_through(entry, cause) for cause, _ in entry.levels)
            return cast(ShelfStatus, {**event_of(entry, self._mesh), "rung_through": has_rung})

        return {
            "alarm_state": memory.state.value,
            "alarm_id": id_in(self._mesh, memory.alarm),
            "alarm_ring_id": id_in(self._mesh, memory.ring),
            "alarm_shelved_causes": list(memory.shelved),
            "acknowledged": event_of(given, self._mesh) if given else None,
            "shelved": list(map(shelf, standing.shelves)),
            "out_of_service": [event_of(each, self._mesh) for each in standing.works],
            "recent_events": self._recent(self.desk.journal.revision),
        }

    def warnings(self) -> Iterator[str]:
        yield from filter(None, [self.file.problem])
        if (early := self.desk.from_the_future) and early.at > time.time() + SKEW:
            whose = repr(early.place) if early.place else "another node"
            yield f"the clock of {whose} is ahead of ours, so its acts are ignored here; set both"

    async def act(self, request: Reply, by: str, proof: str) -> Reply:
        """It answers once the act is on disk."""
        self.catch_up()
        try:
            entries = self._done(request, by, proof)
        except Refused as error:
            raise UserError(str(error)) from None
        self.catch_up()
        await self.file.store()
        done = [event_of(each, self._mesh) for each in entries]
        return {"events": done, "warnings": [*filter(None, [self.file.problem])]}

    def _done(self, request: Reply, by: str, proof: str) -> list[Entry]:
        desk, action, note = self.desk, _text(request, "action"), _text(request, "note")
        if action not in _KEYS:
            raise UserError(f"action must be one of {', '.join(_KEYS)}")
        if others := request.keys() - {"action", "by", "note", *_KEYS[action]}:
            raise UserError(f"{action} takes no {min(others)[:40]!r}")
        if action == "acknowledge":
            ring, seen = desk.annunciator.memory.ring, _text(request, "id")
            is_current = seen in ("", id_in(self._mesh, ring))
            return [desk.acknowledge(by, proof, note, None if is_current else 0)]
        choices, station = _KEYS[action][:2], _text(request, "station")
        if len(given := [key for key in choices if _text(request, key)]) != 1:
            raise UserError(f"give either a {' or a '.join(choices)}")
        if station and given != ["line"]:
            raise UserError("a station is given only with a line")
        kind, subject = _SUBJECTS[given[0]], request[given[0]]
        if "seconds" not in _KEYS[action]:
            return desk.end(kind, subject, by, proof, note, station)
        if type(seconds := request.get("seconds", "")) not in (int, float):
            raise UserError("seconds must say for how long")
        if action == "shelve":
            return [desk.shelve(kind, subject, seconds, by, proof, note)]
        return [desk.plan_work(kind, subject, seconds, by, proof, note, station)]

    async def _act_by_socket(self, argument: str) -> Reply:
        request = request_in(argument)
        return await self.act(request, _text(request, "by"), "socket")

    def _events(self, cursor: str) -> Reply:
        """Those that this node has come to know since it gave that cursor, the oldest first."""
        journal, (run, _, serial) = self.desk.journal, cursor.partition(":")
        after = int(serial) if run == self._run and serial.isdecimal() and len(serial) < 20 else 0
        entries = (
            [each.entry for each in journal if each.serial > after]
            if after < journal.serial
            else []
        )
        entries.sort(key=lambda each: (each.at_ms, each.id))
        return {
            "events": events_of(entries, journal, self._mesh),
            "cursor": f"{self._run}:{journal.serial}",
        }

    def _log(self, kept: Kept, is_new: bool) -> None:
        entry, now = kept.entry, clock.now()
        if is_new and entry.at > time.time() - _LOGGED_SECONDS and self._logging.has_one(now):
            self._logging.take(now)
            log.info("event: %s", ": ".join(filter(None, [text_of(entry, self._mesh), entry.note])))


def request_in(text: str | bytes) -> Reply:
    try:
        request: Any = json.loads(text)
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict):
        raise UserError('an act is JSON, such as {"action": "acknowledge", "by": "NAME"}')
    return request


def _text(request: Reply, key: str) -> str:
    if not isinstance(text := request.get(key) or "", str):
        raise UserError(f"{key} must be text")
    return text
