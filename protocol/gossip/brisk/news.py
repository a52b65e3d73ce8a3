"""What is worth a brisk round, and how often one node may ask for one."""

import math
from collections.abc import Hashable

from protocol.metric import Contribution
from protocol.result.estimate import Estimate

# A change of more than this share of a node's term, and of the mean node's, is no drift.
_LARGE = 0.25
# A node may hurry the mesh this often in a row, and then once in so many ticks. So a flapping
# meter costs no more rounds than drift does, and leaves the mesh's bytes for a real trip.
_BURST, _REFILL_TICKS = 8, 120


def is_large(old: Contribution | None, new: Contribution | None, grid: Estimate | None) -> bool:
    if old is None or new is None:
        return old is not new
    mean_mw = grid.total_mw / max(grid.nodes, 1) if grid else 0
    mean_weighted = mean_mw * (grid.r_cf or 0) if grid else 0
    terms = (old.p_mw, new.p_mw, mean_mw), (old.weighted, new.weighted, mean_weighted)
    return new.follows_switching or any(abs(b - a) > _LARGE * max(a, mean) for a, b, mean in terms)


class UrgentNews:
    """What this node knows that the present round does not take in, and when each is due."""

    def __init__(self, tick: float) -> None:
        self.due = math.inf
        self.is_a_loss = False
        self._refill = _REFILL_TICKS * tick
        self._full_at = -math.inf
        self._due_by_cause: dict[Hashable, float] = {}
        self._from_before: set[Hashable] = set()  # the present round

    def is_allowed(self, now: float) -> bool:
        """True spends some of the allowance."""
        if self._full_at > now + (_BURST - 1) * self._refill:
            return False
        self._full_at = max(self._full_at, now) + self._refill
        return True

    def note(self, cause: Hashable, due: float, now: float) -> bool:
        """False if it is not allowed. A later time for the same cause puts it off."""
        if not (self._due_by_cause or self.is_allowed(now)):
            return False
        self._from_before.discard(cause)
        self._keep(self._due_by_cause | {cause: due})
        return True

    def start_round(self, now: float) -> None:
        """Which takes in all that is due."""
        self._keep({cause: due for cause, due in self._due_by_cause.items() if due > now})
        self._from_before, self.is_a_loss = set(self._due_by_cause), False

    def withdraw(self, cause: Hashable) -> bool:
        """This round has taken it in sooner than was thought. False if it was not awaited."""
        if cause not in self._from_before:
            return False
        self._from_before.remove(cause)
        self._keep({each: due for each, due in self._due_by_cause.items() if each != cause})
        return True

    def _keep(self, due_by_cause: dict[Hashable, float]) -> None:
        self._due_by_cause, self.due = due_by_cause, min(due_by_cause.values(), default=math.inf)
