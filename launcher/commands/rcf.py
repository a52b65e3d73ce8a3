from pathlib import Path
from typing import Any

import click

from launcher.central import case_or_topology, read_contributions
from launcher.commands import options
from launcher.console import terminal
from protocol.metric import max_loading, r_cf, stress, total_mw


@click.command("rcf")
@click.argument("name", metavar="CASE_OR_TOPOLOGY")
@options.as_json
@click.option(
    "--top", type=click.IntRange(0), default=10, show_default=True, help="Nodes in the table."
)
@options.mesh_settings
@options.tolerance
@options.min_flow_fraction
@options.lines
def command(
    name: str,
    as_json: bool,
    top: int,
    settings: dict[str, Any],
    tolerance: float,
    min_flow_fraction: float | None = None,
    lines: Path | None = None,
) -> None:
    """Compute the exact R_CF and stress of a built-in case, a grid file or a topology (.toml)."""
    if min_flow_fraction is not None:
        settings = settings | {"min_flow_fraction": min_flow_fraction}
    topology, notes = case_or_topology(name, settings, tolerance, lines)
    contributions = read_contributions(topology)
    exact, total = r_cf(contributions), total_mw(contributions)
    ranked = sorted(zip(topology.names, contributions, strict=True), key=lambda pair: -pair[1].p_mw)
    nodes: list[dict[str, Any]] = [
        {"name": node, "p_mw": own.p_mw, "r_n": own.r_n, "significance": own.p_mw / (total or 1)}
        for node, own in ranked
    ]
    strain = {"stress": stress(contributions), "max_loading": max_loading(contributions)}
    terminal.notes(notes)
    if as_json:
        terminal.print_json({"r_cf": exact, "total_mw": total, **strain, "nodes": nodes})
        return
    value = "undefined, as no power flows" if exact is None else f"{exact:.6f}"
    terminal.say(f"R_CF {value}  ({total:.3f} MW of line flows, {len(nodes)} nodes)", "bold")
    if strain["stress"] is not None:
        terminal.say(f"stress {strain['stress']:.6f}, highest loading {strain['max_loading']:.1%}")
    rows = [
        [each["name"], f"{each['significance']:.2%}", f"{each['p_mw']:.3f}", f"{each['r_n']:.6f}"]
        for each in nodes[:top]
    ]
    if rows:
        terminal.out.print(terminal.table(["node", "significance", "P MW", "R_n"], rows))
