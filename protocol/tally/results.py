"""The result that a node shows: which waves become one, how old it is, and who may lack it."""

from collections import deque
from dataclasses import replace

from protocol.events import Settled
from protocol.link.firefly import Firefly
from protocol.link.link import Link
from protocol.result.uncertainty import NO_DOUBTS, Uncertainty
from protocol.tally.messages import NO_WAVE, WaveId, WaveResult
from protocol.tally.totals import Totals, milliseconds_over

# In ticks: a result is late this long after it came, or twice that after its wave began. Each
# further tick of `rest` adds one.
LATE_TICKS = 14
# Torn waves are held back for at most this many ticks, or seconds if that is longer.
_CONFIRMING = 5
# Less, if they cover most of the grid: the alarm can use those, and must not wait.
_CONFIRMING_MOST = 2.5
_REMEMBERED_WAVES = 8


class ResultStore:
    def __init__(self, link: Link, firefly: Firefly, now: float) -> None:
        self.latest: Settled | None = None
        self.wave: WaveId = NO_WAVE  # of the latest, as are the next three
        self.totals: Totals | None = None
        self.came_at = self._began = now
        self.count = 0
        self.withheld = 0  # torn waves in a row that were not published
        self.passed_down = False  # the latest came down its own tree, to all at once
        self.joined: deque[WaveId] = deque(maxlen=_REMEMBERED_WAVES)
        self.own_doubts: Uncertainty = NO_DOUBTS
        self._link, self._firefly = link, firefly

    def is_late(self, now: float) -> bool:
        settings, age = self._link.settings, max(now - self.came_at, (now - self._began) / 2)
        limit = (LATE_TICKS - 1) * settings.tick + settings.rest * settings.tick
        return self.latest is not None and age > limit

    def needs_confirming(self, totals: Totals, now: float) -> bool:
        expected = self._link.settings.expected_nodes
        last = self.totals or Totals(nodes=expected)
        is_worse = totals.nodes < last.nodes or (totals.stood_in and totals.doubts.unbounded)
        if not ((totals.torn and is_worse) or totals.doubts.doubled):
            return False
        covers_most = 2 * totals.nodes > expected and self.latest is not None
        if covers_most and last.torn and last.nodes < expected:  # the churn goes on
            return False
        ticks = _CONFIRMING_MOST if covers_most else _CONFIRMING
        return now - self.came_at < ticks * max(self._link.settings.tick, 1) or not self.withheld

    def take(self, outcome: WaveResult, transit: float, now: float) -> bool:
        """Only from a wave that we were in. Another may be that of a fragment just rejoined."""
        if outcome.wave not in self.joined or (self.latest and outcome.wave <= self.wave):
            return False
        self.publish(outcome.wave, now - outcome.age_ms / 1000 - transit, outcome.totals, now)
        return True

    def publish(self, wave: WaveId, began: float, totals: Totals, now: float) -> None:
        self.wave, self._began, self.totals, self.came_at = wave, began, totals, now
        self.count, self.withheld, self.passed_down = self.count + 1, 0, False
        estimate = totals.estimate(self._link.settings.expected_nodes)
        if totals.roster is None and totals.doubts is NO_DOUBTS:  # a node of 0.2 has dropped them
            estimate = replace(estimate, doubts=self.own_doubts)
        readings_from = began - totals.lag_ms / 1000
        self.latest = Settled(estimate, self._firefly.round, now, readings_from, began)
        self._link.events.append(self.latest)

    def unless_had(self, has_result: int, is_lossy: bool, now: float) -> WaveResult | None:
        """For a peer. Its last word is from before the result, so it is always one behind."""
        has_had_it = self.passed_down and not is_lossy
        if self.totals is None or has_result >= self.wave[0] - has_had_it:
            return None
        return WaveResult(self.wave, milliseconds_over(now - self._began), self.totals)
