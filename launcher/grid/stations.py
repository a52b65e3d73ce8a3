"""A grid's buses as substations, each with the lines that its one gateway reads."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pypower.idx_brch import F_BUS, T_BUS, TAP
from pypower.idx_bus import BASE_KV, BUS_I, GS, PD
from pypower.idx_gen import GEN_BUS

from launcher.fleet.graph import Graph
from launcher.grid.flow import Grid
from protocol.metric import Line
from protocol.pairing import MAX_SHARED_LINES, FarEnd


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
    return [
        chosen.get(bus) or whole.get(station, station)
        for bus, station in zip(grid.names, own, strict=True)
    ]


def gateways_of(grid: Grid, stations: Sequence[str]) -> Gateways:
    """`stations` is by bus. A line within a station is read once, at its first bus."""
    index = {name: i for i, name in enumerate(dict.fromkeys(stations))}
    sizes = Counter(stations)
    buses = [bus * (sizes[station] > 1) for bus, station in zip(grid.names, stations, strict=True)]
    lines: list[list[Line]] = [[] for _ in index]
    outer = []
    for line_id, (a, b), flow, limit in zip(
        grid.line_ids,
        grid.ends.tolist(),
        grid.base_flows.tolist(),
        grid.limits.tolist(),
        strict=True,
    ):
        here, there = index[stations[a]], index[stations[b]]
        if here != there:
            lines[here].append(Line(line_id, flow, limit, buses[a]))
            lines[there].append(Line(line_id, -flow, limit, buses[b]))
            outer.append((line_id, a, b))
        elif a != b:
            lines[here].append(Line(line_id, flow, limit, buses[a], buses[b]))
    far_ends: list[list[FarEnd]] = [[] for _ in index]
    shared: Counter[frozenset[str]] = Counter()
    for line_id, a, b in outer:
        shared[pair := frozenset((stations[a], stations[b]))] += 1
        for near, far in ((a, b), (b, a)) if shared[pair] <= MAX_SHARED_LINES else ():
            count = len(lines[index[stations[far]]])
            far_ends[index[stations[near]]].append(
                FarEnd(line_id, stations[far], count, None, buses[far], buses[near])
            )
    links = ((index[stations[a]], index[stations[b]]) for _, a, b in outer)
    return Gateways(list(index), Graph.from_links(len(index), links), lines, far_ends)


def passive_buses(grid: Grid, stations: Sequence[str]) -> list[str]:
    """STATION/BUS where the lines' flows must add up to nothing. A sole bus has no name."""
    case, sizes = grid.case, Counter(stations)
    injects = np.isin(case.bus[:, BUS_I], case.gen[:, GEN_BUS]) | case.bus[:, [PD, GS]].any(axis=1)
    return [
        f"{station}/{bus * (sizes[station] > 1)}"
        for bus, station, active in zip(grid.names, stations, injects, strict=True)
        if not active
    ]


def _joined_by_transformers(grid: Grid) -> list[str]:
    """MATPOWER has no substations. Each is named for its bus of the highest voltage."""
    bus, branch = grid.case.bus, grid.case.branch
    kv = np.nan_to_num(bus[:, BASE_KV]) if bus.shape[1] > BASE_KV else np.zeros(len(bus))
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
