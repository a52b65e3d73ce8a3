"""Which changes of a reading are worth telling the whole mesh, between rounds."""

from collections.abc import Sequence

from node.config.policy import SourcePolicy
from protocol.metric import Contribution, Line
from protocol.settings import Settings


class ChangeFilter:
    """A deadband alone. The engine spaces changes out, so none is held off here."""

    def __init__(self, policy: SourcePolicy, settings: Settings) -> None:
        self._policy = policy
        self._settings = settings
        self.start_round(())

    def contribution(self, lines: Sequence[Line]) -> Contribution:
        return self._settings.contribution(lines)

    def start_round(self, lines: Sequence[Line]) -> None:
        self._sent = self.contribution(lines)

    def passes(self, lines: Sequence[Line], now: float = 0.0) -> bool:
        """True if this reading should go out, in which case it counts as sent."""
        old, new = self._sent, self.contribution(lines)
        if self._differs(old.p_mw, new.p_mw) or self._differs(old.weighted, new.weighted):
            self._sent = new
            return True
        return False

    def _differs(self, old_mw: float, new_mw: float) -> bool:
        return abs(new_mw - old_mw) > max(self._policy.deadband * old_mw, self._policy.deadband_mw)
