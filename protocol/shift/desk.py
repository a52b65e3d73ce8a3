"""One node's part in a shift. The daemon and the simulator run this."""

from collections.abc import Iterable

from protocol.alarm.watch import BLACKOUT, CAUSES, MARGIN, Danger, Watch, limits_of
from protocol.allowance import Allowance
from protocol.engine import Engine
from protocol.journal.entries import ACTS, NOTE_BYTES, SHELVES, WORKS, Entry, Kind, as_note, id_of
from protocol.journal.journal import Kept
from protocol.link.fields import as_name
from protocol.shift.annunciator import Annunciator, Memory, Signal, State
from protocol.shift.logbook import Logbook
from protocol.shift.observer import StationObserver
from protocol.shift.standing import (
    DAY,
    LONGEST_SHELF,
    LONGEST_WORK,
    SKEW,
    OutOfService,
    Standing,
    end_of,
)

SHELVABLE = tuple(each for each in CAUSES if each != BLACKOUT)


class Refused(ValueError):
    """An act, with the reason in an operator's words."""


class Desk:
    """Give it both clocks with `set_clocks` before anything else is asked of it."""

    def __init__(self, engine: Engine, watch: Watch, name: str) -> None:
        self._book = book = Logbook(engine, name)
        self.journal, self.annunciator = book.journal, Annunciator(engine, watch, book)
        self.distrusted: set[str] = set()  # acts that were dated ahead when they came
        self.from_the_future: Entry | None = None  # the last that was, of any kind
        self._watch, self._observer = watch, StationObserver(engine, book)
        self._standing = Standing(self.journal, 0)
        self._came: list[Entry] = []  # and has yet to be weighed
        self._acts = Allowance(30, 2)
        self.journal.listeners.append(self._note)

    @property
    def standing(self) -> Standing:
        self._weigh_news()
        if not self._standing.is_current(self.journal, self._book.utc):
            self._standing = Standing(self.journal, self._book.utc, self.distrusted)
            self.distrusted = set(filter(self.journal.get, self.distrusted))
            for act in self._standing.expired:
                self.journal.add(_expiry_of(act))
        return self._standing

    @property
    def out_of_service(self) -> OutOfService:
        return OutOfService(self._standing.works)

    def set_clocks(self, now: float, utc: float) -> None:
        self._book.set_clocks(now, utc)

    def restore(
        self, kept: Iterable[tuple[Entry, bool]], distrusted: Iterable[str], memory: Memory
    ) -> None:
        """Each entry is with whether it is shared."""
        for entry, is_shared in kept:
            self.journal.add(entry, is_shared)
        self._came, self.distrusted = [], set(distrusted)
        self.annunciator.restore(memory)

    def review(self) -> Signal | None:
        """In place of the watch's own."""
        if self._watch.alarm.raised and self.annunciator.memory == Memory():
            # From a release that kept no number. It needs one first, or its clear would be lost.
            self.annunciator.review(self.standing)
        self._watch.review(self._book.now)
        self._observer.look()
        signal = self.annunciator.review(self.standing)
        if signal:  # another node's ring may be acknowledged already
            self._watch.rung = ()
            self.annunciator.review(self.standing)
        return signal

    def acknowledge(self, by: str, proof: str, note: str = "", ring: int | None = None) -> Entry:
        """`ring` is the one that the operator has seen."""
        memory, standing = self.annunciator.memory, self.standing
        if memory.state in (State.NORMAL, State.SHELVED):
            raise Refused(
                f"there is no alarm to acknowledge{': it is shelved' * bool(memory.shelved)}"
            )
        if memory.state != State.RETURNED and ring not in (None, memory.ring):
            raise Refused("the alarm has rung again since; look at it, and then acknowledge")
        dangers = {x: its for x, its in self._watch.dangers().items() if x not in memory.shelved}
        alarm = memory.alarm or (standing.latest.alarm if standing.latest else 0)
        accepted = self.annunciator.accepted(dangers)
        return self._act(Kind.ACKNOWLEDGED, by, proof, note, alarm=alarm, **accepted)

    def shelve(
        self, kind: Kind, subject: str, seconds: float, by: str, proof: str, reason: str
    ) -> Entry:
        """As bad as it is now, or else as its threshold."""
        cause = subject if kind == Kind.CAUSE_SHELVED else MARGIN
        if cause == BLACKOUT:
            raise Refused("a blackout cannot be shelved; acknowledge it")
        if cause not in SHELVABLE:
            raise Refused(f"no cause is named {subject[:64]!r}; give one of {', '.join(SHELVABLE)}")
        danger = self._watch.dangers().get(cause) or Danger(
            limits_of(cause, self._watch.thresholds)[0]
        )
        if not (danger.level or cause in self._watch.alarm.causes):
            raise Refused(f"{cause} has no threshold, so it raises no alarm")
        timed = self._timed(subject, seconds, LONGEST_SHELF, reason)
        return self._act(
            kind, by, proof, reason, **timed, **self.annunciator.accepted({cause: danger})
        )

    def plan_work(
        self,
        kind: Kind,
        subject: str,
        seconds: float,
        by: str,
        proof: str,
        reason: str,
        station: str = "",
    ) -> Entry:
        timed = self._timed(subject, seconds, LONGEST_WORK, reason)
        return self._act(kind, by, proof, reason, **timed, station=as_name(station))

    def end(
        self, kind: Kind, subject: str, by: str, proof: str, note: str = "", station: str = ""
    ) -> list[Entry]:
        """Those that this node knows of. One that was made meanwhile beyond a partition stays."""
        standing, wanted = self.standing, (kind, as_name(subject), as_name(station))
        ended = [
            x for x in standing.shelves + standing.works if (x.kind, x.subject, x.station) == wanted
        ]
        if not ended:
            raise Refused(
                f"{subject[:64]!r} is not {'shelved' if kind in SHELVES else 'out of service'}"
            )
        ending = Kind.IN_SERVICE if kind in WORKS else Kind.UNSHELVED
        # Never dated before what it ends, so that it is the last of the two to be forgotten.
        at_ms = max(round(1000 * self._book.utc), *(each.at_ms + 1 for each in ended))
        return [
            self._act(
                ending,
                by,
                proof,
                note,
                subject=x.subject,
                station=x.station,
                ends=x.id,
                at_ms=at_ms,
            )
            for x in ended
        ]

    def _timed(
        self, subject: str, seconds: float, longest: float, reason: str
    ) -> dict[str, object]:
        if not 0 < seconds <= longest:
            raise Refused(f"its end must be in the next {longest / DAY:g} days")
        if not (reason.strip() and subject.strip()):
            raise Refused("give a reason" if subject.strip() else "say what is meant")
        return {"subject": as_name(subject), "until_ms": round(1000 * (self._book.utc + seconds))}

    def _act(self, kind: Kind, by: str, proof: str, note: str, **facts: object) -> Entry:
        if not by.strip():
            raise Refused("give your name")
        if len(note.encode(errors="replace")) > NOTE_BYTES:
            raise Refused(f"a note can have {NOTE_BYTES} bytes; shorten it")
        if not self._acts.has_one(self._book.now):
            raise Refused("too many acts in a row; wait a moment")
        self._acts.take(self._book.now)
        ring = max(self.standing.ring, self.annunciator.memory.ring)
        return self._book.write(
            kind, by=as_name(by), proof=proof, note=as_note(note), ring=ring, **facts
        )

    def _note(self, kept: Kept, is_new: bool) -> None:
        self._came += [kept.entry] * is_new

    def _weigh_news(self) -> None:
        came, self._came = self._came, []
        for entry in came:
            if entry.at > self._book.utc + SKEW:
                self.from_the_future = entry
                self.distrusted |= {entry.id} if entry.kind in ACTS else set()
            if entry.kind == Kind.LINE_OPENED and not self.out_of_service.explains(entry):
                self.annunciator.note_trip(entry.at)


def _expiry_of(act: Entry) -> Entry:
    """The same at every node."""
    kind = Kind.SHELF_EXPIRED if act.kind in SHELVES else Kind.WORK_EXPIRED
    at_ms = round(1000 * end_of(act))
    return Entry(
        id_of("expired", act.id),
        at_ms,
        kind.value,
        act.place,
        act.subject,
        act.station,
        ends=act.id,
    )
