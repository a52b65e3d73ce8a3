"""This node's own writing in the journal, at a bounded rate."""

from dataclasses import dataclass, field
from typing import Any

from protocol.allowance import Allowance
from protocol.engine import Engine
from protocol.journal.entries import Entry, Kind, as_note, id_of
from protocol.link.fields import as_name
from protocol.settings import traits_of
from protocol.shift.standing import SKEW

# Another node's word of the same change, this many seconds before ours, is of the same event.
_SAME_EVENT = 60.0


@dataclass
class _Topic:
    allowance: Allowance = field(default_factory=lambda: Allowance(8, 60))
    own: str = ""  # the id of the entry that stands for our latest change


class Logbook:
    def __init__(self, engine: Engine, name: str) -> None:
        self.journal, self.place = engine.keep_journal(), as_name(name)
        self.now = self.utc = 0.0
        self._engine, self._count = engine, 0
        self._allowance = Allowance(60, 2)
        self._topics: dict[str, _Topic] = {}
        # By topic: the latest change that has yet to be listed, whether it may be shared, and how
        # many it has replaced.
        self._waiting: dict[str, tuple[Entry, bool, int]] = {}

    def set_clocks(self, now: float, utc: float) -> None:
        self.now, self.utc = now, utc
        for topic in list(self._waiting):
            self._list_if_allowed(topic)

    def write(self, kind: Kind, **facts: Any) -> Entry:
        """An act or a change of the alarm, which every node needs, whatever the estimator."""
        self._count += 1
        place = self.place * self._engine.discloses
        entry = Entry(id_of(self._engine.run, self._count), self._ms(), kind.value, place)
        self.journal.add(entry := entry._replace(**facts))
        return entry

    def note_change(
        self,
        topic: str,
        kind: Kind,
        subject: str,
        note: str = "",
        ago: float = 0,
        may_share: bool = True,
        **facts: Any,
    ) -> None:
        """What flaps is listed less often, but its last state always is."""
        entry = Entry("", self._ms(ago), kind.value, self.place, as_name(subject), topic=topic)
        entry = entry._replace(note=note, **facts)
        replaced = self._waiting[topic][2] + 1 if topic in self._waiting else 0
        self._waiting[topic] = entry, may_share, replaced
        self._list_if_allowed(topic)

    def last_kind(self, topic: str) -> str | None:
        latest = self.journal.latest_on(topic)
        return latest.kind if latest else None

    def _ms(self, ago: float = 0) -> int:
        return max(round(1000 * (self.utc - ago)), 0)

    def _list_if_allowed(self, name: str) -> None:
        topic, now = self._topics.setdefault(name, _Topic()), self.now
        if not (topic.allowance.has_one(now) and self._allowance.has_one(now)):
            return
        (entry, may_share, replaced), latest = self._waiting.pop(name), self.journal.latest_on(name)
        is_others = latest and latest.id != topic.own and abs(entry.at - latest.at) < _SAME_EVENT
        if latest and is_others and _gist(latest) == _gist(entry):
            topic.own = latest.id
            return
        # Those that see a change at once get one id, from the change before it.
        topic.own = id_of(name, _gist(entry), latest and latest.id)
        if self.journal.get(topic.own):
            topic.own = id_of(topic.own, entry.at_ms)
        follows = latest.at_ms + 1 if latest and latest.at < entry.at + SKEW else 0
        unlisted = f"{replaced} earlier change(s) came too fast to list" * bool(replaced)
        note = as_note("; ".join(filter(None, [unlisted, entry.note])))
        engine = self._engine
        is_shared = may_share and engine.discloses and traits_of(engine.settings).carries_lines
        self.journal.add(
            entry._replace(id=topic.own, at_ms=max(entry.at_ms, follows), note=note), is_shared
        )
        topic.allowance.take(now)
        self._allowance.take(now)


def _gist(entry: Entry) -> tuple[str, str]:
    """A line's two ends may have limits of their own."""
    return entry.kind, entry.note.rpartition("; ")[2] * (entry.kind == Kind.LIMIT_CHANGED)
