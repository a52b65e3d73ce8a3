"""What every study is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from launcher.grid.curves import Curve


@dataclass(frozen=True)
class Brief:
    plot: Path
    quick: bool
    seed: int
    jobs: int | None
    curve: Curve


@dataclass(frozen=True)
class Findings:
    columns: Sequence[str]
    rows: Sequence[Sequence[float | str | None]]
    summary: Sequence[str]
