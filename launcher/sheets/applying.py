"""A topology with what its sheets say: each node's address, source, points and far ends."""

import contextlib
import difflib
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from launcher.fleet.topology import Topology, TopologyNode, build_topology, laid_over, read_data
from launcher.sheets import sources
from launcher.sheets.cells import number_in
from launcher.sheets.keys import Cell, KeyTable, cells_of, keys_of
from launcher.sheets.line_rows import LineRows
from launcher.sheets.prefill import COLUMNS, POINTS, STATIONS, find_sheet, sheet_path
from launcher.sheets.sheet import EVERY, GONE, NO_GATEWAY, Mistakes, Sheet, SheetRow, station_key
from launcher.sheets.sources import SourceBuilder, point_columns, source_columns, source_kinds
from launcher.sheets.telemetry import TELEMETRY_COLUMNS
from node.errors import UserError
from node.network.addresses import ANY_HOST, format_address
from node.schema.fields import TlsKeys

_MESH_PORT = "4700"
_FIXED = "fixed"  # as a source: the model's flows, for a trial
_NOT_FROM_SHEETS = ("name", "neighbours", "lines", "source", "far_ends")


@dataclass(frozen=True)
class Site:
    topology: Topology
    modelled: Topology  # without the sheets
    warnings: list[str] = field(default_factory=list)
    places: dict[tuple[str, str], str] = field(default_factory=dict)  # by station and line


def load_site(path: Path, folder: Path | None = None) -> Site:
    """The sheets count once they have been filled in."""
    data = read_data(path)
    modelled, defaults = build_topology(data, path, folder), data.get("defaults", {})
    stations, points = (find_sheet(path, x, modelled.model.sheets) for x in (STATIONS, POINTS))
    has_keys = stations and any(row.cells.keys() - {"station", "state"} for row in stations.rows)
    has_sources = points and ("source" in defaults or any(row["address"] for row in points.rows))
    if not (has_keys or has_sources):
        return Site(modelled, modelled)
    if not (stations and points):
        lacking = sheet_path(path, POINTS if stations else STATIONS)
        raise UserError(f"{lacking}: not found; `gridfly topology` writes it")
    filling = _Filling(modelled, defaults, stations, points)
    nodes = filling.nodes(data["node"])
    topology = build_topology(data | {"node": nodes}, path, folder)
    return Site(topology, modelled, filling.doubts.lines(), filling.lines.places())


class _Filling:
    def __init__(
        self, modelled: Topology, defaults: dict[str, Any], stations: Sheet, points: Sheet
    ) -> None:
        self.mistakes, self.doubts = Mistakes(), Mistakes()
        self._modelled, self._defaults = modelled, defaults
        self._stations, self._points = stations, points
        self._node_keys = keys_of(TopologyNode, without=_NOT_FROM_SHEETS)
        self._check_headers(stations, {*COLUMNS[STATIONS], *self._node_keys, *source_columns()})
        self._check_headers(points, {*COLUMNS[POINTS], *point_columns(), *TELEMETRY_COLUMNS})
        self._rows = {row.key[0]: row for row in self._known_rows(stations)}
        by_station = defaultdict(list)
        for row in self._known_rows(points):
            by_station[row.key[0]].append(row)
        self.lines = LineRows(modelled, points, by_station, self.mistakes, self.doubts)
        self._address_rows: dict[str, SheetRow] = {}

    def nodes(self, written: list[dict[str, Any]]) -> list[dict[str, Any]]:
        self.lines.foreign = foreign = set(filter(self._has_no_gateway, self._modelled.names))
        both = zip(self._modelled.nodes, written, strict=True)
        found = [self._node(node, data) for node, data in both if node.name not in foreign]
        self.lines.pair(found)
        self.mistakes.refuse()
        return found

    def _has_no_gateway(self, station: str) -> bool:
        row = self._rows.get(station_key(station))
        cell = row and cells_of(self._rows.get(EVERY), row).get("source")
        return bool(cell and cell.text.lower() == NO_GATEWAY)

    def _node(self, node: TopologyNode, written: dict[str, Any]) -> dict[str, Any]:
        if (row := self._rows.get(station_key(node.name))) is None:
            if node.address is None:
                self.mistakes.add(self._stations, None, f"the station {node.name!r} has no row")
            return dict(written)
        cells = cells_of(self._rows.get(EVERY), row)
        found = laid_over(written, self._options(node, row, cells))
        if "source" in written:
            if row["source"]:
                problem = f"source: {self._modelled.path.name} gives one too; keep one of them"
                self.mistakes.add(self._stations, row, problem)
        elif source := self._source(node, row, cells):
            found = {key: value for key, value in found.items() if key != "lines"}
            found["source"] = source
        return found

    def _options(self, node: TopologyNode, row: SheetRow, cells: dict[str, Cell]) -> dict[str, Any]:
        table = KeyTable(self._stations, row, self._node_keys, self.mistakes)
        for column, cell in cells.items():
            if column == "http":
                table.put("http.listen", cell, _listen_address(cell.text))
            elif column == "address":
                self._put_address(table, cell, row)
            elif column in self._node_keys:
                table.put(column, cell)
        if "address" not in cells and node.address is None:
            self.mistakes.add(self._stations, row, "address: is empty; give the gateway's")
        shared = {key: value for key, value in self._defaults.items() if key != "source"}
        table.check(TopologyNode, laid_over(shared, {"name": node.name} | table.data), {})
        return table.data

    def _put_address(self, table: KeyTable, cell: Cell, row: SheetRow) -> None:
        host, port = sources.split_port(cell.text)
        address = format_address((host, int(port or _MESH_PORT)))
        if problem := sources.host_problem(host):
            table.refuse(cell, problem)
        elif (first := self._address_rows.setdefault(address, row)) is not row:
            self.mistakes.add(self._stations, row, f"address: row {first.number} has it too")
        else:
            table.put("address", cell, address)

    def _source(
        self, node: TopologyNode, row: SheetRow, cells: dict[str, Cell]
    ) -> dict[str, Any] | None:
        shared, cell = self._defaults.get("source", {}), cells.get("source")
        name = cell.text.lower().replace(" ", "") if cell else shared.get("kind")
        if name == _FIXED or not (rows := self.lines.of(node)):
            return None
        if name not in source_kinds():
            said = f"{cell.text!r} is unknown" if cell else "is empty"
            problem = (
                f"source: {said}; give one of {', '.join([*source_kinds(), _FIXED, NO_GATEWAY])}"
            )
            self.mistakes.add(self._stations, cell.row if cell else row, problem)
            return None
        builder = SourceBuilder(source_kinds()[name], self._stations, self._points, self.mistakes)
        for line_id, (point, point_cells) in rows.items():
            builder.add_point(line_id, point, point_cells)
        if name == "iec104" and self._has_mqtt:
            cells = self._without_default_tls(cells)
        return builder.source(row, cells, shared)

    @cached_property
    def _has_mqtt(self) -> bool:
        every, shared = self._rows.get(EVERY), self._defaults.get("source", {})
        usual = (every["source"] if every else "") or shared.get("kind", "")
        rows = (row for name, row in self._rows.items() if name != EVERY)
        return any((row["source"] or usual).lower() == "mqtt" for row in rows)

    def _without_default_tls(self, cells: dict[str, Cell]) -> dict[str, Cell]:
        """Sheets from when only MQTT had these keys must still give the same configs."""
        meant_for_mqtt = [x for x in TlsKeys.model_fields if x in cells and cells[x].is_default]
        if "tls" in meant_for_mqtt:
            problem = "tls: holds only for MQTT here; give an IEC 104 source its own in its row"
            self.doubts.add(self._stations, cells["tls"].row, problem)
        return {column: cell for column, cell in cells.items() if column not in meant_for_mqtt}

    def _check_headers(self, sheet: Sheet, known: Collection[str]) -> None:
        for column in sheet.headers.keys() - known:
            if close := difflib.get_close_matches(column, known, 1, cutoff=0.8):
                problem = f"the column {sheet.headers[column]!r} is unknown; is it {close[0]}?"
                self.mistakes.add(sheet, None, problem)
            elif sheet.headers[column] and column not in ("note", "notes", "comment", "remark"):
                self.doubts.add(sheet, None, f"the column {sheet.headers[column]!r} is not read")

    def _known_rows(self, sheet: Sheet) -> Iterator[SheetRow]:
        names = {station_key(name): name for name in self._modelled.names}
        first_with: dict[tuple[str, str], SheetRow] = {}
        for row in sheet.rows:
            key = row.key if sheet is self._points else (row.key[0], "")
            is_known = key[0] in names or key[0] == EVERY
            if row.is_comment or (row["state"].lower() == GONE and not is_known):
                continue
            if not row["station"]:
                if row.cells.keys() & {"line", "address", "source"}:
                    self.mistakes.add(sheet, row, "station: is empty")
            elif not is_known:
                self.mistakes.add_unknown(sheet, row, "station", row["station"], names)
            elif (first := first_with.setdefault(key, row)) is not row:
                self.mistakes.add(sheet, row, f"is a second row like row {first.number}")
            else:
                yield row


def _listen_address(cell: str) -> str:
    """A number is a port on every interface."""
    for decimal in ".,":
        with contextlib.suppress(ValueError):
            if (port := number_in(cell, decimal)).is_integer():
                return f"{ANY_HOST}:{port:.0f}"
    return cell
