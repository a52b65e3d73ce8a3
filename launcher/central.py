"""Reading sources from the workstation, for the exact value and for commissioning."""

import asyncio
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from launcher.fleet.topology import MAX_TOPOLOGY_BYTES, Topology, build_topology, topology_data
from launcher.grid import DEFAULT_TOLERANCE
from node.config.node import NodeOptions
from node.errors import UserError
from node.schema.files import read_toml, validate
from node.sources.base.source import checked_read
from node.sources.base.values import Reading, refuse_if_short
from node.sources.registry import Measured, open_source
from protocol.metric import Contribution, Line
from protocol.settings import Settings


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
    return list(map(topology.mesh.settings().contribution, read_lines(topology)))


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
    name: str, mesh: dict[str, Any], tolerance: float = DEFAULT_TOLERANCE
) -> tuple[Topology, list[str]]:
    """Either kind of input as a topology, with `mesh` overriding its settings, and notes."""
    notes: list[str] = []
    if is_topology(name):
        data = read_toml(Path(name), MAX_TOPOLOGY_BYTES)
        if isinstance(data.setdefault("mesh", {}), dict):
            data["mesh"] |= mesh
    else:
        data, notes = case_as_topology(name, mesh, tolerance)
    return build_topology(data, Path(name)), notes


def case_as_topology(
    case: str, mesh: dict[str, Any], tolerance: float = DEFAULT_TOLERANCE
) -> tuple[dict[str, Any], list[str]]:
    """A topology's data, with gossip along the power lines, and what the user should know."""
    from launcher.grid.load import load_grid

    grid = load_grid(case, tolerance)
    lines = grid.lines_by_bus(grid.base_flows)
    named = {"name": Path(case).stem[:64]} | mesh
    return topology_data(grid.names, grid.graph(), lines, named, grid.far_ends()), grid.notes
