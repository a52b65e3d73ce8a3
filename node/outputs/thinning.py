"""Which of a stream of results are worth a line in the log or the history."""

import math

from protocol.events import Settled

# A move of R_CF, stress or 1 + margin by less than this share is no news.
_NOTABLE = 0.01


class Thinning:
    """Passes news, but no closer together than `spacing`, and anything after `heartbeat`."""

    def __init__(self, spacing: float, heartbeat: float) -> None:
        self._spacing = spacing
        self._heartbeat = heartbeat
        self._passed_at = -math.inf
        self._values = 0.0, 0.0, 0.0
        self._coverage: object = None

    def passes(
        self, result: Settled, now: float, urgent: bool = False, margin: float | None = None
    ) -> bool:
        found, waited = result.estimate, now - self._passed_at
        coverage: tuple[object, ...]
        coverage = result.round, found.nodes, found.readings_missing, found.stood_in
        coverage += (frozenset(each.key for each in found.doubts.disputed),)
        values = found.r_cf or 0.0, found.stress or 0.0, 0.0 if margin is None else 1 + margin
        pairs = zip(values, self._values, strict=True)
        moved = not all(math.isclose(new, old, rel_tol=_NOTABLE) for new, old in pairs)
        is_news = moved or coverage != self._coverage
        if not (urgent or waited >= (self._spacing if is_news else self._heartbeat)):
            return False
        self._passed_at, self._values, self._coverage = now, values, coverage
        return True
