"""What a mesh would show at each operating point, and whether one outage blacks it out."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from launcher.calibration.points import MOST_LINES_OUT, operating_point
from launcher.console.parallel import each_outcome
from launcher.grid.flow import Grid
from launcher.grid.outages import Wiring
from protocol.metric import r_cf, stress, total_mw
from protocol.settings import Settings

DEFAULT_LOAD = 0.4, 1.2
_POINTS_PER_TASK = 10


@dataclass(frozen=True)
class Sample:
    blackout: bool
    values: dict[str, float]  # by indicator


@dataclass(frozen=True)
class Experiment:
    grid: Grid
    settings: Settings  # of which only the floors and the logarithm matter
    seed: int = 0
    load: tuple[float, float] = DEFAULT_LOAD
    lost: float = 0.2
    noise: float = 0.0  # of each meter, as a share of its line's limit
    lines_out: int = MOST_LINES_OUT

    def samples(self, count: int, jobs: int | None) -> list[Sample]:
        """Each has a seed of its own, so neither `jobs` nor `noise` changes the points."""
        tasks = [range(count)[i : i + _POINTS_PER_TASK] for i in range(0, count, _POINTS_PER_TASK)]
        batches = each_outcome(partial(_samples, self), tasks, jobs, "tens of operating points")
        return [sample for batch in batches for sample in batch]


def _samples(experiment: Experiment, numbers: range) -> list[Sample]:
    wiring = Wiring(experiment.grid)
    return [
        _sample(experiment, wiring, np.random.default_rng([experiment.seed, number]))
        for number in numbers
    ]


def _sample(experiment: Experiment, wiring: Wiring, rng: np.random.Generator) -> Sample:
    state, dispatch = operating_point(wiring, experiment.load, rng, experiment.lines_out)
    by_bus = experiment.grid.lines_by_bus(state.flows(dispatch))
    if noise := experiment.noise:
        by_bus = [
            [replace(x, flow_mw=rng.normal(x.flow_mw, noise * x.limit_mw)) for x in lines]
            for lines in by_bus
        ]
    shown = list(map(experiment.settings.contribution, by_bus))
    # Where nothing flows, nothing is at risk.
    robustness = np.inf if (value := r_cf(shown)) is None else value
    values = {"r_cf": robustness, "stress": stress(shown) or 0.0, "total_mw": total_mw(shown)}
    return Sample(state.worst_loss(dispatch, experiment.lost) > experiment.lost, values)
