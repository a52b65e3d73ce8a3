"""Reading sources from the workstation, for the exact value and for commissioning."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from launcher.fleet.topology import FromModel, Topology, build_topology, read_data, topology_data
from launcher.grid import DEFAULT_TOLERANCE
from node.config.node import NodeOptions
from node.errors import UserError
from node.schema.files import validate
from node.sources.base.source import checked_read
from node.sources.base.values import Reading, refuse_if_short
from node.sources.registry import Measured, open_source
from protocol.link.pairing import limits_part, lower_limit
from protocol.metric import Contribution, Line
from protocol.settings import Settings

if TYPE_CHECKING:  # an extra
    from launcher.grid.case import Mask
    from launcher.grid.flow import Grid


async def read_once(measured: Measured, settings: Settings) -> Reading:
    source = open_source(measured)
    try:
        reading = await checked_read(source, 0, measured.policy, settings)
        if isinstance(measured, NodeOptions):
            refuse_if_short(reading, [each.id for each in measured.far_ends])
        return reading
    finally:
        await source.close()


def file_source(
    path: Path, encoding: str | None, decimal: str | None, good_quality: Sequence[str] = ()
) -> Measured:
    file: dict[str, Any] = {"kind": "file", "path": path, "encoding": encoding, "decimal": decimal}
    file["good_quality"] = list(good_quality) or None
    return validate(Measured, {"source": file}, path, folder=Path())


def read_contributions(topology: Topology) -> list[Contribution]:
    lines = with_lower_limits(topology, read_lines(topology))
    return list(map(topology.mesh.settings().contribution, lines))


def with_lower_limits(topology: Topology, lines: Sequence[Sequence[Line]]) -> list[list[Line]]:
    """As paired stations count a line whose ends have other limits."""
    found = {name: {x.id: x for x in own} for name, own in zip(topology.names, lines, strict=True)}
    for node in topology.nodes:
        for end in node.pairings():
            own, far = found[node.name].get(end.id), found.get(end.node, {}).get(end.id_there)
            if own and far and not limits_part(own, far) and (lower := lower_limit(own, far)):
                found[node.name][end.id] = replace(own, limit_mw=lower)
    return [list(each.values()) for each in found.values()]


def read_lines(topology: Topology) -> list[tuple[Line, ...]]:
    settings = topology.mesh.settings()

    async def read_all() -> list[tuple[Line, ...]]:
        found = []
        for node in topology.nodes:
            try:
                reading = await read_once(node, settings)
            except UserError as error:
                raise UserError(f"{topology.path}: node {node.name!r}: {error}") from None
            found.append(reading.lines)
        return found

    return asyncio.run(read_all())


def is_topology(name: str) -> bool:
    return name.lower().endswith(".toml")


def case_or_topology(
    name: str, mesh: dict[str, Any], tolerance: float = DEFAULT_TOLERANCE, lines: Path | None = None
) -> tuple[Topology, list[str]]:
    """Either kind of input as a topology, with `mesh` overriding its settings, and notes."""
    notes: list[str] = []
    if is_topology(name) and lines:
        raise UserError(f"{name}: a topology has its own names and limits; --lines is for a case")
    if is_topology(name):
        data = read_data(Path(name))
        if isinstance(data.setdefault("mesh", {}), dict):
            data["mesh"] |= mesh
    else:
        data, notes = case_as_topology(name, mesh, tolerance, lines)
    return build_topology(data, Path(name)), notes


def case_as_topology(
    case: str, mesh: dict[str, Any], tolerance: float = DEFAULT_TOLERANCE, lines: Path | None = None
) -> tuple[dict[str, Any], list[str]]:
    """A topology's data, with gossip along the power lines, and what the user should know."""
    from launcher.grid.load import load_grid

    grid = load_grid(case, tolerance, lines)
    data = modelled_site(grid, case, mesh, None)
    del data["model"]
    return data, grid.notes


def modelled_site(
    grid: "Grid",
    case: str,
    mesh: dict[str, Any],
    station_of: Mapping[str, str] | None,
    area: "Mask | None" = None,
) -> dict[str, Any]:
    """A topology's data, to be commissioned. With `station_of`, even if empty, by substation."""
    from launcher.grid.stations import gateways_of, passive_buses, station_of_each_bus

    stations = grid.names if station_of is None else station_of_each_bus(grid, station_of)
    names, graph, lines, far_ends = gateways_of(grid, stations, area)
    data = topology_data(names, graph, lines, {"name": Path(case).stem[:64]} | mesh, far_ends)
    own = set(names)
    facts = FromModel(
        by_station=station_of is not None,
        station_of=dict(station_of or {}),
        unrated=[name for name, mark in zip(grid.line_ids, grid.unrated, strict=True) if mark],
        passive=[x for x in passive_buses(grid, stations) if x.partition("/")[0] in own],
    )
    return data | {"model": facts.model_dump(exclude_defaults=True)}
