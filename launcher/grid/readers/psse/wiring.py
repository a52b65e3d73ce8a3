"""Which bus each piece of equipment is on, once the switches are taken into account."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple, TypeVar

from launcher.fleet.graph import Graph
from launcher.grid.readers.model import Bus, NetworkModel
from launcher.grid.readers.psse.records import Record, Tables

_ISOLATED = 4
_Item = TypeVar("_Item", bound=Hashable)


class _Node(NamedTuple):
    bus: int
    station: int = 0
    number: int = 0  # 0 for the bus itself, with the equipment that names no node


class Terminal(NamedTuple):
    key: str  # of the model's bus
    voltage: complex  # in the file's own solution


class TopologyProcessor:
    """Adds the buses to the model."""

    def __init__(self, tables: Tables, model: NetworkModel) -> None:
        self.buses: dict[int, Record] = {}
        for record in tables["bus"]:
            if self.buses.setdefault(record.bus("ibus"), record) is not record:
                raise record.refusal(f"bus {record.bus('ibus')} is listed twice")
        self._nodes = {_Node(number): record for number, record in self.buses.items()}
        self._numbered: dict[tuple[int, int], _Node] = {}
        for record in tables["subnode"]:
            node = _Node(self.known(record, "ibus"), record.whole("isub"), record.whole("inode"))
            self._nodes[node], self._numbered[node.station, node.number] = record, node
        self._terminals = {self._equipment(x): self._node(x, "inode") for x in tables["subterm"]}
        live = dict.fromkeys(
            node
            for node, record in self._nodes.items()
            if self.buses[node.bus].code("ide", 1, range(1, 5)) != _ISOLATED and record.in_service()
        )
        links = [
            (self._node(record, "inode"), self._node(record, "jnode"))
            for record in tables["subswd"]
            if record.is_closed()
        ]
        sections = _groups(live, links)
        links += self._main_sections(sections)
        couplers = [
            (self._node_of(record, "ibus", "B", "ckt"), self._node_of(record, "jbus", "B", "ckt"))
            for record in tables["sysswd"]
            if record.whole("stat", 1)
        ]
        if closed := sum(a in live and b in live for a, b in couplers):
            model.notes.append(f"{closed} closed switching device(s) join two buses into one node")
        self._first = _groups(live, links + couplers)
        used = Counter(self._first.get(node) for node in self._terminals.values())
        # One terminal alone is equipment behind an open breaker, not a busbar.
        self._keys = {
            first: f"{first.bus}.{first.number}"
            for first in self._first.values()
            if not first.number or used[first] > 1
        }
        self._add_buses(tables, model)

    def known(self, record: Record, field: str) -> int:
        if (number := record.bus(field)) not in self.buses:
            raise record.refusal(f"names bus {number}, which the bus data lack")
        return number

    def kv(self, record: Record, field: str) -> float:
        return self.buses[self.known(record, field)].number("baskv", 0)

    def end(self, record: Record, field: str, kind: str, id_field: str) -> Terminal | None:
        """None if it is cut off. `kind` is the letter for such equipment in substation data."""
        node = self._node_of(record, field, kind, id_field)
        if node not in self._first or self._first[node] not in self._keys:
            return None
        solved = self._nodes[node] if self._nodes[node].text("va") else self.buses[node.bus]
        voltage = cmath.rect(solved.number("vm", 1), math.radians(solved.number("va", 0)))
        return Terminal(self._keys[self._first[node]], voltage)

    def _node(self, record: Record, field: str) -> _Node:
        node = self._numbered.get((record.whole("isub"), record.whole(field)))
        if node is None:
            raise record.refusal(f"names node {record.whole(field)}, which its substation lacks")
        return node

    def _node_of(self, record: Record, field: str, kind: str, id_field: str) -> _Node:
        bus = self.known(record, field)
        if not self._terminals:
            return _Node(bus)
        return self._terminals.get(_terminal(record, bus, kind, id_field), _Node(bus))

    def _equipment(self, terminal: Record) -> Hashable:
        return _terminal(terminal, self.known(terminal, "ibus"), terminal.text("type"), "eqid")

    def _main_sections(self, sections: dict[_Node, _Node]) -> list[tuple[_Node, _Node]]:
        """Of the parts that open switches split a bus into, the largest stands for the bus."""
        terminals = Counter(sections.get(node) for node in self._terminals.values())
        sizes = Counter(sections.values())
        parts = defaultdict(list)
        for node, first in sections.items():
            if node.number:
                parts[node.bus].append(first)
        return [
            (_Node(bus), max(found, key=lambda x: (max(terminals[x], 1), sizes[x], -x.number)))
            for bus, found in parts.items()
        ]

    def _add_buses(self, tables: Tables, model: NetworkModel) -> None:
        """A station is what the substation data say, or else what transformers join."""
        stated = {node.bus: node.station for node in self._numbered.values()}
        anchors = {station: bus for bus, station in stated.items()}
        joined = [(bus, anchors[station]) for bus, station in stated.items()]
        joined += [(node.bus, first.bus) for node, first in self._first.items()]
        for record in tables["transformer"]:
            fields = ["ibus", "jbus", "kbus"][: 3 if record.bus("kbus", 0) else 2]
            first, *others = (self.known(record, field) for field in fields)
            joined += [(first, other) for other in others]
        anchor = _groups(self.buses, joined)
        named = {anchor[bus]: f"sub {station}" for bus, station in reversed(stated.items())}
        model.station_names = {f"sub {x.whole('isub')}": x.text("name") for x in tables["sub"]}
        levels: dict[tuple[str, float], dict[str, Bus]] = defaultdict(dict)
        for node, key in self._keys.items():
            record, group = self.buses[node.bus], anchor[node.bus]
            station = f"sub {stated[node.bus]}" if node.bus in stated else named.get(group)
            name, kv = record.text("name", f"B{node.bus}"), record.number("baskv", 0)
            bus = Bus(name, kv, station or str(group), area=str(record.whole("area", 1)))
            bus.voltage_range = record.number("nvlo", 0), record.number("nvhi", 0)
            levels[bus.station, kv][key] = bus
        # Repeated names are numbered in this order, which deployed configs rely on.
        for level in levels.values():
            model.buses |= level
        if split := sum(node.number > 0 for node in self._keys):
            model.notes.append(f"open switches split {split} more node(s) off their buses")


def _terminal(record: Record, bus: int, kind: str, id_field: str) -> Hashable:
    between = kind in ("B", "2", "3")
    ends = {record.bus(field, 0) for field in ("ibus", "jbus", "kbus") if between} - {0}
    return bus, kind, record.text(id_field, "1"), frozenset(ends)


def _groups(items: Iterable[_Item], links: Iterable[tuple[_Item, _Item]]) -> dict[_Item, _Item]:
    """For each item, the first of those that the links join it to."""
    row = {item: i for i, item in enumerate(items)}
    listed = list(row)
    pairs = ((row[a], row[b]) for a, b in links if a in row and b in row)
    first = {i: rows[0] for rows in Graph.from_links(len(row), pairs).components() for i in rows}
    return {item: listed[first[i]] for item, i in row.items()}
