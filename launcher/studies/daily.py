"""(e), (f): demand through a day, and the R_CF that IEEE 118 learns of it by gossip."""

import numpy as np

from launcher.console import terminal
from launcher.console.plotting import RED, plot
from launcher.fleet.graph import Graph, timing_for
from launcher.grid.curves import STEP_MINUTES
from launcher.grid.load import load_grid
from launcher.grid.moving import Day, profiles
from launcher.sim.batch import AlongLinks, Batch
from launcher.studies.base import Brief, Findings
from protocol.gossip.estimators.sums import VectorLayout
from protocol.metric import Contribution, contribution_of, r_cf

PAPER_THRESHOLD = 0.67
_HOURS_AXIS = {"xlabel": "hours since the day's start", "xticks": range(0, 25, 3)}


def demand(brief: Brief) -> Findings:
    curve = brief.curve
    derived = profiles(curve, 2, np.random.default_rng(brief.seed))
    hours = np.arange(len(curve.demand)) * STEP_MINUTES / 60
    with plot(brief.plot, "Demand profiles") as (axes,):
        axes.plot(hours, curve.demand, "k", linewidth=2, label=f"base: {curve.label}")
        for number, profile in enumerate(derived, 1):
            axes.plot(hours, profile, label=f"profile {number}: with noise, smoothed")
        axes.set(ylabel="demand / the day's mean", **_HOURS_AXIS)
    summary = (
        f"{curve.label}: from {curve.demand.min():.2f} to {curve.demand.max():.2f} of its mean"
    )
    rows = np.column_stack([hours, curve.demand, *derived]).tolist()
    return Findings(["hour", "base", "profile_1", "profile_2"], rows, [summary])


def _by_gossip(
    graph: Graph, load: list[Contribution], samples: int, rng: np.random.Generator
) -> float | None:
    """What one node holds once gossip along the power lines has made all nodes agree."""
    layout = VectorLayout(samples)
    own = np.array([layout.draw(each, rng) for each in load])
    batch = Batch(AlongLinks(graph), own, timing_for(graph.diameter)["ttl"], rng)
    while (batch.slots.values != batch.slots.values[0]).any():
        batch.step()
    return layout.estimate(batch.slots.values[0]).r_cf


def day(brief: Brief) -> Findings:
    rng, grid = np.random.default_rng(brief.seed), load_grid("ieee118")
    flows, graph = Day.random(grid, brief.curve, rng), grid.graph()
    steps, sizes = range(0, len(flows), 24 if brief.quick else 1), (1000, 10_000)
    rows = []
    for step in terminal.tracked(steps, len(steps), "quarter-hours"):
        load = [contribution_of(lines) for lines in flows.lines_at(step)]
        learned = [_by_gossip(graph, load, samples, rng) for samples in sizes]
        rows.append([step * STEP_MINUTES / 60, r_cf(load), *learned])
    hours, central, *estimates = np.array(rows).T
    summary = [f"the central R_CF runs from {central.min():.4f} to {central.max():.4f}"]
    with plot(brief.plot, f"R_CF of IEEE 118 over a day ({brief.curve.label})") as (axes,):
        for samples, found in zip(sizes, estimates, strict=True):
            axes.plot(hours, found, ".-", linewidth=0.7, label=f"gossip, m = {samples}")
            error = abs(found / central - 1)
            summary.append(
                f"m = {samples}: mean error {error.mean():.2%}, maximum {error.max():.2%}, "
                f"standard deviation {error.std():.2%}"
            )
        axes.plot(hours, central, "k", linewidth=2, label="central")
        axes.axhline(PAPER_THRESHOLD, color=RED, linestyle="--", label="the paper's threshold")
        axes.set(ylabel="R_CF", ylim=(min(0.58, 0.95 * central.min()), None), **_HOURS_AXIS)
    return Findings(["hour", "central", *(f"m_{samples}" for samples in sizes)], rows, summary)
