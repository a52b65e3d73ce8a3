"""Finding out in seconds that a neighbour is down: by quick probes, and through others (SWIM)."""

import math
from dataclasses import dataclass

from protocol.gossip.brisk.path import Path
from protocol.link.neighbours import PATIENCE

# Nobody is given up for less silence than this, so that a busy host or a rerouting is no crash.
SILENCE_TICKS = 3
# Nor for less than this many times the slowest answer, its own or the witness's.
_SLOWNESS = 4
# Loss alone seldom swallows so many probes in a row. Others are then asked, and again as often.
_PROBES_PER_QUESTION = 4
WITNESSES = 3


@dataclass(slots=True)
class Suspicion:
    """Of one neighbour, until it is heard."""

    since: float
    alive_at: float  # when it was last heard, by us or by a witness
    probes: int = 0
    probed_at: float = -math.inf

    @property
    def needs_witnesses(self) -> bool:
        return not self.probes % _PROBES_PER_QUESTION

    def is_proven(
        self, path: Path, witness: Path, tick: float, is_seconded: bool, now: float
    ) -> bool:
        """Judged as a witness answers, which shows that the silence is not our own link's.

        `is_seconded`: another node has already probed in vain for the whole time.
        """
        silence, slowest = SILENCE_TICKS * tick, max(path.slowest, witness.round_trip)
        probing = max(0 if is_seconded else silence, _SLOWNESS * slowest)
        is_long = now - self.alive_at >= silence and now - self.since >= probing
        return is_long and self.probes > PATIENCE
