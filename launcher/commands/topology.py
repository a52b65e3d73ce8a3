import contextlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from launcher.central import modelled_site
from launcher.commands import options
from launcher.console import terminal
from launcher.fleet import updating
from launcher.fleet.cuts import braced, report_cuts
from launcher.fleet.generated import is_edited, keep_copy, refuse_to_overwrite, sealed
from launcher.fleet.topology import FromModel, Topology, build_topology, format_topology, read_data
from launcher.sheets.prefill import POINTS, STATIONS, sheet_path
from launcher.sheets.reading import read_stations_of
from launcher.sheets.writing import Sheets
from node.errors import UserError
from node.system.text import write_atomically

if TYPE_CHECKING:  # an extra
    from launcher.grid.flow import Grid

_HEADER = "# Written by `gridfly topology`. Nodes gossip along the power lines.\n\n"


@click.command("topology")
@click.argument("case")
@click.option("-o", "--output", type=options.PATH, required=True, help="The file to write.")
@click.option("--stations", is_flag=True, help="One node for each substation, not for each bus.")
@click.option(
    "--buses", type=options.PATH, metavar="SHEET",
    help="Take substations from a sheet with the columns bus and station.",
)  # fmt: skip
@click.option(
    "--decimal", type=click.Choice([".", ","]), help="The decimal mark of your spreadsheet."
)
@options.mesh_settings
@options.tolerance
@options.add_links
@options.area
@options.lines
@options.own_names
def command(
    case: str,
    output: Path,
    settings: dict[str, Any],
    tolerance: float,
    add_links: bool = False,
    stations: bool = False,
    buses: Path | None = None,
    decimal: str | None = None,
    area: str | None = None,
    lines: Path | None = None,
    own_names: bool = False,
) -> None:
    """Write a topology for CASE, and sheets of its stations and points to fill in.

    CASE is a built-in one (ieee14, ieee118, ...) or a grid file. When the model has changed, run
    this again: what you wrote is kept.
    """
    from launcher.grid.naming import buses_in

    written = _written(output)
    before = build_topology(written, output) if written else None
    sheets = Sheets(output, before)
    is_worked_on = is_edited(output) or sheets.are_filled_in
    in_use = before if before and (before.model.in_use or is_worked_on) else None
    earlier = in_use.model if in_use else FromModel()
    area, own_names = area or earlier.area, earlier.own_names if in_use else own_names
    lines = lines or (output.parent / earlier.lines if earlier.lines else None)
    grid = _named_as(in_use, case, tolerance, lines, own_names)
    chosen = (updating.chosen_settings(written, in_use) if in_use else {}) | settings
    station_of = read_stations_of(buses, grid.names) if buses else earlier.station_of
    by_station = stations or bool(buses) or earlier.by_station
    own = buses_in(grid, area) if area else None
    data = modelled_site(grid, case, chosen, station_of if by_station else None, own)
    table = lines and os.path.relpath(lines, output.parent)
    noted = {"area": area, "lines": table, "own_names": own_names}
    data["model"] |= {key: value for key, value in noted.items() if value}
    modelled = build_topology(data, output)
    data = updating.updated(written, in_use, data) if in_use else data
    given = build_topology(data, output) if in_use else modelled
    topology = braced(given) if add_links else given
    rewrites = sheets.rewrites(topology, grid.lines_out, decimal)
    data["model"] |= {"in_use": True} if in_use else {}
    data["model"]["sheets"] = [each for rewrite in rewrites for each in rewrite.checksums]
    text = _HEADER + format_topology(_spelt_out(data, topology, chosen))

    notes = [f"{output} is kept as {keep_copy(output)}"] if is_edited(output) else []
    # Sheets first: if we are stopped in between, the next run finds the same changes.
    notes += [note for rewrite in rewrites for note in rewrite.carry_out()]
    write_atomically(output, sealed(text))

    terminal.notes([*grid.notes, *notes])
    warnings = [clash for rewrite in rewrites for clash in rewrite.clashes]
    if in_use:
        warnings += updating.stale_sources(in_use, modelled)
    if grid.lines_out:
        warnings.append(
            f"out of service in the model: {terminal.listed(grid.lines_out)}; any that may carry "
            "power again needs its rows of points"
        )
    report_cuts(given, add_links)
    terminal.warnings([*warnings, *topology.warnings()])
    for change in updating.changes(before, modelled) if before else ():
        terminal.say(change)
    terminal.say(
        f"wrote {output}: {len(topology.nodes)} nodes, {len(topology.graph.links())} links, "
        f"{topology.graph.diameter} hops across"
    )
    if not in_use:
        names = (sheet_path(output, kind) for kind in (STATIONS, POINTS))
        terminal.say("to deploy it, fill in {} and {}".format(*names))


def _named_as(
    in_use: Topology | None, case: str, tolerance: float, lines: Path | None, own_names: bool
) -> "Grid":
    from launcher.grid.flow import Grid
    from launcher.grid.load import load_grid
    from launcher.grid.naming import keeping_names

    grid = load_grid(case, tolerance, lines, own_names)
    if not (in_use and lines):
        return grid
    known = {line for node in in_use.nodes for line in node.described}
    known |= {each.id for node in in_use.nodes for each in node.far_ends}
    return Grid(keeping_names(grid.case, known), tolerance)


def _written(output: Path) -> dict[str, Any]:
    """Empty if there is no topology of ours yet. An editor may have dropped the header."""
    with contextlib.suppress(UserError):
        if "model" in (data := read_data(output)):
            return data
    refuse_to_overwrite(output, _HEADER)
    return read_data(output) if output.exists() else {}


def _spelt_out(data: dict[str, Any], topology: Topology, chosen: dict[str, Any]) -> dict[str, Any]:
    names = topology.names
    for index, others in enumerate(topology.graph.neighbours):
        data["node"][index]["neighbours"] = [names[other] for other in others if other > index]
    # Left out, so that it follows the file when nodes are added or removed.
    derived = {"expected_nodes"} - set(chosen)
    return data | {"mesh": topology.mesh.as_table(exclude=derived)}
