"""The waiting times of gossip, in seconds. All follow from the mesh's settings."""

from dataclasses import dataclass

from protocol.gossip.partners import LONGEST_WALK
from protocol.gossip.settle import HOP_CREDIT
from protocol.link.neighbours import PATIENCE
from protocol.settings import POLL_TICKS, Settings

_SHORTEST_HOLD = 5


def late_after(settings: Settings) -> float:
    """How long a result may lag behind a change and still count as good.

    A change that just misses one snapshot waits for its result, and then for the next.
    """
    return max(4 * settings.settle, 2 * settings.settle + 120) * settings.tick


@dataclass(frozen=True, slots=True)
class Timing:
    tick: float
    period: float
    settle: float
    poll: float
    hops: float  # that the proof of calm covers
    late: float
    hold: float  # for a result to reach every node before a new round wipes it
    follow_up: float  # within which two changes count as one event
    skew: float  # by which nodes may differ on when a round began

    @property
    def brisk_hold(self) -> float:
        """A result goes ahead of the next round on every link, so this is only for repeats."""
        return self.tick / 2

    @classmethod
    def of(cls, settings: Settings) -> "Timing":
        tick, settle = settings.tick, settings.settle
        return cls(
            tick=tick,
            period=settings.round,
            settle=settle * tick,
            poll=POLL_TICKS * tick,
            hops=settle / HOP_CREDIT,
            late=late_after(settings),
            hold=max(settle / HOP_CREDIT, _SHORTEST_HOLD) * tick,
            follow_up=max(settle / 2, LONGEST_WALK) * tick,
            skew=min(settle / 4, LONGEST_WALK) * tick,
        )

    def transit(self, round_trip: float) -> float:
        """For a frame to cross the mesh unhindered. A sound tick is over two round trips."""
        return self.hops * max(round_trip, 1) / 2 * self.tick

    def news(self, pace: int) -> float:
        """For a node to be found silent, and for word of that to reach us."""
        return (LONGEST_WALK + (PATIENCE + self.hops) * pace) * self.tick
