"""A station's source, from its row in the sheet of stations and its rows of points."""

import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple, get_args

from launcher.fleet.topology import laid_over
from launcher.sheets.keys import Cell, KeyTable, keys_of
from launcher.sheets.sheet import Mistakes, Sheet, SheetRow
from launcher.sheets.telemetry import further_points
from node.network.addresses import ip_version
from node.sources.base.points import Point, serving_ids
from node.sources.base.source import SourceModel
from node.sources.registry import kinds_in

# The key that the column `address` fills, for each kind that has it.
_ADDRESS_KEYS = ("tag", "address", "topic", "ioa", "index", "reference")
# Two points that agree in all of these read the same value.
_PLACE_KEYS = ("host", "port", "unit", "common_address", "outstation_address", "table", "field")
_SHARED = "kv", "coupler", "plant_mw"  # one point may serve all lines of a bus
_NOT_KEYS = {"station", "line", "far_station", "state"}


class SourceKind(NamedTuple):
    name: str
    config: type[SourceModel]
    point: type[Point]
    keys: dict[str, Any]
    point_keys: dict[str, Any]

    @property
    def address_key(self) -> str:
        return next(key for key in _ADDRESS_KEYS if key in self.point_keys)


@cache
def source_kinds() -> dict[str, SourceKind]:
    found = {}
    for name, config in kinds_in().items():
        point = get_args(config.model_fields["points"].annotation)[0]
        keys = keys_of(config, without=("kind", "points"))
        found[name] = SourceKind(name, config, point, keys, keys_of(point, without=("id",)))
    return found


def source_columns() -> set[str]:
    return {"device", *(key for kind in source_kinds().values() for key in kind.keys)}


def point_columns() -> set[str]:
    return {"device", *(key for kind in source_kinds().values() for key in kind.point_keys)}


class SourceBuilder:
    def __init__(self, kind: SourceKind, stations: Sheet, points: Sheet, mistakes: Mistakes):
        self._kind, self._stations, self._points, self._mistakes = kind, stations, points, mistakes
        self._sound: list[tuple[SheetRow, dict[str, Any]]] = []

    def add_point(self, line_id: str, row: SheetRow, cells: Mapping[str, Cell]) -> None:
        self._add(line_id, row, cells, {})
        for point_id, its_cells, keys in further_points(line_id, cells):
            self._add(point_id, row, its_cells, keys)

    def _add(
        self, line_id: str, row: SheetRow, cells: Mapping[str, Cell], keys: Mapping[str, Any]
    ) -> None:
        kind = self._kind
        table = KeyTable(self._points, row, kind.point_keys, self._mistakes)
        if address := cells.get("address"):
            table.put(kind.address_key, address)
        self._fill(table, (cells[x] for x in cells.keys() & point_columns() - {"address"}))
        data = {"id": line_id, **keys, **dict(sorted(table.data.items()))}
        if table.check(kind.point, data, {kind.address_key: "address"}):
            self._sound.append((row, data))

    def source(
        self, row: SheetRow, cells: Mapping[str, Cell], shared: Mapping[str, Any]
    ) -> dict[str, Any]:
        """`shared` is the source in the topology's [defaults]."""
        kind = self._kind
        table = KeyTable(self._stations, row, kind.keys, self._mistakes)
        self._fill(table, (cells[x] for x in sorted(cells.keys() & source_columns())))
        own = {"kind": kind.name} | table.data
        data = laid_over(shared, own) if shared.get("kind", kind.name) == kind.name else own
        points = self._distinct_points(data)
        if "ignore_other_rows" in kind.keys and points:
            data.setdefault("ignore_other_rows", True)
        if "host" in kind.keys and not all("host" in x or "host" in data for x in points or [{}]):
            self._mistakes.add(self._stations, row, "device: is empty; give its host or address")
            data["host"] = "unknown"  # so that the other keys are still checked
        data["points"] = points
        table.check(kind.config, data, {"path": "device", "host": "device"})
        return data

    def _fill(self, table: KeyTable, cells: Iterable[Cell]) -> None:
        for cell in cells:
            if cell.column == "device" and "host" in table.types:
                _put_host(table, cell)
            elif (key := "path" if cell.column == "device" else cell.column) in table.types:
                table.put(key, cell)
            elif not cell.is_default:
                table.refuse(cell, f"a source of kind {self._kind.name} has no use for it")

    def _distinct_points(self, source: Mapping[str, Any]) -> list[dict[str, Any]]:
        kind = self._kind
        first_at: dict[tuple[Any, ...], tuple[SheetRow, dict[str, Any]]] = {}
        serving = serving_ids([kind.point.model_validate(point) for _, point in self._sound])
        for row, point in self._sound:
            place = tuple(point.get(key, source.get(key)) for key in _PLACE_KEYS)
            address = point.get(kind.address_key, point["id"])
            is_switch = point.get("quantity") in ("disconnector", "coupler")
            first, its = first_at.setdefault((*place, is_switch, address), (row, point))
            has_limit = point.keys() & {"limit_mw", "limit_a", "limit_point"}
            if its is not point and its.get("quantity") == point.get("quantity") in _SHARED:
                its["of"] = [*its["of"], *point["of"]]
            elif its is not point:
                self._mistakes.add(self._points, row, f"address: row {first.number} has it too")
            if not (has_limit or point["id"] in serving or kind.point.source_may_give_limit):
                self._mistakes.add(self._points, row, "limit_mw: is empty; give the line's rating")
        return [point for _, point in first_at.values()]


def split_port(text: str) -> tuple[str, str]:
    """A host, and its port or nothing."""
    if ip_version(text) or not (found := re.fullmatch(r"\[?(.*?)\]?(?::(\d+))?", text, re.DOTALL)):
        return text, ""
    return found[1], found[2] or ""


def host_problem(host: str) -> str | None:
    if re.fullmatch(r"[\d.,]+([eE]\+\d+)?", host) and not ip_version(host):
        return (
            f"{host!r} is no IP address; if the spreadsheet has made a number of it, type it "
            "again after an apostrophe"
        )
    return None


def _put_host(table: KeyTable, cell: Cell) -> None:
    host, port = split_port(cell.text)
    if problem := host_problem(host):
        table.refuse(cell, problem)
    table.put("host", cell, host)
    if port:
        table.put("port", cell, port)
