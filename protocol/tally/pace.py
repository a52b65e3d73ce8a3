"""When the starter begins its next wave."""

import math

from protocol.link.link import Link

# The cap: news brings on this many waves a second, or one a tick, and one more after a lull.
NEWS_WAVES_PER_SECOND = 2
# Seconds for the other stations to learn of the same event, so that one wave takes it all in.
_GATHERING = 0.025
# After stations have come or gone, the alarm needs several results before it believes one.
_WAKEFUL_TICKS = 6


class Pace:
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
