"""What a mesh would show at each operating point, and whether one outage blacks it out."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from launcher.calibration.points import MOST_LINES_OUT, operating_point
from launcher.console.parallel import each_outcome
from launcher.grid.balance import Dispatch, shed
from launcher.grid.case import Matrix
from launcher.grid.contingencies import UsersList
from launcher.grid.flow import Grid
from launcher.grid.outages import BusBranchModel, DcPowerFlow
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import LineEnd, ends_of
from node.errors import UserError, needs_extra
from protocol.metric import Line, Telemetry, r_cf, stress, total_mw
from protocol.settings import Settings

TRUTHS = ("dc", "ac")
DEFAULT_LOAD = 0.4, 1.2
_POINTS_PER_TASK = 10
_DRAWS = 200


class Truth(Protocol):
    def flows(self, state: DcPowerFlow, dispatch: Dispatch) -> Matrix | None:
        """MW into each line at its first bus, and at its second. None if it cannot be borne."""

    def blacks_out(self, state: DcPowerFlow, dispatch: Dispatch) -> bool: ...


class _Dc(NamedTuple):
    blackout: float
    listed: UsersList | None

    def flows(self, state: DcPowerFlow, dispatch: Dispatch) -> Matrix | None:
        return np.outer([1, -1], state.flows(dispatch))

    def blacks_out(self, state: DcPowerFlow, dispatch: Dispatch) -> bool:
        return state.worst_loss(dispatch, self.blackout, self.listed) > self.blackout


class _Ac:
    def __init__(self, wiring: BusBranchModel, blackout: float, listed: UsersList | None) -> None:
        with needs_extra("--truth ac"):
            from launcher.calibration.ac import AcGrid
        self._grid, self._blackout = AcGrid(wiring, listed), blackout

    def flows(self, state: DcPowerFlow, dispatch: Dispatch) -> Matrix | None:
        steady = self._grid.steady(state, dispatch)
        if steady is None or (self._grid.loadings(steady) > 1).any():
            return None
        return steady.flows.real

    def blacks_out(self, state: DcPowerFlow, dispatch: Dispatch) -> bool:
        steady = self._grid.steady(state, dispatch)
        return steady is None or self._grid.blacks_out(steady, self._blackout)


def truth_of(
    name: str, wiring: BusBranchModel, blackout: float, listed: UsersList | None = None
) -> Truth:
    return _Ac(wiring, blackout, listed) if name == "ac" else _Dc(blackout, listed)


@dataclass(frozen=True)
class Sample:
    blackout: bool
    values: dict[str, float]  # by indicator
    refused: bool = False  # there was no margin, which then counts as the worst
    # Of a blackout point: the shares of demand that advice moves and cuts, and if it is safe then.
    moved: float | None = None
    cut: float = 0.0
    relieved: bool = False


@dataclass(frozen=True)
class Experiment:
    grid: Grid
    settings: Settings  # of which only the floors and the logarithm matter
    seed: int = 0
    load: tuple[float, float] = DEFAULT_LOAD
    lost: float = 0.2
    noise: float = 0.0  # of each meter, as a share of its line's limit
    lines_out: int = MOST_LINES_OUT
    flow_noise: float = 0.0  # the same, as a share of its flow
    truth: str = "dc"
    margins: bool = False
    relief: bool = False
    listed: UsersList | None = None
    plant_meters: bool = False
    margin_threshold: float = 0.0  # under which relief is looked for

    def forecaster(self) -> Forecaster:
        return Forecaster(self.grid, self.lost, listed=self.listed)

    def samples(self, count: int, jobs: int | None) -> list[Sample]:
        """Each has a seed of its own, so neither `jobs` nor `noise` changes the points."""
        tasks = [range(count)[i : i + _POINTS_PER_TASK] for i in range(0, count, _POINTS_PER_TASK)]
        batches = each_outcome(partial(_samples, self), tasks, jobs, "tens of operating points")
        return [sample for batch in batches for sample in batch]

    def as_given(self) -> dict[str, float]:
        """The indicators at the case's own flows. It may have no margin."""
        by_bus = self.grid.lines_by_bus(self.grid.base_flows)
        values = _sums(self.settings, by_bus)
        if self.margins:
            outlook = self.forecaster().of_ends(ends_of(self.grid.names, by_bus))
            if outlook.margin:
                values["margin"] = outlook.margin.share
        return values


def _samples(experiment: Experiment, numbers: range) -> list[Sample]:
    forecaster = experiment.forecaster()
    truth = truth_of(experiment.truth, forecaster.wiring, experiment.lost, experiment.listed)
    rngs = (np.random.default_rng([experiment.seed, number]) for number in numbers)
    return [_sample(experiment, forecaster, truth, rng) for rng in rngs]


def _sample(
    experiment: Experiment, forecaster: Forecaster, truth: Truth, rng: np.random.Generator
) -> Sample:
    state, dispatch, flows = bearable_point(experiment, forecaster.wiring, truth, rng)
    by_bus = metered(experiment, flows, rng)
    values = _sums(experiment.settings, by_bus)
    sample = Sample(truth.blacks_out(state, dispatch), values)
    if not experiment.margins:
        return sample
    outlook = forecaster.of_ends(survey_of(experiment, by_bus, dispatch, rng))
    values["margin"] = outlook.margin.share if outlook.margin else -1.0
    values["dc_margin"] = -1.0 if outlook.dc_share is None else outlook.dc_share
    if experiment.relief and sample.blackout:
        forecaster.advise(outlook, experiment.margin_threshold)
    if outlook.relief is None:
        return replace(sample, refused=outlook.margin is None)
    generation = (dispatch.generation + outlook.relief[0]).clip(0, experiment.grid.capacity)
    after = shed(Dispatch(generation, (dispatch.demand - outlook.relief[1]).clip(0)), state.islands)
    is_safe = truth.flows(state, after) is not None and not truth.blacks_out(state, after)
    moved, cut = (outlook.relief.clip(0).sum(axis=1) / dispatch.demand.sum()).tolist()
    return replace(sample, moved=moved, cut=cut, relieved=is_safe)


def survey_of(
    experiment: Experiment, by_bus: list[list[Line]], dispatch: Dispatch, rng: np.random.Generator
) -> list[LineEnd]:
    grid, output = experiment.grid, dispatch.generation
    ends = ends_of(grid.names, by_bus)
    if not experiment.plant_meters:
        return ends
    errors = np.hypot(experiment.noise * grid.capacity, experiment.flow_noise * output)
    read = rng.normal(output, errors).tolist()
    plant = {grid.names[bus]: read[bus] for bus in grid.capacity.nonzero()[0].tolist()}
    return [each.beside(Telemetry(plant_mw=plant.get(each.node))) for each in ends]


def _sums(settings: Settings, by_bus: list[list[Line]]) -> dict[str, float]:
    shown = list(map(settings.contribution, by_bus))
    # Where nothing flows, nothing is at risk.
    robustness = np.inf if (value := r_cf(shown)) is None else value
    return {"r_cf": robustness, "stress": stress(shown) or 0.0, "total_mw": total_mw(shown)}


def bearable_point(
    experiment: Experiment, wiring: BusBranchModel, truth: Truth, rng: np.random.Generator
) -> tuple[DcPowerFlow, Dispatch, Matrix]:
    for _ in range(_DRAWS):
        state, dispatch = operating_point(wiring, experiment.load, rng, experiment.lines_out)
        if (flows := truth.flows(state, dispatch)) is not None:
            return state, dispatch, flows
    raise UserError(
        f"{experiment.grid.case.origin}: none of {_DRAWS} operating points has an AC solution "
        "within the limits; try a lower --load, or check the case's reactive data"
    )


def metered(experiment: Experiment, flows: Matrix, rng: np.random.Generator) -> list[list[Line]]:
    """By bus. An open line reads noise like any other, since there are no breaker signals."""

    def read(line: Line) -> Line:
        error = np.hypot(experiment.noise * line.limit_mw, experiment.flow_noise * line.flow_mw)
        return replace(line, flow_mw=rng.normal(line.flow_mw, error)) if error else line

    return [list(map(read, lines)) for lines in experiment.grid.lines_by_bus(*flows)]
