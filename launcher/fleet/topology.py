"""A topology file: a whole mesh, with its settings, nodes and links."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import tomli_w
from pydantic import Field

from launcher.fleet.graph import Graph, timing_for
from node.config.mesh import MeshConfig
from node.config.node import NEIGHBOURS, NodeOptions
from node.errors import UserError
from node.schema.fields import ListenAddress, Model, Name, PeerAddress
from node.schema.files import read_toml, validate
from node.system.text import MIB
from protocol.link.neighbours import MAX_CONFIGURED
from protocol.link.pairing import FarEnd
from protocol.metric import Line
from protocol.settings import TRAITS, Settings

_EACH_NODES_OWN = {"name", "address", "neighbours", "neighbors", "lines", "far_ends"}
MAX_TOPOLOGY_BYTES = 64 * MIB
MAX_NODES = 20_000
_SHOWN = 5


def with_defaults(data: dict[str, Any], path: Path) -> dict[str, Any]:
    """What is malformed is left for the models to refuse."""
    defaults, nodes = data.get("defaults"), data.get("node")
    if not (isinstance(defaults, dict) and isinstance(nodes, list)):
        return data
    if own := _EACH_NODES_OWN & defaults.keys():
        raise UserError(f"{path}: defaults.{min(own)}: no two nodes share that; move it to a node")
    without_source = {key: value for key, value in defaults.items() if key != "source"}
    return data | {
        "node": [
            laid_over(without_source if node.get("lines") else defaults, node)
            if isinstance(node, dict)
            else node
            for node in nodes
        ]
    }


def laid_over(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Tables are merged key by key, unless they are sources of different kinds."""
    found = {**under, **over}
    for key, value in over.items():
        lower = under.get(key)
        if isinstance(value, dict) and isinstance(lower, dict):
            kinds = {each["kind"] for each in (lower, value) if isinstance(each.get("kind"), str)}
            found[key] = value if len(kinds) > 1 else laid_over(lower, value)
    return found


class TopologyNode(NodeOptions):
    neighbours: list[Name] = Field(default_factory=list, validation_alias=NEIGHBOURS)
    address: PeerAddress | None = None
    listen: ListenAddress | None = None


class FromModel(Model):
    """[model]: what `topology` has noted of the grid file, and of how it was run."""

    in_use: bool = False  # the user has worked on it, so it is never written afresh
    by_station: bool = False
    station_of: dict[str, str] = Field(default_factory=dict)
    area: str | None = None
    lines: str | None = None  # the table of names, as a path from the topology's folder
    own_names: bool = False
    unrated: list[str] = Field(default_factory=list)
    passive: list[str] = Field(default_factory=list)  # STATION/BUS, with no load or generator
    sheets: list[str] = Field(default_factory=list)  # their checksums, as they were written


class _NodesOnly(Model):
    model: FromModel = Field(default_factory=FromModel)
    mesh: dict[str, Any] = Field(default_factory=dict)
    defaults: dict[str, Any] = Field(default_factory=dict)
    node: Annotated[list[TopologyNode], Field(min_length=1, max_length=MAX_NODES)]


class _MeshOnly(Model):
    mesh: MeshConfig


@dataclass(frozen=True)
class Topology:
    path: Path
    mesh: MeshConfig
    nodes: list[TopologyNode]
    graph: Graph
    model: FromModel = field(default_factory=FromModel)

    @property
    def names(self) -> list[str]:
        return [node.name for node in self.nodes]

    def warnings(self) -> Iterator[str]:
        parts, mesh, suited = self.graph.components(), self.mesh, timing_for(self.graph.diameter)
        if len(parts) > 1:
            first, second = (self.nodes[part[0]].name for part in parts[:2])
            yield (
                f"the topology is disconnected: it has {len(parts)} parts, and {second} cannot "
                f"reach {first}; each part will learn only its own R_CF"
            )
        problems = list(self.pair_problems())
        yield from problems[:_SHOWN]
        if len(problems) > _SHOWN:
            yield f"and {len(problems) - _SHOWN} more in far_ends; `gridfly check` lists them all"
        if not TRAITS[mesh.estimator].gossips:
            return
        hops = f"{self.graph.diameter} hops"
        if mesh.ttl < suited["ttl"] / 2:
            yield f"ttl = {mesh.ttl} is short for {hops}; use {suited['ttl']}"
        if mesh.settle < suited["settle"]:
            yield f"settle = {mesh.settle} is short for {hops}; use {suited['settle']}"
        if mesh.round < 2 * mesh.settle * mesh.tick:
            yield (
                f"a round of {mesh.round:g} s leaves little time to settle; "
                f"use {2 * mesh.settle * mesh.tick:g} s or more"
            )

    def pair_problems(self) -> Iterator[str]:
        by_name = {node.name: node for node in self.nodes}
        for node, neighbours in zip(self.nodes, self.graph.neighbours, strict=True):
            yield from mismatches(node, by_name)
            linked = {self.nodes[other].name for other in neighbours}
            for far in node.far_ends:
                place = f"{node.name}: far_ends[{far.id!r}]"
                if far.node not in by_name:
                    yield f"{place}: no node is named {far.node!r}; correct or remove it"
                elif far.node not in linked:
                    yield f"{place}: {far.node} is no neighbour, so the ends are never compared"

    def passive_buses(self, index: int) -> list[str]:
        """Of a station with several, those that have no load or plant: as it says, or the model."""
        node = self.nodes[index]
        if "passive_buses" in node.model_fields_set:
            return node.passive_buses
        buses = {bus for line in node.described.values() for bus in line.buses if bus}
        return sorted(bus for bus in buses if f"{node.name}/{bus}" in self._passive)

    @cached_property
    def _passive(self) -> set[str]:
        return set(self.model.passive)

    def node_config(self, index: int, addresses: Sequence[str], **files: str) -> dict[str, Any]:
        """One node's config, with every mesh setting spelt out so that no default can differ."""
        node = self.nodes[index]
        neighbours = self.graph.neighbours[index]
        if len(neighbours) > MAX_CONFIGURED:
            raise UserError(
                f"{self.path}: {node.name} has {len(neighbours)} neighbours; "
                f"the limit is {MAX_CONFIGURED}"
            )
        named = {addresses[x]: self.nodes[x].name for x in neighbours if self.nodes[x].disclose}
        return {
            "name": node.name,
            "listen": addresses[index],
            "neighbours": [addresses[other] for other in neighbours],
            # A topology without far ends may be meant for a release that refuses this key.
            **({"neighbour_names": named} if named and node.far_ends else {}),
            **files,
            **({"passive_buses": passive} if (passive := self.passive_buses(index)) else {}),
            **node.model_dump(
                mode="json",
                exclude_unset=True,
                exclude_none=True,
                exclude={"neighbours", "address", "listen"},
            ),
            "mesh": self.mesh.as_table(),
        }


def read_data(path: Path) -> dict[str, Any]:
    return read_toml(path, MAX_TOPOLOGY_BYTES)


def load_topology(path: Path, folder: Path | None = None) -> Topology:
    return build_topology(read_data(path), path, folder)


def build_topology(data: dict[str, Any], path: Path, folder: Path | None = None) -> Topology:
    refuse_if_too_large(data.get("node"), path)
    parsed = validate(_NodesOnly, with_defaults(data, path), path, folder)
    by_name = {node.name: node for node in parsed.node}
    # Unlike other mistakes in far_ends, this one gives a wrong R_CF that nothing would show.
    for problem in (each for node in parsed.node for each in wrong_buses(node, by_name)):
        raise UserError(f"{path}: {problem}")
    graph = Graph.from_links(len(parsed.node), _links(parsed.node, path))
    mesh = mesh_config(parsed.mesh, len(graph), graph.diameter, path)
    return Topology(path, mesh, parsed.node, graph, parsed.model)


def refuse_if_too_large(nodes: object, origin: object) -> None:
    if isinstance(nodes, list) and len(nodes) > MAX_NODES:
        raise UserError(
            f"{origin}: {len(nodes):,} nodes, but a mesh can have {MAX_NODES:,}; "
            "`topology --stations` makes one for each substation"
        )


def mesh_config(given: Mapping[str, Any], size: int, diameter: int, path: Path) -> MeshConfig:
    """A [mesh] table, with what it leaves out chosen to suit the graph."""
    timing = timing_for(diameter)
    round_s = max(Settings(size).round, 3 * timing["settle"])  # longer only beyond 98 hops
    mesh = {"expected_nodes": size, "round": round_s, **timing, **given}
    return validate(_MeshOnly, {"mesh": mesh}, path).mesh


def _links(nodes: Sequence[TopologyNode], path: Path) -> Iterator[tuple[int, int]]:
    folded: set[str] = set()
    for node in nodes:
        # Names become file names, and some file systems ignore case.
        if node.name.casefold() in folded:
            raise UserError(f"{path}: two nodes are named {node.name!r}; rename one")
        folded.add(node.name.casefold())
    index_of = {node.name: index for index, node in enumerate(nodes)}
    for index, node in enumerate(nodes):
        for name in node.neighbours:
            if name not in index_of or name == node.name:
                raise UserError(
                    f"{path}: node[{node.name!r}].neighbours: no other node is named {name!r}; "
                    "correct or remove it"
                )
            yield index, index_of[name]


def topology_data(
    names: Sequence[str],
    graph: Graph,
    lines: Sequence[Sequence[Line]],
    mesh: Mapping[str, Any],
    far_ends: Sequence[Sequence[FarEnd]] = (),
) -> dict[str, Any]:
    nodes: list[dict[str, Any]] = [
        {
            "name": name,
            "disclose": True,
            "share_flows": True,
            "neighbours": [names[other] for other in graph.neighbours[index] if other > index],
            "lines": [
                {
                    "id": line.id,
                    "flow_mw": round(line.flow_mw, 9),
                    "limit_mw": round(line.limit_mw, 9),
                    **{key: bus for key in ("bus", "to_bus") if (bus := getattr(line, key))},
                }
                for line in lines[index]
            ],
        }
        for index, name in enumerate(names)
    ]
    for node, own in zip(nodes, far_ends, strict=False):
        node["far_ends"] = list(map(far_end_data, own))
    return {"mesh": dict(mesh), "node": nodes}


def far_end_data(far_end: FarEnd) -> dict[str, Any]:
    return {key: value for key, value in asdict(far_end).items() if value and key != "bus"}


def format_topology(data: Mapping[str, Any]) -> str:
    # Left to itself, tomli-w would put short nodes inline and the file's form would vary.
    tables = [tomli_w.dumps({key: data[key] for key in data if key not in ("node", "model")})]
    for node in data["node"]:
        tables.append("[[node]]\n" + re.sub(r"(?m)^\[\[?", r"\g<0>node.", tomli_w.dumps(node)))
    if "model" in data:
        tables.append(tomli_w.dumps({"model": data["model"]}))
    return "\n".join(tables)


def mismatches(node: NodeOptions, others: Mapping[str, NodeOptions]) -> Iterator[str]:
    """Between one node and those of its far ends that are among `others`, by name."""
    yield from wrong_buses(node, others)
    for far in node.far_ends:
        if (other := others.get(far.node)) is None:
            continue
        place, id_there = f"{node.name}: far_ends[{far.id!r}]", far.their_id or far.id
        back = next((each for each in other.far_ends if each.id == id_there), None)
        if back is None:
            yield f"{place}: {other.name} has no far end for {id_there!r}; add it, or set their_id"
        elif (back.node, back.their_id or back.id) != (node.name, far.id):
            yield (
                f"{place}: {other.name} says that its {id_there!r} leads to "
                f"{back.their_id or back.id!r} of {back.node}"
            )
        buses = {b for x in other.described.values() for b in x.buses if b}
        if not far.their_bus and len(buses) > 1:
            yield f"{place}: {other.name} has several buses; add their_bus"
        ids = other.line_ids
        count = len(other.far_ends if ids is None else ids)
        if far.their_lines < count or (ids is not None and far.their_lines != count):
            has = f"at least {count}" if ids is None else count
            yield f"{place}: their_lines is {far.their_lines}, but {other.name} has {has} lines"


def wrong_buses(node: NodeOptions, others: Mapping[str, NodeOptions]) -> Iterator[str]:
    for far in node.far_ends:
        if far.their_bus and (other := others.get(far.node)):
            line = other.described.get(id_there := far.their_id or far.id)
            if not line or line.bus != far.their_bus:
                has = f"the bus {line.bus!r}" if line and line.bus else "no bus"
                yield (
                    f"{node.name}: far_ends[{far.id!r}]: their_bus is {far.their_bus!r}, but "
                    f"{other.name} gives {id_there!r} {has}; each of its lines or points needs one"
                )
