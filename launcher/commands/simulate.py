from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from launcher.commands import options
from launcher.console import terminal
from launcher.sim.runners import TickState
from launcher.sim.simulation import ENGINE_UP_TO, Recovery, Service, simulation_of


@click.command("simulate")
@click.argument("target", metavar="CASE_OR_TOPOLOGY|complete|geometric")
@click.option(
    "--nodes", type=click.IntRange(2, 100_000), help="Of a generated graph.  [default: 100]"
)
@click.option("--diameter", type=click.IntRange(2), help="Of a geometric graph.  [default: 10]")
@click.option("--scenario", type=options.PATH, help="A TOML file of faults.")
@click.option("--loss", type=options.Finite(0, 1), default=0.0, help="The share of datagrams lost.")
@click.option("--ticks", type=click.IntRange(1), help="[default: until the mesh has recovered]")
@click.option(
    "--batched/--engine",
    default=None,
    help=f"[default: batched for sums above {ENGINE_UP_TO} nodes]",
)
@options.mesh_settings
@options.seed
@options.as_json
@options.plot
def command(
    target: str,
    nodes: int | None,
    diameter: int | None,
    scenario: Path | None,
    loss: float,
    ticks: int | None,
    batched: bool | None,
    settings: dict[str, Any],
    seed: int,
    as_json: bool,
    plot: Path | None,
) -> None:
    """Run a mesh on a virtual clock, and show how it recovers from each fault."""
    subject = simulation_of(target, settings, seed, nodes, diameter, batched)
    terminal.notes(subject.notes)
    terminal.warnings(subject.warnings)
    subject.run(scenario, loss, ticks, partial(terminal.tracked, description="ticks"))
    timeline, events, served = subject.timeline, subject.events, subject.service
    facts = {
        "nodes": len(subject.names),
        "diameter": subject.diameter,
        "method": "batched" if subject.batched else "engine",
        "samples": subject.settings.samples,
        "ttl": subject.settings.ttl,
        "seed": seed,
    }
    title = f"{Path(target).name}: " + ", ".join(f"{key} {value}" for key, value in facts.items())
    if plot:
        plot_timeline(plot, title, timeline, events)
    if as_json:
        states = [{"tick": n, **asdict(each)} for n, each in enumerate(timeline, 1)]
        outcome = {"events": list(map(asdict, events)), "service": served and asdict(served)}
        terminal.print_json({**facts, **outcome, "timeline": states})
    else:
        _print(title, events, served)


def _print(title: str, events: list[Recovery], served: Service | None) -> None:
    number = terminal.number
    rows = [
        [
            each.event,
            str(each.at),
            number(each.ticks_to_right, "d"),
            number(each.ticks_to_settled, "d"),
            number(each.r_cf, ".6f"),
            number(each.exact, ".6f"),
            number(each.r_cf / each.exact - 1 if each.r_cf and each.exact else None, "+z.2%"),
        ]
        for each in events
    ]
    terminal.say(title, "bold")
    headers = "event", "tick", "right in", "settled in", "R_CF", "exact", "error"
    terminal.out.print(terminal.table(headers, rows))
    if served:
        terminal.say(
            f"oldest result shown: {served.oldest_result:.0f} ticks; oldest readings: at most "
            f"{served.oldest_reading:.0f} ticks; healthy: {served.healthy:.0%} of the time"
        )


def plot_timeline(
    path: Path, title: str, timeline: Sequence[TickState], events: Sequence[Recovery]
) -> None:
    from launcher.console.plotting import BLUE, GREEN, ORANGE, RED, plot

    def series(name: str) -> np.typing.NDArray[np.float64]:
        return np.array([getattr(moment, name) for moment in timeline], float)

    ticks = np.arange(1, len(timeline) + 1)
    lowest, median, highest = np.array([each.raw or (np.nan,) * 3 for each in timeline]).T
    publishes = timeline[0].settled is not None
    with plot(path, title, rows=2 + publishes) as axes:
        values, shares = axes[0], axes[-1]
        values.fill_between(ticks, lowest, highest, color=BLUE, alpha=0.08, linewidth=0)
        values.plot(ticks, median, alpha=0.5, linewidth=0.8, label="raw estimate (median, range)")
        shares.plot(ticks, 100 * series("agreeing"), color=BLUE, label="agreeing")
        if publishes:
            published, healthy = series("published"), series("healthy")
            values.plot(ticks, published, color=GREEN, linewidth=2.5, label="published")
            if np.isfinite(doubted := np.where(healthy < 0.5, published, np.nan)).any():
                values.plot(ticks, doubted, color=RED, linewidth=4, label="not healthy")
            axes[1].plot(ticks, series("reading_age"), color=BLUE, label="readings, at most")
            axes[1].plot(ticks, series("result_age"), color=GREEN, label="result")
            axes[1].set(ylabel="oldest shown, in ticks", ylim=(0, None))
            shares.plot(ticks, 100 * series("settled"), color=GREEN, label="settled")
            shares.plot(ticks, 100 * healthy, ":", color=RED, label="healthy")
        values.plot(ticks, series("exact"), "k--", linewidth=1, label="truth, over running nodes")
        values.set(ylabel="R_CF", ylim=_span(np.append(series("exact"), series("published"))))
        shares.set(xlabel="tick", ylabel="% of running nodes", ylim=(-3, 103))
        for event in events[1:]:
            for each in axes:
                each.axvline(event.at, color=ORANGE, linewidth=1)
            place = (event.at, 103)
            shares.annotate(event.event, place, (3, 3), textcoords="offset points", size=8)


def _span(values: np.typing.NDArray[np.float64]) -> tuple[float, float]:
    """Around what is true or published. The raw estimate can be off by orders of magnitude."""
    known = values[np.isfinite(values)]
    if not known.any():
        return 0, 1
    margin = max(0.25 * np.ptp(known), 0.1 * known.max())
    return max(known.min() - margin, 0), known.max() + margin
