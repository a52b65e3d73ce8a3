"""Replay protection without a wall clock or a disk.

Nonces count up from a random start, and every frame echoes a nonce of its receiver. A frame
is fresh if that nonce was used lately, by this run of the receiver, and new if its own nonce
has not been seen before.
"""

from bisect import bisect_left, bisect_right, insort
from dataclasses import dataclass, field

from protocol.errors import BadFrame, Drop

# Well over the longest gap between two exchanges with a neighbour that answers.
FRESH_TICKS = 60
# Frames of one sender that may overtake each other: two full messages.
_REORDERING = 256
_MAX_SENDERS = 1024
# Send times are kept to this fraction of a tick, which bounds their number.
_MARKS_PER_TICK = 16


def run_of(nonce: int) -> int:
    """The part of a nonce that stays the same while its sender runs."""
    return nonce >> 32


def counter_of(nonce: int) -> int:
    return nonce & 0xFFFF_FFFF


@dataclass(slots=True)
class _Seen:
    at: float
    floor: int = -1
    nonces: list[int] = field(default_factory=list)


class ReplayGuard:
    def __init__(self, run: int, tick: float) -> None:
        self._nonce = run << 32
        self._window = FRESH_TICKS * tick
        self._grain = tick / _MARKS_PER_TICK
        self._marks: list[int] = []
        self._times: list[float] = []
        self._seen: dict[int, _Seen] = {}

    def next_nonce(self, now: float) -> int:
        self._nonce += 1
        if not self._times or now - self._times[-1] > self._grain:
            self._marks.append(self._nonce)
            self._times.append(now)
        return self._nonce

    def is_own(self, nonce: int) -> bool:
        return run_of(nonce) == run_of(self._nonce)

    def echo_age(self, echo: bytes, now: float) -> float | None:
        """Seconds since we sent the echoed nonce, or None if the echo is not fresh."""
        nonce = int.from_bytes(echo)
        index = bisect_right(self._marks, nonce) - 1
        if index < 0 or nonce > self._nonce:
            return None
        age = now - self._times[index]
        return age if age <= self._window else None

    def accept_once(self, nonce: int, now: float) -> None:
        seen = self._seen.get(run_of(nonce))
        if seen is None:
            if len(self._seen) >= _MAX_SENDERS:
                raise BadFrame(Drop.TABLE_FULL)
            seen = self._seen[run_of(nonce)] = _Seen(now)
        index = bisect_left(seen.nonces, nonce)
        if nonce <= seen.floor or seen.nonces[index : index + 1] == [nonce]:
            raise BadFrame(Drop.REPLAYED)
        insort(seen.nonces, nonce, index)
        seen.at = now
        if len(seen.nonces) > _REORDERING:
            seen.floor = seen.nonces.pop(0)

    def prune(self, now: float) -> None:
        horizon = now - self._window
        old = bisect_left(self._times, horizon)
        del self._marks[:old], self._times[:old]
        # Whatever a sender this quiet has sent echoes a nonce that is no longer fresh.
        for run in [run for run, seen in self._seen.items() if seen.at < horizon]:
            del self._seen[run]
