"""Each lookout's latest verdict, passed on to every neighbour."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.survey.channel import ReliableChannel
from protocol.survey.messages import PIECE_BYTES, VerdictChunk
from protocol.survey.verdict import MAX_VERDICT_BYTES, Verdict, decode, encode

MAX_LOOKOUTS = 8
# For so long a lookout counts as lost. After that, it has been retired.
_REMEMBERED_SECONDS = 3600.0
# Meter noise moves 1 + margin by a few percent.
_AGREEING = 0.92


class DatedVerdict(NamedTuple):
    verdict: Verdict
    began: float  # its survey did, or earlier

    @property
    def expires(self) -> float:
        return self.began + self.verdict["valid_s"]

    @property
    def margin(self) -> float:
        """None counts as the lowest."""
        return -1.0 if self.verdict["margin"] is None else self.verdict["margin"]


@dataclass
class _Origin:
    notice: DatedVerdict | None = None
    earlier: DatedVerdict | None = None  # the one before, if that had a margin
    parts: list[VerdictChunk] = field(default_factory=list)  # of the notice
    holders: set[int] = field(default_factory=set)  # neighbours that have it, or will
    coming: dict[int, VerdictChunk] = field(default_factory=dict)  # of a later one
    coming_began: float = math.inf

    @property
    def serial(self) -> int:
        return self.parts[0].serial if self.parts else 0


class VerdictBoard:
    def __init__(self, run: int, courier: ReliableChannel) -> None:
        self._run, self._courier = run, courier
        self._origins: dict[int, _Origin] = {}
        self._serial = 0

    def lookouts(self) -> list[DatedVerdict]:
        """The latest of each, expired or not, the youngest first. A restart makes no new one."""
        notices = [each.notice for each in self._origins.values() if each.notice]
        by_name: dict[str, DatedVerdict] = {}
        for notice in sorted(notices, key=lambda each: -each.began):
            by_name.setdefault(notice.verdict["lookout"], notice)
        return list(by_name.values())

    def working(self, now: float) -> list[DatedVerdict]:
        """Those that have a margin, and are not too old."""
        return [x for x in self.lookouts() if now <= x.expires and x.verdict["margin"] is not None]

    def current(self, now: float) -> DatedVerdict | None:
        """The worst of those, or of equals the youngest."""
        return min(self.working(now), key=lambda each: each.margin, default=None)

    def disagreeing(self, now: float) -> tuple[str, str] | None:
        """The gloomiest lookout and the most hopeful, unless one is only a survey behind."""
        earlier = {id(each.notice): each.earlier for each in self._origins.values()}
        spans = {
            each.verdict["lookout"]: (each.margin, (earlier[id(each)] or each).margin)
            for each in self.working(now)
        }
        gloomy = min(spans, key=lambda name: max(spans[name]), default=None)
        hopeful = max(spans, key=lambda name: min(spans[name]), default=None)
        if gloomy is None or hopeful is None:
            return None
        is_apart = 1 + max(spans[gloomy]) < _AGREEING * (1 + min(spans[hopeful]))
        return (gloomy, hopeful) if is_apart else None

    def publish(self, verdict: Verdict, began: float, now: float) -> None:
        """Raises ValueError."""
        if len(data := encode(verdict)) > MAX_VERDICT_BYTES:
            raise ValueError(f"it has {len(data)} bytes; the limit is {MAX_VERDICT_BYTES}")
        if (origin := self._origin(self._run, now)) is None:
            raise ValueError(f"the mesh has {MAX_LOOKOUTS} other lookouts, which is the limit")
        if origin.notice and began < origin.notice.began:  # of a slower lookout at this node
            return
        self._serial += 1
        pieces = [data[at : at + PIECE_BYTES] for at in range(0, len(data), PIECE_BYTES)]
        total = len(pieces)
        parts = [VerdictChunk(self._run, self._serial, n, total, x) for n, x in enumerate(pieces)]
        self._pin(origin, DatedVerdict(verdict, began), parts, (), now)

    def hear(self, sender: int, part: VerdictChunk, began: float, now: float) -> bool:
        """True if it completes a new verdict."""
        origin = None if part.origin == self._run else self._origin(part.origin, now)
        if origin is None or part.serial <= origin.serial:
            return False
        first = next(iter(origin.coming.values()), None)
        if first and part.serial < first.serial:
            return False
        if not first or (first.serial, first.total) != (part.serial, part.total):
            origin.coming, origin.coming_began = {}, -math.inf
        # Each is a bound, so the tightest holds.
        origin.coming[part.number], origin.coming_began = part, max(origin.coming_began, began)
        if len(origin.coming) < part.total:
            return False
        parts, origin.coming = sorted(origin.coming.values()), {}
        if verdict := decode(b"".join(each.data for each in parts)):
            self._pin(origin, DatedVerdict(verdict, origin.coming_began), parts, [sender], now)
        return verdict is not None

    def tick(self, now: float) -> None:
        for run, origin in list(self._origins.items()):
            if now - _began(origin) > _REMEMBERED_SECONDS:
                del self._origins[run]
            else:
                self._pass_on(origin, now)  # to neighbours that have come since

    def _origin(self, run: int, now: float) -> _Origin | None:
        origins = self._origins
        if run not in origins and len(origins) >= MAX_LOOKOUTS:
            dead = [key for key, x in origins.items() if not (x.notice and now <= x.notice.expires)]
            if not dead:
                return None
            del origins[min(dead, key=lambda key: _began(origins[key]))]
        return origins.setdefault(run, _Origin())

    def _pin(
        self,
        origin: _Origin,
        notice: DatedVerdict,
        parts: list[VerdictChunk],
        has_it: Iterable[int],
        now: float,
    ) -> None:
        run = parts[0].origin
        self._courier.withdraw(
            lambda x: isinstance(x.letter, VerdictChunk) and x.letter.origin == run
        )
        had_margin = origin.notice and origin.notice.verdict["margin"] is not None
        origin.earlier = origin.notice if had_margin else None
        origin.notice, origin.parts, origin.holders = notice, parts, set(has_it)
        self._pass_on(origin, now)

    def _pass_on(self, origin: _Origin, now: float) -> None:
        if (notice := origin.notice) and now <= notice.expires:
            for run in self._courier.reachable().keys() - origin.holders:
                origin.holders.add(run)
                for part in origin.parts:
                    self._courier.post(run, part, notice.began, notice.expires)


def _began(origin: _Origin) -> float:
    return origin.notice.began if origin.notice else origin.coming_began
