"""What each part of the benchmark is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from launcher.console.parallel import each_outcome

T = TypeVar("T")
# Figures by column, for each row's subject.
Figures = dict[str, float | None]
Results = dict[str, Figures]

GRID = "ieee118"
SAMPLES = 1000
# Every estimator at the default size, and the sums at ten times that.
VARIANTS = {
    "sums, m = 1000": ("sums", SAMPLES),
    "sums, m = 10000": ("sums", 10 * SAMPLES),
    "census, k = 1000": ("census", SAMPLES),
}


@dataclass(frozen=True)
class Plan:
    quick: bool
    jobs: int | None
    case: str
    grids: tuple[str, ...] = ()
    against: Path | None = None  # the source folder of another release

    @property
    def grid(self) -> str:
        return "ieee9" if self.quick else GRID

    def each(self, work: Callable[[T], Figures], tasks: Mapping[str, T], part: str) -> Results:
        """One row for each task, side by side."""
        return dict(zip(tasks, each_outcome(work, [*tasks.values()], self.jobs, part), strict=True))


def distribution(median: str, values: Sequence[float], worst: str = "slowest") -> Figures:
    """`worst` is that, or the 95th percentile. None stands for never."""
    far = max(values) if worst == "slowest" else float(np.quantile(values, 0.95))
    return {median: float(np.median(values)), worst: far if np.isfinite(far) else None}
