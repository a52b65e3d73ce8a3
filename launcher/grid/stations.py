"""A grid's buses as substations, each with the lines that its one gateway reads."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pypower.idx_brch import F_BUS, T_BUS, TAP
from pypower.idx_bus import BUS_I, GS, PD
from pypower.idx_gen import GEN_BUS

from launcher.fleet.graph import Graph
from launcher.grid.case import Mask
from launcher.grid.flow import Grid
from protocol.link.pairing import FarEnd
from protocol.metric import Line


class Gateways(NamedTuple):
    names: list[str]
    graph: Graph
    lines: list[list[Line]]
    far_ends: list[list[FarEnd]]


def station_of_each_bus(grid: Grid, chosen: Mapping[str, str]) -> list[str]:
    """The model's own, but for the buses in `chosen`. A bus follows the rest of its station."""
    own = list(grid.case.station_names) or _joined_by_transformers(grid)
    moved_to = defaultdict(set)
    for bus, station in zip(grid.names, own, strict=True):
        if bus in chosen:
            moved_to[station].add(chosen[bus])
    whole = {station: min(names) for station, names in moved_to.items() if len(names) == 1}
    by_bus = zip(grid.names, own, strict=True)
    return [chosen.get(bus) or whole.get(station, station) for bus, station in by_bus]


def gateways_of(grid: Grid, stations: Sequence[str], area: Mask | None = None) -> Gateways:
    """`stations` and `area` are by bus. A line within a station is read once, at its first bus."""
    index = {name: i for i, name in enumerate(dict.fromkeys(stations))}
    buses, links = grid.buses_within(stations), []
    lines: list[list[Line]] = [[] for _ in index]
    columns = grid.ends.tolist(), grid.base_flows.tolist(), grid.limits.tolist()
    for line_id, (a, b), flow, limit in zip(grid.line_ids, *columns, strict=True):
        here, there = index[stations[a]], index[stations[b]]
        if here != there:
            lines[here].append(Line(line_id, flow, limit, buses[a]))
            lines[there].append(Line(line_id, -flow, limit, buses[b]))
            links.append((here, there))
        elif a != b:
            lines[here].append(Line(line_id, flow, limit, buses[a], buses[b]))
    own = {station for bus, station in enumerate(stations) if area is None or area[bus]}
    kept = {at: i for i, at in enumerate(at for name, at in index.items() if name in own)}
    links = [(kept[a], kept[b]) for a, b in links if a in kept and b in kept]
    far_ends = [[x for x in each if x.node in own] for each in grid.far_ends(stations)]
    return Gateways(
        [name for name in index if name in own], Graph.from_links(len(kept), links),
        [lines[at] for at in kept], [far_ends[at] for at in kept],
    )  # fmt: skip


def passive_buses(grid: Grid, stations: Sequence[str]) -> list[str]:
    """STATION/BUS where the lines' flows must add up to nothing. A sole bus has no name."""
    case, buses = grid.case, grid.buses_within(stations)
    injects = np.isin(case.bus[:, BUS_I], case.gen[:, GEN_BUS]) | case.bus[:, [PD, GS]].any(axis=1)
    return [f"{stations[bus]}/{buses[bus]}" for bus in (~injects).nonzero()[0].tolist()]


def _joined_by_transformers(grid: Grid) -> list[str]:
    """MATPOWER has no substations. Each is named for its bus of the highest voltage."""
    bus, branch, kv = grid.case.bus, grid.case.branch, grid.kv
    row_of = {number: row for row, number in enumerate(bus[:, BUS_I].tolist())}
    no_tap = 1 if branch[:, TAP].all() else 0  # some programs give every line a ratio of 1
    links = []
    for first, second, tap in branch[:, [F_BUS, T_BUS, TAP]].tolist():
        a, b = row_of[first], row_of[second]
        if tap != no_tap or (kv[a] and kv[b] and kv[a] != kv[b]):
            links.append((a, b))
    stations = list(grid.names)
    for members in Graph.from_links(len(bus), links).components():
        for member in members:
            stations[member] = grid.names[max(sorted(members), key=kv.__getitem__)]
    return stations
