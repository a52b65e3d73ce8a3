"""(b), (c), (d): steps until every node is right, against size, diameter and T."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, fields
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from launcher.console.parallel import each_outcome
from launcher.console.plotting import plot
from launcher.studies.base import Brief, Findings
from launcher.studies.one_sum import OneSum

_SAMPLES = 64
_TTL = 1000
_SIZES = (100, 1000, 10_000, 100_000)
_DIAMETERS = (1, 5, 10, 14, 20)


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
            summary += [
                f"{method}, {_graph_name(each)}: {_by_size(steps, stage, sizes, each)}"
                for each in diameters
            ]
    return _findings(steps, ["clean_start", "retraction", "round_stamp"], summary)


def ttl(brief: Brief) -> Findings:
    sizes, ttls = (1000,) if brief.quick else (1000, 3000, 5000), (500, 1000, 2000, 5000, 10_000)
    steps = _measure_all(brief, sizes, [10], ttls, stages=2)
    with plot(brief.plot, f"Recovery by retraction against T (10 hops, m = {_SAMPLES})") as (axes,):
        _draw(axes, steps, 1, "ttl", "nodes", lambda size: f"{size:,} nodes")
        axes.set_ylabel("steps until every node is right")
    summary = [", ".join(f"{_mean(steps, 1, ttl=each):.1f} steps at T = {each}" for each in ttls)]
    return _findings(steps, ["clean_start", "retraction"], summary)
