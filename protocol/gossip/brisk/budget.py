"""What pays for speed: a token bucket of bytes."""

import math

from protocol.link.link import Link

# The bucket holds the budget of this many seconds, which is a cascade's worth of rounds.
SAVED_SECONDS = 900
_HEADER_BYTES = 28  # of IP and UDP


class Budget:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._spent, self._spent_at = 0.0, -math.inf

    def left(self, now: float) -> float:
        """In bytes."""
        rate = self._link.settings.speed_budget
        return SAVED_SECONDS * rate - self._owing(now)

    def spend(self, datagram: bytes, now: float) -> None:
        self._spent, self._spent_at = self._owing(now) + len(datagram) + _HEADER_BYTES, now

    def _owing(self, now: float) -> float:
        rate = self._link.settings.speed_budget
        return self._spent and max(self._spent - rate * (now - self._spent_at), 0)
