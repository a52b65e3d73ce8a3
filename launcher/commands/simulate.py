from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from launcher.central import case_or_topology, is_topology
from launcher.commands import options
from launcher.console import terminal
from launcher.fleet.graph import Graph
from launcher.fleet.topology import mesh_config
from launcher.sim import meshes
from launcher.sim.batch import AlongLinks, Contacts, Everyone
from launcher.sim.faults import STATION_KINDS, Fault
from launcher.sim.playback import Recovery, Service, play, recoveries, service
from launcher.sim.runners import BatchRunner, EngineRunner, Runner
from launcher.sim.scenario import load_scenario
from launcher.sim.stations import Stations
from node.errors import UserError
from protocol.metric import Contribution
from protocol.settings import Settings

_GENERATED = ("complete", "geometric")
_ENGINE_UP_TO = 500
_MAX_ENGINE_NODES = 10_000
_MAX_ENGINE_LINKS = 200_000
_BATCHED_SAMPLES = 64


@dataclass(frozen=True)
class _Subject:
    names: list[str]
    load: list[Contribution]
    diameter: int
    settings: Settings
    links: Graph | Contacts
    case: str | None = None
    stations: Stations | None = None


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
    help=f"[default: batched for sums above {_ENGINE_UP_TO} nodes]",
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
    if (nodes and target not in _GENERATED) or (diameter and target != "geometric"):
        raise UserError("--nodes is for complete and geometric, and --diameter for geometric only")
    if target in _GENERATED:
        if batched is None:
            batched = _is_batched(nodes or 100, settings.get("estimator", "sums"))
        subject = _generated(target, nodes or 100, diameter or 10, batched, settings, seed)
    else:
        subject = _loaded(target, settings)
        if batched is None:
            batched = _is_batched(len(subject.names), subject.settings.estimator)
    faults = [Fault(0, "loss", level=loss)] if loss else []
    faults += load_scenario(scenario, subject.names, seed) if scenario else []
    runner = _runner(subject, faults, batched, seed)
    limit = (
        ticks or int(max((each.over_at for each in faults), default=0)) + 3 * subject.settings.ttl
    )
    ends_early = not (ticks or any(each.goes_on for each in faults))
    course = play(runner, faults, limit, ends_early)
    timeline = list(terminal.tracked(course, None if ends_early else limit, "ticks"))
    events, served = recoveries(faults, timeline), service(timeline)
    facts = {
        "nodes": len(subject.names),
        "diameter": subject.diameter,
        "method": "batched" if batched else "engine",
        "samples": subject.settings.samples,
        "ttl": subject.settings.ttl,
        "seed": seed,
    }
    title = f"{Path(target).name}: " + ", ".join(f"{key} {value}" for key, value in facts.items())
    if plot:
        from launcher.sim.timeline_plot import plot_timeline

        plot_timeline(plot, title, timeline, events)
    if as_json:
        terminal.print_json(
            {
                **facts,
                "events": list(map(asdict, events)),
                "service": served and asdict(served),
                "timeline": [{"tick": n, **asdict(each)} for n, each in enumerate(timeline, 1)],
            }
        )
    else:
        _print(title, events, served)


def _is_batched(size: int, estimator: str) -> bool:
    return size > _ENGINE_UP_TO and estimator == "sums"


def _loaded(target: str, settings: dict[str, Any]) -> _Subject:
    topology, notes = case_or_topology(target, settings)
    terminal.notes(notes)
    for warning in topology.warnings():
        terminal.warn(warning)
    stations = meshes.stations_in(topology)
    load = list(map(topology.mesh.settings().contribution, stations.lines))
    return _Subject(
        topology.names,
        load,
        topology.graph.diameter,
        topology.mesh.settings(),
        topology.graph,
        None if is_topology(target) else target,
        stations,
    )


def _generated(
    kind: str, size: int, diameter: int, batched: bool, settings: dict[str, Any], seed: int
) -> _Subject:
    rng = np.random.default_rng(seed)
    diameter = 1 if kind == "complete" else diameter
    defaults = {"samples": _BATCHED_SAMPLES} if batched else {}
    mesh = mesh_config(defaults | settings, size, diameter, Path("--set"))
    # A geometric graph has about 3 (N / D)^2 links.
    if not batched and min(size**2 / 2, 3 * (size / diameter) ** 2) > _MAX_ENGINE_LINKS:
        raise UserError("this graph has too many links for separate engines; use --batched")
    links: Graph | Contacts
    if kind == "complete":
        links = Everyone(size) if batched else meshes.complete(size)
    else:
        from launcher.sim.geometric import geometric

        placed = geometric(size, diameter, rng)
        links = placed if batched else placed.graph()
    load = [meshes.random_contribution(rng) for _ in range(size)]
    return _Subject([f"n{i}" for i in range(1, size + 1)], load, diameter, mesh.settings(), links)


def _runner(subject: _Subject, faults: list[Fault], batched: bool, seed: int) -> Runner:
    links = subject.links
    if not batched and isinstance(links, Graph):
        if subject.case is None and any(fault.kind == "cascade" for fault in faults):
            raise UserError("a cascade needs power lines to trip; simulate a case, such as ieee118")
        if len(links) > _MAX_ENGINE_NODES:
            raise UserError(f"separate engines go up to {_MAX_ENGINE_NODES} nodes; use --batched")
        stations, needs_lines = (
            subject.stations,
            [x.kind for x in faults if x.kind in STATION_KINDS],
        )
        if needs_lines and not stations:
            raise UserError(f"{needs_lines[0]} needs power lines; simulate a case or a topology")
        has_twins = any(fault.kind == "twin" for fault in faults)
        if has_twins and not stations and subject.settings.estimator != "tally":
            raise UserError("a twin needs named stations; simulate a case or a topology")
        if stations and not (needs_lines or has_twins or any(stations.far_ends)):
            stations = None
        return EngineRunner(links, subject.load, subject.settings, seed, subject.case, stations)
    BatchRunner.check(faults)
    contacts = AlongLinks(links) if isinstance(links, Graph) else links
    return BatchRunner(contacts, subject.load, subject.settings, seed)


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
