"""Rounds without a wall clock: a pulse-coupled oscillator with absorbing coupling."""


class Firefly:
    """Whoever is behind jumps forward to whoever is ahead; nobody ever moves back.

    The round number doubles as the refractory period: a pulse that this node has already
    fired for cannot fire it again, however often it is heard. A round that is fired early
    leaves the phase alone, so `step` goes on counting whole periods.
    """

    def __init__(self, period: float, now: float, phase: float = 0.0) -> None:
        self.round = 0
        self.step = 0
        self._period = period
        self._fired_at = now - phase * period

    def phase(self, now: float) -> float:
        """Over 1 while the pulse waits for a result."""
        return (now - self._fired_at) / self._period

    def advance(self, now: float) -> bool:
        """Follow the local clock. True if the node fires."""
        passed = int(self.phase(now))
        if passed < 1:
            return False
        self.round += passed
        self.step += passed
        self._fired_at += passed * self._period
        return True

    def fire(self, now: float) -> None:
        """Begin the next round, due or not."""
        if not self.advance(now):
            self.round += 1

    def hear(self, round_number: int, phase: float, now: float, step: int | None = None) -> bool:
        """Follow a neighbour, whose step is its round unless given. True if the node fires now."""
        if round_number < self.round:
            return False
        step = round_number if step is None else step
        # Transit time is left uncorrected: it makes a neighbour look late, which is harmless,
        # while an overestimate would let two nodes hurry each other on for ever.
        fired_at = now - phase * self._period
        # A round has one step, or recorded series would be mixed. Where two meet, both go.
        clashes = step < self.step or (step > self.step and round_number == self.round)
        if (step, -fired_at) > (self.step, -self._fired_at):
            self.step, self._fired_at = step, fired_at
        fires = clashes or round_number > self.round
        self.round = round_number + clashes
        return fires
