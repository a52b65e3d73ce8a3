from pathlib import Path
from typing import Any

import click

from launcher.central import case_as_topology
from launcher.commands import options
from launcher.console import terminal
from launcher.fleet.bracing import braced, report_cuts
from launcher.fleet.generated import refuse_to_overwrite
from launcher.fleet.topology import build_topology, format_topology
from node.system.text import write_atomically

_HEADER = "# Written by `gridfly topology`. Nodes gossip along the power lines.\n\n"


@click.command("topology")
@click.argument("case")
@click.option("-o", "--output", type=options.PATH, required=True, help="The file to write.")
@options.mesh_settings
@options.tolerance
@options.add_links
def command(
    case: str, output: Path, settings: dict[str, Any], tolerance: float, add_links: bool = False
) -> None:
    """Write a topology for CASE: a built-in one (ieee14, ieee118, ...) or a grid file."""
    refuse_to_overwrite(output, _HEADER)
    data, notes = case_as_topology(case, settings, tolerance)
    given = build_topology(data, output)
    topology = braced(given) if add_links else given
    names = topology.names
    for index, others in enumerate(topology.graph.neighbours):
        data["node"][index]["neighbours"] = [names[other] for other in others if other > index]
    # Left out, so that it follows the file when nodes are added or removed.
    derived = {"expected_nodes"} - set(settings)
    data["mesh"] = topology.mesh.as_table(exclude=derived)
    write_atomically(output, _HEADER + format_topology(data))
    terminal.notes(notes)
    report_cuts(given, add_links)
    for warning in topology.warnings():
        terminal.warn(warning)
    terminal.say(
        f"wrote {output}: {len(topology.nodes)} nodes, {len(topology.graph.links())} links, "
        f"{topology.graph.diameter} hops across"
    )
