"""A topology's sheets: the rows that it gives, and which files hold them by now."""

import glob
from collections.abc import Collection
from pathlib import Path

from launcher.fleet.generated import checksum
from launcher.fleet.topology import Topology, TopologyNode
from launcher.sheets.cells import spelt
from launcher.sheets.reading import SUFFIXES, read_sheet
from launcher.sheets.sheet import EVERY, Sheet, SheetRow
from node.errors import UserError

STATIONS, POINTS = "stations", "points"
KEY_COLUMNS = {STATIONS: ("station",), POINTS: ("station", "line")}
COLUMNS = {
    STATIONS: ("station", "address", "source", "device", "http", "state"),
    POINTS: (
        "station", "line", "bus", "to_bus", "far_station", "limit_mw", "address", "scale", "sign",
        "state",
    ),
}  # fmt: skip


def sheet_path(topology: Path, kind: str) -> Path:
    return topology.with_name(f"{topology.stem}-{kind}.csv")


def prefilled(topology: Topology, kind: str, decimal: str = ".") -> Sheet:
    if kind == STATIONS:
        rows = [{"station": name} for name in (EVERY, *topology.names)]
    else:
        unrated = set(topology.model.unrated)
        rows = [{"station": EVERY, "line": EVERY, "scale": "1", "sign": "1"}]
        rows += [row for node in topology.nodes for row in _points(node, unrated, decimal)]
    has_buses = any("bus" in row for row in rows)
    headers = {each: each for each in COLUMNS[kind] if has_buses or not each.endswith("bus")}
    path, separator = sheet_path(topology.path, kind), ";" if decimal == "," else ","
    return Sheet(path, headers, [SheetRow(0, each) for each in rows], decimal, separator)


def _points(node: TopologyNode, unrated: set[str], decimal: str) -> list[dict[str, str]]:
    far_station = {each.id: each.node for each in node.far_ends}
    rows = {line_id: {"station": node.name, "line": line_id} for line_id in node.described}
    for line_id, far in far_station.items():
        rows.setdefault(line_id, {"station": node.name, "line": line_id})["far_station"] = far
    for line_id, line in node.described.items():
        # A limit that was only assumed must not reach a gateway as if it were known.
        limit = spelt(line.limit_mw, decimal) if line.limit_mw and line_id not in unrated else ""
        cells = {"bus": line.bus, "to_bus": line.to_bus, "limit_mw": limit}
        rows[line_id] |= {column: cell for column, cell in cells.items() if cell}
    return list(rows.values())


def files_of(topology: Path, kind: str) -> list[Path]:
    stem = sheet_path(topology, kind).stem
    found = topology.parent.glob(glob.escape(stem) + ".*")
    return sorted(x for x in found if x.stem == stem and x.suffix.lower() in SUFFIXES)


def find_sheet(topology: Path, kind: str, unedited: Collection[str]) -> Sheet | None:
    """A file that is as `topology` wrote it, by its checksum, gives way to one saved beside it."""
    files = files_of(topology, kind)
    saved = [file for file in files if checksum(file.read_bytes()) not in unedited]
    if len(saved) > 1:
        raise UserError(
            f"{saved[0]} and {saved[1].name} have both been edited, and only one can be the "
            f"sheet of {kind}; move the other away"
        )
    return read_sheet((saved or files)[0], KEY_COLUMNS[kind]) if files else None
