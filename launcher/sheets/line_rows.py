"""Which rows of points are each station's lines, and how their two ends find each other."""

from collections.abc import Mapping, Sequence
from typing import Any

from launcher.fleet.topology import Topology, TopologyNode
from launcher.sheets.cells import number_in
from launcher.sheets.keys import Cell, cells_of
from launcher.sheets.sheet import (
    EVERY,
    GONE,
    Mistakes,
    Sheet,
    SheetRow,
    line_key,
    station_key,
    unknown_name,
)
from protocol.link.pairing import limits_part
from protocol.metric import Line

_Rows = dict[str, tuple[SheetRow, dict[str, Cell]]]  # by line id, with the defaults laid under


class LineRows:
    def __init__(
        self,
        modelled: Topology,
        sheet: Sheet,
        by_station: Mapping[str, Sequence[SheetRow]],
        mistakes: Mistakes,
        doubts: Mistakes,
    ) -> None:
        self._nodes = {station_key(node.name): node for node in modelled.nodes}
        self._unrated = set(modelled.model.unrated)
        self._sheet, self._by_station = sheet, by_station
        self._mistakes, self._doubts = mistakes, doubts
        self._taken: dict[str, _Rows] = {}
        self.foreign: set[str] = set()  # the stations that have no gateway

    def of(self, node: TopologyNode) -> _Rows:
        """Every line of the model must have a row, or its flow would go uncounted unseen."""
        rows = {row.key[1]: row for row in self._by_station.get(station_key(node.name), ())}
        rows_for_all = (x for x in self._by_station.get(EVERY, ()) if x["line"] in ("", EVERY))
        for_all = next(rows_for_all, None)
        defaults = for_all, rows.pop(EVERY, None)
        ids = {line_key(line.id): line.id for line in node.lines}
        lacking = [ids[key] for key in ids if key not in rows]
        found: _Rows = {}
        for key, row in rows.items():
            if row["state"].lower() == GONE:
                if key in ids:
                    self._doubts.add(self._sheet, row, "is marked gone, so its flow is not counted")
            elif not key:
                self._mistakes.add(self._sheet, row, "line: is empty")
            elif lacking and key not in ids and not row["state"]:
                self._mistakes.add(self._sheet, row, unknown_name("line there", key, lacking))
            else:
                found[ids.get(key, row["line"])] = row, cells_of(*defaults, row)
        for line_id in lacking:
            self._mistakes.add(self._sheet, None, f"{node.name} has no row for line {line_id!r}")
        self._check_buses(found)
        self._check_limits(node, found)
        self._taken[node.name] = found
        return found

    def places(self) -> dict[tuple[str, str], str]:
        return {
            (station, line_id): self._sheet.place(row)
            for station, rows in self._taken.items()
            for line_id, (row, _) in rows.items()
        }

    def pair(self, nodes: Sequence[dict[str, Any]]) -> None:
        """Sets each node's far_ends, and links it to the stations of lines that were added."""
        for data in nodes:
            node = self._nodes[station_key(data["name"])]
            written = {(x.id, x.node): x.model_dump(exclude_none=True) for x in node.far_ends}
            far_ends = list(written.values())
            if node.name in self._taken:
                far_ends = self._far_ends(node, written)
                added = {x["node"] for x in far_ends} - {far for _, far in written}
                data.pop("neighbors", None)
                data["neighbours"] = [*node.neighbours, *sorted(added - set(node.neighbours))]
            far_ends = [each for each in far_ends if each["node"] not in self.foreign]
            for key in data.keys() & {"neighbours", "neighbors"}:
                data[key] = [name for name in data[key] if name not in self.foreign]
            if far_ends or node.far_ends:
                data["far_ends"] = [x for each in far_ends if (x := self._as_it_is_there(each))]

    def _far_ends(
        self, node: TopologyNode, written: Mapping[tuple[str, str], dict[str, Any]]
    ) -> list[dict[str, Any]]:
        found = []
        for line_id, (row, _) in self._taken[node.name].items():
            far = self._nodes.get(station_key(row["far_station"]))
            if not row["far_station"] or (far and far.name in self.foreign):
                continue
            if far is None or far is node or row["to_bus"]:
                problem = "a line within its station has none"
                if far is None:
                    problem = self._mistakes.unknown("station", row["far_station"], self._nodes)
                self._mistakes.add(self._sheet, row, f"far_station: {problem}")
                continue
            entry = written.get((line_id, far.name))
            there = self._taken.get(far.name, {}).get((entry or {}).get("their_id", line_id))
            leads_back = there and station_key(there[0]["far_station"]) == row.key[0]
            if leads_back or (entry and far.name not in self._taken):
                found.append(entry or {"id": line_id, "node": far.name})
            else:
                problem = f"{far.name} has no row for {line_id!r} that leads back here"
                self._mistakes.add(self._sheet, row, f"far_station: {problem}")
        return found

    def _as_it_is_there(self, far_end: dict[str, Any]) -> dict[str, Any] | None:
        if (rows := self._taken.get(far_end["node"])) is None:
            return far_end
        if (there := rows.get(far_end.get("their_id", far_end["id"]))) is None:
            return None
        lines = _lines_among(rows)
        found = {key: value for key, value in far_end.items() if key != "their_bus"}
        bus = {"their_bus": there[1]["bus"].text} if "bus" in there[1] else {}
        return found | {"their_lines": len(lines)} | bus

    def _check_buses(self, rows: _Rows) -> None:
        lines = _lines_among(rows).values()
        if any("bus" in cells for _, cells in lines):
            for row in (row for row, cells in lines if "bus" not in cells):
                self._mistakes.add(self._sheet, row, "bus: is empty, but not in the others there")

    def _check_limits(self, node: TopologyNode, rows: _Rows) -> None:
        for line in node.lines:
            if line.id not in rows:
                continue
            row, cells = rows[line.id]
            if line.bus and row["bus"] not in ("", line.bus):
                self._doubts.add(self._sheet, row, f"bus: the model has {line.bus!r}")
            try:
                limit = number_in(cells["limit_mw"].text, self._sheet.decimal)
            except (KeyError, ValueError):
                continue
            is_far_off = limit > 0 and limits_part(line.line(), Line(line.id, 0, limit))
            if is_far_off and line.id not in self._unrated:
                problem = f"the model has {line.limit_mw:g}; check the unit and the decimal mark"
                self._doubts.add(self._sheet, row, f"limit_mw: {problem}")


def _lines_among(rows: _Rows) -> _Rows:
    """Not the points that only tell something about another."""
    serving = {cells["limit_point"].text for _, cells in rows.values() if "limit_point" in cells}
    return {x: each for x, each in rows.items() if not (x in serving or "quantity" in each[1])}
