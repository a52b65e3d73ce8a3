"""The journal's entries in words, as a status, a page and `gridfly events` have them."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from heapq import nlargest
from itertools import islice

from node.outputs.status_keys import EventStatus
from protocol.journal.entries import WORKS, Entry, Kind
from protocol.journal.journal import SORTS, Journal
from protocol.shift.standing import OutOfService, end_of

CAUSE_NAMES = {
    "r_cf": "R_CF",
    "margin": "the margin",
    "blackout": "a blackout",
    "": "an unknown cause",
}
# What follows "line" is its name and where it is.
_SENTENCES: dict[str, str] = {
    Kind.LINE_OPENED: "line {line} opened",
    Kind.LINE_CLOSED: "line {line} closed",
    Kind.BUSBAR_SPLIT: "{subject} is split",
    Kind.BUSBAR_JOINED: "{subject} is on one busbar again",
    Kind.LIMIT_CHANGED: "the limit of line {line} changed",
    Kind.GATEWAY_LOST: "gateway {subject} is lost: {place} no longer hears it",
    Kind.GATEWAY_BACK: "gateway {subject} is back",
    Kind.METER_LOST: "{place} has lost {meter}",
    Kind.METER_BACK: "{place} reads {meter} again",
    Kind.LOOKOUT_LOST: "the lookout at {subject} is lost",
    Kind.LOOKOUT_BACK: "the lookout at {subject} is back",
    Kind.RAISED_SHELVED: "the alarm rose by {subject}, which is shelved",
    Kind.CLEARED_SHELVED: "the shelved alarm cleared",
    Kind.SHELF_EXPIRED: "the shelf of {subject} has run out",
    Kind.WORK_EXPIRED: "the time for work on {marked} has run out",
    Kind.RAISED: "alarm {alarm} was raised by {causes}",
    Kind.RANG_AGAIN: "alarm {alarm} rang again, by {causes}",
    Kind.CLEARED: "alarm {alarm} cleared",
    Kind.ACKNOWLEDGED: "{by} acknowledged alarm {alarm}",
    Kind.CAUSE_SHELVED: "{by} shelved {subject}",
    Kind.CONTINGENCY_SHELVED: "{by} shelved the outage of {subject}",
    Kind.UNSHELVED: "{by} unshelved {subject}",
    Kind.GATEWAY_OUT: "{by} marked gateway {subject} as out of service",
    Kind.LINE_OUT: "{by} marked line {marked} as out of service",
    Kind.IN_SERVICE: "{by} put {marked} back in service",
}


def id_in(mesh: str, number: int) -> str | None:
    """Of an alarm, or of one of its rings."""
    return f"{mesh}-{number}" if number else None


def events_of(entries: Iterable[Entry], journal: Journal, mesh: str) -> list[EventStatus]:
    works = list(_works_in(journal))

    def is_planned(entry: Entry) -> bool:
        return any(began <= entry.at <= end and out.explains(entry) for began, end, out in works)

    return [event_of(each, mesh, is_planned(each)) for each in entries]


def newest(journal: Journal, most: int, with_alarms: bool = True) -> list[Entry]:
    """The newest first."""

    def of(sort: str) -> Iterator[Entry]:
        return (
            x for x in journal.newest_first(sort) if with_alarms or not x.kind.startswith("alarm")
        )

    firsts = (each for sort in SORTS for each in islice(of(sort), most))
    return nlargest(most, firsts, key=lambda each: (each.at_ms, each.id))


def event_of(entry: Entry, mesh: str, is_planned: bool = False) -> EventStatus:
    return {
        "id": entry.id,
        "time": _time(entry.at),
        "kind": entry.kind,
        "place": entry.place or None,
        "subject": entry.subject or None,
        "station": entry.station or None,
        "text": text_of(entry, mesh) + " (planned work)" * is_planned,
        "note": entry.note or None,
        "by": entry.by or None,
        "proof": entry.proof or None,
        "until": _time(end_of(entry)) if entry.until_ms else None,
        "alarm_id": id_in(mesh, entry.alarm),
        "planned": is_planned,
    }


def text_of(entry: Entry, mesh: str) -> str:
    stations = " and ".join(sorted([entry.place, *entry.far_end[:1]]))
    return _SENTENCES.get(entry.kind, "{kind}: {subject}").format_map(
        entry._asdict()
        | {
            "line": f"{entry.subject} {'between' if entry.far_end else 'at'} {stations}",
            "marked": entry.subject + f" at {entry.station}" * bool(entry.station),
            "meter": f"its meter of line {entry.subject}" if entry.subject else "its meters",
            "alarm": id_in(mesh, entry.alarm),
            "causes": " and ".join(CAUSE_NAMES.get(cause, cause) for cause, _ in entry.levels),
        }
    )


def _works_in(journal: Journal) -> Iterator[tuple[float, float, OutOfService]]:
    """From when until when each was in force."""
    acts = list(journal.newest_first("acts"))
    ended_at = {each.ends: each.at for each in acts}
    for work in (each for each in acts if each.kind in WORKS):
        yield work.at, min(end_of(work), ended_at.get(work.id, work.until)), OutOfService([work])


def _time(at: float) -> str:
    return datetime.fromtimestamp(at, UTC).isoformat(timespec="milliseconds")
