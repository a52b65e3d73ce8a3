"""When a source is read, and which readings the engine is given. The simulator runs this too."""

from collections.abc import Sequence

from node.readings.change_filter import ChangeFilter
from node.sources.base.policy import SourcePolicy
from protocol.methods import traits_of
from protocol.metric import Contribution, Line
from protocol.settings import Settings


class SamplingPolicy:
    def __init__(self, policy: SourcePolicy, settings: Settings, fixed: bool = False) -> None:
        """`fixed` lines cannot change, so they are read only for each round."""
        traits = traits_of(settings)
        self.poll = policy.poll or (settings.round if fixed else traits.poll_ticks * settings.tick)
        self._has_deadband = not traits.streams
        self.offered: Contribution | None = None
        self.offered_round: int | None = None
        self._filter = ChangeFilter(policy, settings)

    def take(self, lines: Sequence[Line] | None, round_number: int, now: float = 0.0) -> bool:
        """True if the engine is to be given `offered`. None means that there is no reading."""
        if self.offered_round != round_number or (lines is None) != (self.offered is None):
            self._filter.start_round(lines or ())
        elif lines is None or (self._has_deadband and not self._filter.passes(lines, now)):
            return False
        self.offered_round = round_number
        self.offered = None if lines is None else self._filter.contribution(lines)
        return True
