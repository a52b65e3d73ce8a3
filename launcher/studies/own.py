"""The two studies that are not the paper's."""

from functools import partial

import numpy as np

from launcher.calibration.roc_plot import draw_roc
from launcher.calibration.samples import Experiment
from launcher.calibration.scoring import LABELS, scores
from launcher.console.parallel import each_outcome
from launcher.console.plotting import BLUE, GREEN, ORANGE, plot
from launcher.console.terminal import number
from launcher.grid.load import load_grid
from launcher.sim import truth
from launcher.sim.faults import Fault
from launcher.sim.meshes import from_case
from launcher.studies.base import Brief, Findings
from protocol.settings import Settings

_COLOURS = {"sums": ORANGE, "census": BLUE, "tally": GREEN}
_FIRST_TRIP, _APART, _TRIPS, _AFTER = 90, 40, 10, 140
_CASES = ("ieee24", "ieee30", "ieee39", "ieee118")
_MISSED = 0.05
_COLUMNS = ["case", "indicator", "auc", "threshold", "missed", "false_alarms"]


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


def cascade(brief: Brief) -> Findings:
    """Each estimator's published value against the truth, through one slow cascade."""
    grid, trips = ("ieee9", 1) if brief.quick else ("ieee118", _TRIPS)
    work = partial(_course, grid=grid, trips=trips, seed=brief.seed)
    courses = np.array(list(each_outcome(work, list(_COLOURS), brief.jobs, "estimators")), float)
    exact, shown = courses[0, :, 0], dict(zip(_COLOURS, courses[:, :, 1], strict=True))
    ticks = np.arange(1, len(exact) + 1)
    title = f"What a node of {grid} shows while lines trip, {_APART} s apart"
    with plot(brief.plot, title) as (axes,):
        for name, values in shown.items():
            axes.plot(ticks, values, color=_COLOURS[name], linewidth=2.5, label=name)
        axes.plot(ticks, exact, "k--", linewidth=1, label="the truth")
        axes.set(xlabel="seconds", ylabel="R_CF")
    errors = {name: np.nanmean(abs(x / exact - 1)[_FIRST_TRIP:]) for name, x in shown.items()}
    summary = [f"{name} is off by {error:.2%} on average" for name, error in errors.items()]
    rows = np.column_stack([ticks, exact, *shown.values()]).tolist()
    return Findings(["second", "truth", *shown], rows, summary)


def roc(brief: Brief) -> Findings:
    """How well each indicator tells a blackout from a safe point, on four built-in grids."""
    rows: list[list[float | str | None]] = []
    summary = []
    with plot(brief.plot, "Telling blackouts from safe operating points", 2, 2) as panels:
        for case, axes in zip(_CASES, panels, strict=True):
            experiment = Experiment(load_grid(case), Settings(1), brief.seed)
            samples = experiment.samples(10 if brief.quick else 1000, brief.jobs)
            found = scores(samples, _MISSED)
            draw_roc(axes, samples, found)
            axes.set_title(case)
            for name, s in found.items():
                rows.append([case, name, s.auc, s.threshold, s.missed, s.false_alarms])
            areas = (f"{LABELS[name]} {number(score.auc, '.2f')}" for name, score in found.items())
            summary.append(f"{case}: area under the curve: {', '.join(areas)}")
    return Findings(_COLUMNS, rows, summary)
