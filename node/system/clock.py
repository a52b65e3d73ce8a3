"""The daemon's clock."""

import time

# Linux's monotonic clock stops in suspend, which would make old frames and results look new.
_CLOCK: int = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def now() -> float:
    return time.clock_gettime(_CLOCK)
