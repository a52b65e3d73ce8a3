"""What each part of the benchmark is given, and what it gives back."""

from dataclasses import dataclass
from pathlib import Path

# Figures by column, for each row's subject.
Results = dict[str, dict[str, float | None]]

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
