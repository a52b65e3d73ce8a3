from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import click

from launcher.commands import options
from launcher.console import terminal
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
        from launcher.sim.timeline_plot import plot_timeline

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
