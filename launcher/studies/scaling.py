"""The paper's six experiments: one sum on generated graphs, and IEEE 118 through a day."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, fields
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from launcher.console import terminal
from launcher.console.parallel import each_outcome
from launcher.console.plotting import BLUE, ORANGE, RED, plot
from launcher.fleet.graph import Graph, timing_for
from launcher.grid.curves import STEP_MINUTES
from launcher.grid.load import load_grid
from launcher.grid.moving import Day, profiles
from launcher.sim.batch import AlongLinks, Batch, Everyone, Nodes
from launcher.sim.geometric import geometric
from launcher.studies.base import Brief, Findings
from protocol.gossip.estimators.slots import Floats, estimate_sum, samples_for
from protocol.gossip.estimators.sums import VectorLayout
from protocol.metric import Contribution, contribution_of, r_cf

_SAMPLES = 64
_TTL = 1000
_SIZES = (100, 1000, 10_000, 100_000)
_DIAMETERS = (1, 5, 10, 14, 20)
_NODES, _DIAMETER, _SHORT_TTL = 1000, 14, 50
_REMOVAL, _CHANGE, _END = 50, 200, 300
_EVENTS = {0: "the start", _REMOVAL: "half are removed", _CHANGE: "half change"}
PAPER_THRESHOLD = 0.67
_HOURS_AXIS = {"xlabel": "hours since the day's start", "xticks": range(0, 25, 3)}


class OneSum:
    """A single sum of random values on a generated graph, as in the paper's scaling experiments."""

    def __init__(self, size: int, diameter: int, samples: int, ttl: int, seed: list[int]) -> None:
        """A diameter of 1 is the complete graph."""
        self._rng = rng = np.random.default_rng(seed)
        self._samples = samples
        contacts = Everyone(size) if diameter == 1 else geometric(size, diameter, rng)
        self.values = np.empty(size)
        self.batch = Batch(contacts, self._draw(np.arange(size)), ttl, rng)

    def random_half(self) -> Nodes:
        alive = self.batch.alive.nonzero()[0]
        return self._rng.choice(alive, len(alive) // 2, replace=False)

    def with_half_changed(self, highest: float = 1.0) -> Floats:
        """Everyone's samples after a random half of the live nodes have taken new values."""
        own, changed = self.batch.slots.own.copy(), self.random_half()
        own[changed] = self._draw(changed, highest)
        return own

    def _draw(self, nodes: Nodes, highest: float = 1.0) -> Floats:
        self.values[nodes] = self._rng.uniform(0, highest, len(nodes))
        draws = self._rng.standard_exponential((len(nodes), self._samples))
        return samples_for(draws, self.values[nodes, None])


@dataclass(frozen=True)
class _Run:
    nodes: int
    diameter: int
    ttl: int
    repeat: int


Steps = dict[_Run, tuple[int, ...]]


def _measure(run: _Run, seed: int, stages: int) -> tuple[int, ...]:
    """Steps from a clean start, then after a change by retraction, then by round stamp."""
    mesh = OneSum(run.nodes, run.diameter, _SAMPLES, run.ttl, [seed, run.nodes, run.repeat])
    steps = [mesh.batch.steps_until_right()]
    for announce in (mesh.batch.change, mesh.batch.start_round)[: stages - 1]:
        announce(mesh.with_half_changed())
        steps.append(mesh.batch.steps_until_right())
    return tuple(steps)


def _measure_all(
    brief: Brief, sizes: Sequence[int], diameters: Sequence[int], ttls: Sequence[int], stages: int
) -> Steps:
    runs = [
        _Run(size, diameter, ttl, repeat)
        for size in sizes
        for diameter in diameters
        for ttl in ttls
        # The largest meshes cost the most and vary the least.
        for repeat in range(1 if brief.quick else 3 if size > 10_000 else 10)
    ]
    measure = partial(_measure, seed=brief.seed, stages=stages)
    outcomes = each_outcome(measure, runs, 1 if brief.quick else brief.jobs, "runs")
    return dict(zip(runs, outcomes, strict=True))


def _mean(steps: Steps, stage: int, **where: int) -> float:
    chosen = (run for run in steps if all(getattr(run, key) == where[key] for key in where))
    return float(np.mean([steps[run][stage] for run in chosen]))


def _draw(
    axes: Axes, steps: Steps, stage: int, x: str, line: str, label: Callable[[int], str]
) -> None:
    xs = sorted({getattr(run, x) for run in steps})
    for value in sorted({getattr(run, line) for run in steps}):
        means = [_mean(steps, stage, **{x: each, line: value}) for each in xs]
        axes.plot(xs, means, "o-", label=label(value))
    axes.set(xscale="log", xlabel={"ttl": "T"}.get(x, x), xticks=xs)
    axes.set_ylim(0, 1.45 * max(map(max, steps.values())))


def _findings(steps: Steps, stages: Sequence[str], summary: Sequence[str]) -> Findings:
    rows = [[*astuple(run), *counts] for run, counts in steps.items()]
    return Findings([*(field.name for field in fields(_Run)), *stages], rows, summary)


def _graph_name(diameter: int) -> str:
    return "complete" if diameter == 1 else f"{diameter} hops"


def _by_size(steps: Steps, stage: int, sizes: Sequence[int], diameter: int) -> str:
    means = {size: _mean(steps, stage, nodes=size, diameter=diameter) for size in sizes}
    listed = ", ".join(f"{mean:.1f} steps at {size:,}" for size, mean in means.items())
    low, high = sizes[-2 if len(sizes) < 4 else 1], sizes[-1]
    return f"{listed}; {means[high] / means[low] - 1:+.1%} from {low:,} to {high:,} nodes"


def convergence(brief: Brief) -> Findings:
    sizes = _SIZES[:2] if brief.quick else _SIZES
    steps = _measure_all(brief, sizes, _DIAMETERS, [_TTL], stages=1)
    with plot(brief.plot, f"Convergence from a clean start (m = {_SAMPLES})") as (axes,):
        _draw(axes, steps, 0, "nodes", "diameter", _graph_name)
        axes.set_ylabel("steps until every node is right")
    summary = [f"{_graph_name(each)}: {_by_size(steps, 0, sizes, each)}" for each in _DIAMETERS]
    return _findings(steps, ["clean_start"], summary)


def recovery(brief: Brief) -> Findings:
    sizes, diameters = _SIZES[:2] if brief.quick else _SIZES, (1, 10, 20)
    steps = _measure_all(brief, sizes, diameters, [_TTL], stages=3)
    title = f"Recovery after half the nodes change (m = {_SAMPLES}, T = {_TTL})"
    summary = []
    with plot(brief.plot, title, columns=2) as panels:
        panels[0].set_ylabel("steps until every node is right")
        for stage, method in enumerate(("by retraction", "by round stamp"), 1):
            _draw(panels[stage - 1], steps, stage, "nodes", "diameter", _graph_name)
            panels[stage - 1].set_title(method)
            for each in diameters:
                counts = _by_size(steps, stage, sizes, each)
                summary.append(f"{method}, {_graph_name(each)}: {counts}")
    return _findings(steps, ["clean_start", "retraction", "round_stamp"], summary)


def ttl(brief: Brief) -> Findings:
    sizes, ttls = (1000,) if brief.quick else (1000, 3000, 5000), (500, 1000, 2000, 5000, 10_000)
    steps = _measure_all(brief, sizes, [10], ttls, stages=2)
    with plot(brief.plot, f"Recovery by retraction against T (10 hops, m = {_SAMPLES})") as (axes,):
        _draw(axes, steps, 1, "ttl", "nodes", lambda size: f"{size:,} nodes")
        axes.set_ylabel("steps until every node is right")
    summary = [", ".join(f"{_mean(steps, 1, ttl=each):.1f} steps at T = {each}" for each in ttls)]
    return _findings(steps, ["clean_start", "retraction"], summary)


def dynamics(brief: Brief) -> Findings:
    """(a) One sum while half the nodes fail, and later half of the rest change their values."""
    samples = 32 if brief.quick else 1000
    mesh = OneSum(_NODES, _DIAMETER, samples, _SHORT_TTL, [brief.seed])
    batch, rows = mesh.batch, []
    for step in terminal.tracked(range(_END), _END, "steps"):
        if step == _REMOVAL:
            batch.crash(mesh.random_half())
        elif step == _CHANGE:
            batch.change(mesh.with_half_changed(highest=2))  # so that the sum visibly moves
        batch.step()
        estimates = [estimate_sum(vector) for vector in batch.slots.values[batch.alive][::10]]
        spread = np.quantile(estimates, [0, 0.5, 1]).tolist()
        rows.append([step + 1, mesh.values[batch.alive].sum(), *spread, batch.share_right()])
    steps, true_sum, lowest, median, highest, right = np.array(rows).T
    title = f"A sum on {_NODES:,} nodes, {_DIAMETER} hops across (m = {samples}, T = {_SHORT_TTL})"
    with plot(brief.plot, title) as (axes,):
        axes.fill_between(steps, lowest, highest, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(steps, median, label="raw estimate (median, range)")
        axes.plot(steps, true_sum, "k--", linewidth=1, label="true sum")
        for at in (_REMOVAL, _CHANGE):
            axes.axvline(at, color=ORANGE, linewidth=1)
            axes.annotate(_EVENTS[at], (at + 2, 1.05 * true_sum.max()))
        axes.set(xlabel="step", ylabel="sum", ylim=(0, 1.3 * true_sum.max()))
    summary = [
        f"after {event}, every node is right in {int((right[at:] == 1).argmax()) + 1} steps"
        if (right[at:] == 1).any()
        else f"after {event}, some nodes are never right"
        for at, event in _EVENTS.items()
    ]
    columns = ["step", "true_sum", "lowest", "median", "highest", "share_right"]
    return Findings(columns, rows, summary)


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
