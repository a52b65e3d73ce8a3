"""Leaving a station to its control centre, when the two of us cannot both have it."""

import math
from collections import deque

from node.errors import UserError

# A station that restarts hangs up once. One that two masters fight over does so again and again.
_STRIKES, _WITHIN_SECONDS = 3, 300.0
_MOST_DOUBLINGS = 4


class Displaced(UserError):
    """Another master may have taken our place."""

    def __init__(self, message: str, is_certain: bool) -> None:
        super().__init__(message)
        self.is_certain = is_certain


class Yielding:
    def __init__(self, first_wait: float) -> None:
        self._first_wait = first_wait
        self._strikes: deque[float] = deque(maxlen=_STRIKES)
        self._back_at = -math.inf
        self._doublings = 0

    def wait_after(self, loss: Displaced, now: float) -> float | None:
        """For how long to stay away. None if this may yet be chance."""
        self._strikes.append(now)
        is_again = now - self._back_at < _WITHIN_SECONDS
        is_often = len(self._strikes) == _STRIKES and now - self._strikes[0] < _WITHIN_SECONDS
        if not (loss.is_certain or is_again or is_often):
            return None
        self._doublings = min(self._doublings + 1, _MOST_DOUBLINGS) if is_again else 0
        wait = self._first_wait * (1 << self._doublings)
        self._back_at = now + wait
        return wait
