"""Rounds without a wall clock: a pulse-coupled oscillator with absorbing coupling."""


class Firefly:
    """Whoever is behind jumps forward to whoever is ahead; nobody ever moves back.

    The round number doubles as the refractory period: a pulse that this node has already
    fired for cannot fire it again, however often it is heard.
    """

    def __init__(self, period: float, now: float, phase: float = 0.0) -> None:
        self.round = 0
        self._period = period
        self._fired_at = now - phase * period

    def phase(self, now: float) -> float:
        return (now - self._fired_at) / self._period

    def advance(self, now: float) -> bool:
        """Follow the local clock. True if the node fires."""
        passed = int(self.phase(now))
        if passed < 1:
            return False
        self.round += passed
        self._fired_at += passed * self._period
        return True

    def hear(self, round_number: int, phase: float, now: float) -> bool:
        """Follow a neighbour. True if the node had missed a pulse and fires now."""
        # Transit time is left uncorrected: it makes a neighbour look late, which is harmless,
        # while an overestimate would let two nodes hurry each other on for ever.
        fired_at = now - phase * self._period
        if round_number > self.round:
            self.round, self._fired_at = round_number, fired_at
            return True
        if round_number == self.round and fired_at < self._fired_at:
            self._fired_at = fired_at
        return False
