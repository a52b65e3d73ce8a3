"""The power that the grid carries, now and a while ago, by which a blackout shows."""

from collections import deque
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

# A fall is sudden if it takes no longer. That covers a cascade, and gossip's bound on a result's
# age, while a day's curve moves by a few percent.
_SUDDEN_TICKS, _SUDDEN_SECONDS = 300, 900
_SAMPLES = 60
# After a silence, an older value is still better than none, for so many windows.
_KEPT_FOR = 3

T = TypeVar("T")


def sudden_seconds(tick: float) -> float:
    return min(_SUDDEN_TICKS * tick, _SUDDEN_SECONDS)


class Transfer(NamedTuple):
    """Half the sum of all buses' net injections: what the grid takes from generators to loads.

    Unlike the sum of line flows, it stays the same when a line trips or is put back.
    """

    now_mw: float = 0.0
    before_mw: float = 0.0  # of the same stations, a window ago


class Parting(NamedTuple):
    """The transfer in all electrical islands but the largest."""

    apart_mw: float = 0.0
    cut_off_mw: float = 0.0  # of that, what trips within the window have cut off
    is_sure: bool = True  # otherwise there may be more


class Lookback(Generic[T]):
    """Samples of a value, from a window ago until now."""

    def __init__(self, tick: float) -> None:
        self.window = sudden_seconds(tick)
        self._samples: deque[tuple[float, T]] = deque()

    def note(self, value: T, now: float) -> None:
        samples = self._samples
        if not samples or now - samples[-1][0] >= self.window / _SAMPLES:
            samples.append((now, value))
        while len(samples) > 1 and now - samples[1][0] >= self.window:
            samples.popleft()

    def oldest_first(self, now: float) -> Iterator[tuple[float, T]]:
        return (each for each in self._samples if now - each[0] <= _KEPT_FOR * self.window)
