"""Each estimator's published value against the truth, through one slow cascade."""

from functools import partial

import numpy as np

from launcher.console.parallel import each_outcome
from launcher.console.plotting import BLUE, GREEN, ORANGE, plot
from launcher.sim import truth
from launcher.sim.faults import Fault
from launcher.sim.meshes import from_case
from launcher.studies.base import Brief, Findings

_COLOURS = {"sums": ORANGE, "census": BLUE, "tally": GREEN}
_FIRST_TRIP, _APART, _TRIPS, _AFTER = 90, 40, 10, 140


def _course(
    estimator: str, grid: str, trips: int, seed: int
) -> list[tuple[float | None, float | None]]:
    """The truth, and what the first node shows, at each tick."""
    network = from_case(grid).metered_network(seed, estimator=estimator)
    network.start_all()
    cascade = Fault(_FIRST_TRIP, "cascade", ticks=_APART, count=trips)
    network.at(cascade.at, partial(cascade.apply, network, np.random.default_rng(seed)))
    course = []
    for _ in range(int(cascade.over_at) + _AFTER):
        network.run(1)
        result = network.engines()[0].result
        course.append((truth.exact_r_cf(network), result.estimate.r_cf if result else None))
    return course


def run(brief: Brief) -> Findings:
    grid, trips = ("ieee9", 1) if brief.quick else ("ieee118", _TRIPS)
    work = partial(_course, grid=grid, trips=trips, seed=brief.seed)
    courses = np.array(list(each_outcome(work, list(_COLOURS), brief.jobs, "estimators")), float)
    exact, shown = courses[0, :, 0], dict(zip(_COLOURS, courses[:, :, 1], strict=True))
    ticks = np.arange(1, len(exact) + 1)
    with plot(brief.plot, f"What a node of {grid} shows while lines trip, {_APART} s apart") as (
        axes,
    ):
        for name, values in shown.items():
            axes.plot(ticks, values, color=_COLOURS[name], linewidth=2.5, label=name)
        axes.plot(ticks, exact, "k--", linewidth=1, label="the truth")
        axes.set(xlabel="seconds", ylabel="R_CF")
    summary = [
        f"{name} is off by {np.nanmean(abs(values / exact - 1)[_FIRST_TRIP:]):.2%} on average"
        for name, values in shown.items()
    ]
    rows = np.column_stack([ticks, exact, *shown.values()]).tolist()
    return Findings(["second", "truth", *shown], rows, summary)
