"""What browsing finds, and the rows that it gives for the sheet of points."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from launcher.sheets.sheet import Sheet, SheetRow
from node.sources.iec61850.config import Addressing

POWER, BREAKER = "power", "breaker"
MVAR, KV, DISCONNECTOR, TAP = "flow_mvar", "kv", "disconnector", "tap"
# By the class of a logical node and its data object: what else it gives, and where.
_TELEMETRY = {
    ("MMXU", "TotVAr"): (MVAR, "TotVAr"),
    ("MMXU", "PPV"): (KV, "PPV.phsAB"),
    ("XSWI", "Pos"): (DISCONNECTOR, "Pos"),
    ("YLTC", "TapChg"): (TAP, "TapChg"),
    ("YLTC", "TapPos"): (TAP, "TapPos"),
    ("ATCC", "TapChg"): (TAP, "TapChg"),
}
_COLUMN_OF = {
    BREAKER: "breaker_reference", MVAR: "mvar_address", KV: "kv_address",
    DISCONNECTOR: "disconnector_addresses", TAP: "tap_address",
}  # fmt: skip
_UNITS = {POWER: " MW", MVAR: " MVAr", KV: " kV"}
_COLUMNS = ("station", "line", "device", "address", "breaker_reference")
_INSTANTANEOUS = {
    "1", "UNSPECIFIED", "PRES", "2", "TRUE-RMS", "4", "RMS-FUNDAMENTAL",
    "11", "P-CLASS", "12", "M-CLASS",
}  # fmt: skip


@dataclass(frozen=True)
class Found:
    kind: str
    reference: str
    device: str  # HOST or HOST:PORT; empty if a file gives none
    bay: str  # the device's name, if its bays are not known
    value: float | str | None = None  # MW, or a position
    problem: str | None = None
    description: str = ""
    addressing: Mapping[str, str | int] = field(default_factory=dict)  # what is not as usual


def is_breaker(node: str) -> bool:
    return bool(re.search(r"XCBR\d+$", node))


def is_present_power(node: str, data: str) -> bool:
    """In any other class of node, these names stand for a demand, a peak or a harmonic."""
    classes = {"TotW": "MMXU", "Watt": "MMXN|MMDC"}.get(data)
    return bool(classes and re.search(rf"(?:{classes})\d+$", node))


def telemetry_in(node: str, data: str) -> tuple[str, str] | None:
    """The kind, and the object to read."""
    found = re.search(r"([A-Z]{4})\d+$", node)
    return _TELEMETRY.get((found[1], data)) if found else None


def is_instantaneous(method: object) -> bool:
    """Whether a node's ClcMth, by number or by name, is a way to measure, and no statistic."""
    return str(method).strip().upper().replace("_", "-") in _INSTANTANEOUS


def is_generic(node: str) -> bool:
    """Its inputs may be anything. Other nodes' watts may be a maximum, a mean or one phase."""
    return bool(re.search(r"GGIO\d+$", node))


def sheet_of(found: Sequence[Found], station: str, decimal: str) -> Sheet:
    """A breaker's own row is a comment. It joins a meter only if their bay has one of each.

    MVAr and kV join the MW of their own logical node. Disconnectors and taps are only comments,
    since nothing tells which busbar or winding they belong to.
    """
    beside = {(x.kind, x.device, _node_of(x)): x.reference for x in found if x.kind in (MVAR, KV)}
    counts = Counter((each.kind, each.device, each.bay) for each in found)
    breakers = {(x.device, x.bay): x.reference for x in found if x.kind == BREAKER}
    rows = []
    for each in (each for each in found if each.kind not in (MVAR, KV)):
        bay = each.device, each.bay
        cells = {"device": each.device, "note": _note_on(each)}
        if each.kind != POWER:
            cells |= {"station": f"# {each.kind}", _COLUMN_OF[each.kind]: each.reference}
        else:
            cells |= {"station": station, "address": each.reference}
            cells |= {key: _spelt(key, value) for key, value in each.addressing.items()}
            more = {x: beside.get((x, each.device, _node_of(each))) for x in (MVAR, KV)}
            cells |= {_COLUMN_OF[kind]: address for kind, address in more.items() if address}
            if counts[POWER, *bay] == counts[BREAKER, *bay] == 1:
                cells["breaker_reference"] = breakers[bay]
        rows.append(SheetRow(0, cells))
    optional = *_COLUMN_OF.values(), *Addressing.model_fields
    unusual = [key for key in optional if any(row[key] for row in rows)]
    headers = {each: each for each in (*_COLUMNS, *unusual, "note")}
    return Sheet(Path(), headers, rows, decimal, ";" if decimal == "," else ",")


def _node_of(found: Found) -> str:
    return found.reference.partition(".")[0]


def _spelt(key: str, value: str | int) -> str:
    """With spaces between its bytes, a spreadsheet cannot make a number of a selector."""
    return bytes.fromhex(str(value)).hex(" ") if key.endswith("selector") else str(value)


def _note_on(found: Found) -> str:
    value = found.value
    if isinstance(value, float):
        value = f"{value:.3f}{_UNITS[found.kind]}"
    return "; ".join(filter(None, (value and f"now {value}", found.problem, found.description)))
