"""The threshold alarm."""

from dataclasses import dataclass


@dataclass
class Alarm:
    threshold: float | None
    hysteresis: float
    raised: bool = False

    def judge(self, r_cf: float | None, partial: bool) -> bool:
        """Take one settled result. True if the alarm was raised or cleared by it."""
        before = self.raised
        if self.threshold is None:
            self.raised = False
        elif r_cf is None:
            pass
        elif r_cf < self.threshold:
            self.raised = True
        # A healthy fragment says nothing about the part of the grid that it cannot hear.
        elif not partial and r_cf >= self.threshold * (1 + self.hysteresis):
            self.raised = False
        return self.raised != before
