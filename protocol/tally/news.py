"""News that should not wait for the next regular wave, and when that wave then begins."""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import NamedTuple

from protocol.link.link import Link
from protocol.metric import Contribution, Line

DEFAULT_DEADBAND, DEFAULT_DEADBAND_MW = 0.05, 0.5
# Each meter and each neighbour can hurry this many waves, and then one in so many ticks.
_BURST, _REFILL_TICKS = 4, 10
# A flow that falls under this share of itself has most likely tripped.
_TRIPPED = 0.05
_WHOLE_STATION = ()
# The cap: news brings on this many waves a second, or one a tick, and one more after a lull.
NEWS_WAVES_PER_SECOND = 2
# Seconds for the other stations to learn of the same event, so that one wave takes it all in.
_GATHERING = 0.025
# After stations have come or gone, the alarm needs several results before it believes one.
_WAKEFUL_TICKS = 6


class Deadband(NamedTuple):
    share: float = DEFAULT_DEADBAND
    mw: float = DEFAULT_DEADBAND_MW

    def is_passed(self, old_mw: float, new_mw: float, level_mw: float | None = None) -> bool:
        level_mw = abs(old_mw) if level_mw is None else level_mw
        return abs(new_mw - old_mw) > max(self.share * level_mw, self.mw)


class ChangeDetector:
    def __init__(self, tick: float) -> None:
        self.deadband = Deadband()
        self._refill = _REFILL_TICKS * tick
        self._counted: Contribution | None = None
        self._lines: dict[str, Line] = {}
        self._stood_in: Collection[str] = ()
        self._disputed: set[str] = set()
        self._full_at: dict[Hashable, float] = {}  # when each cause has its whole burst again

    def note_counted(
        self, reading: Contribution | None, lines: Iterable[Line], stood_in: Collection[str]
    ) -> None:
        """What went into a wave. The lines in `stood_in` counted for a silent station too."""
        self._counted, self._stood_in = reading, stood_in
        self._lines = {line.id: line for line in lines}

    def note_disputed(self, lines: set[str]) -> None:
        """As they went into a wave."""
        self._disputed = lines

    def is_in_disputes(self, lines: set[str], now: float) -> bool:
        changed = lines ^ self._disputed
        return bool(changed) and self.allows([(line, "disputed") for line in sorted(changed)], now)

    def is_in(self, reading: Contribution | None, lines: Collection[Line], now: float) -> bool:
        """True spends some meter's allowance."""
        far = (line for line in lines if line.id in self._stood_in)
        if not (self._differs(reading) or any(self._causes(far))):
            return False
        return self.allows(list(self._causes(lines)) or [_WHOLE_STATION], now)

    def allows(self, causes: Iterable[Hashable], now: float) -> bool:
        """Charges the one that has asked least, so that one which chatters silences no other."""
        self._full_at = {cause: at for cause, at in self._full_at.items() if at > now}
        cause = min(causes, key=lambda each: self._full_at.get(each, now))
        full_at = self._full_at.get(cause, now) + self._refill
        if full_at > now + _BURST * self._refill:
            return False
        self._full_at[cause] = full_at
        return True

    def _differs(self, new: Contribution | None) -> bool:
        old, moved = self._counted, self.deadband.is_passed
        if old is None or new is None:
            return old is not new
        was, now = (each.strain.stressed_mw if each.strain else 0.0 for each in (old, new))
        return (
            moved(old.p_mw, new.p_mw)
            or moved(old.weighted, new.weighted)
            or moved(was, now, old.p_mw)
        )

    def _causes(self, lines: Iterable[Line]) -> Iterator[tuple[str, bool]]:
        """A line's trip has an allowance of its own, which the swings before it cannot spend."""
        for line in lines:
            if old := self._lines.get(line.id):
                pairs = (old.flow_mw, line.flow_mw), (old.limit_mw, line.limit_mw)
                if any(self.deadband.is_passed(*each) for each in pairs):
                    yield line.id, abs(line.flow_mw) < _TRIPPED * abs(old.flow_mw)


class WaveSchedule:
    """When the starter begins its next wave."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._paid_until = self._wakeful_until = -math.inf
        self._owes_follow_up = False

    @property
    def rest(self) -> float:
        """In seconds."""
        return self._link.settings.rest * self._link.settings.tick

    def start(self, for_news: bool, now: float) -> float:
        """Returns when the wave after this one is due, if there is no news by then."""
        tick = self._link.settings.tick
        if for_news or self._owes_follow_up:
            self._paid_until = max(self._paid_until, now) + self._spacing
        self._owes_follow_up = for_news
        if for_news:  # stations learn of one event at different moments
            return max(now + tick / 2, self.hurried(now))
        return now + (tick if now < self._wakeful_until else self.rest)

    def hurried(self, now: float) -> float:
        """When a wave may start for news."""
        return max(now + min(_GATHERING, self._spacing / 8), self._paid_until - self._spacing)

    def stay_awake(self, began: float, now: float) -> float:
        """Returns when the next wave is due then."""
        self._wakeful_until = now + _WAKEFUL_TICKS * self._link.settings.tick
        return began + self._link.settings.tick

    @property
    def _spacing(self) -> float:
        return min(1 / NEWS_WAVES_PER_SECOND, self._link.settings.tick)
