"""Browsing a station's SCD file, or a device's CID file."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from pydantic import ValidationError

from launcher.browsing.found import BREAKER, POWER, Found, is_breaker, is_generic
from launcher.browsing.scl_tree import read_scl
from node.errors import UserError
from node.sources.iec61850.config import USUAL_ADDRESSING, Addressing
from node.sources.iec61850.objects import POWER_OBJECTS, WATTS

_ADDRESSING_KEYS = {
    "OSI-TSEL": "t_selector", "OSI-SSEL": "s_selector", "OSI-PSEL": "p_selector",
    "OSI-AP-Title": "ap_title", "OSI-AE-Qualifier": "ae_qualifier",
}  # fmt: skip
_WATTS = {"W", "Watts", *map(str, WATTS)}
_MAX_FOUND = 100_000


class SclStation:
    def __init__(self, path: Path) -> None:
        self.warnings: list[str] = []
        self._path, self._root = path, read_scl(path)
        types = self._root.iterfind("DataTypeTemplates/*")
        self._parts = {(x.tag, x.get("id")): {y.get("name", ""): y for y in x} for x in types}
        self._bays = {
            (node.get("iedName"), node.get("ldInst"), _node_name(node, "lnInst")): (
                f"{level.get('name', '')} {bay.get('name', '')}"
            )
            for level in self._root.iterfind("Substation/VoltageLevel")
            for bay in level.iterfind("Bay")
            for node in bay.iter("LNode")
        }
        self._addresses: dict[str | None, dict[str | None, dict[str | None, str]]] = {}
        for point in self._root.iterfind("Communication/SubNetwork/ConnectedAP"):
            address = {x.get("type"): (x.text or "").strip() for x in point.iterfind("Address/P")}
            if address.get("IP"):
                self._addresses.setdefault(point.get("iedName"), {})[point.get("apName")] = address

    def browse(self) -> list[Found]:
        found: list[Found] = []
        for device in self._root.iterfind("IED"):
            for access in device.iterfind("AccessPoint"):
                for each in self._behind(device.get("name", ""), access):
                    found.append(each)
                    if len(found) > _MAX_FOUND:
                        raise UserError(f"{self._path}: has over {_MAX_FOUND:,} points")
        return found

    def _behind(self, device: str, access: Element) -> Iterator[Found]:
        # A second access point may serve the same data, and be the one with an address.
        addresses = self._addresses.get(device, {})
        address = addresses.get(access.get("name")) or next(iter(addresses.values()), {})
        host, addressing = address.get("IP", ""), self._addressing(device, address)
        for logical in access.iterfind("Server/LDevice"):
            domain = logical.get("ldName") or device + logical.get("inst", "")
            for node in logical.iterfind("LN"):
                name = _node_name(node, "inst")
                bay = self._bays.get((device, logical.get("inst"), name))
                for kind, data, about in self._objects_of(node, name):
                    words = ", ".join(filter(None, (bay, device, node.get("desc"), about)))
                    problem = _problem_with(device, host)
                    reference, place = f"{domain}/{name}.{data}", bay or device
                    yield Found(kind, reference, host, place, None, problem, words, addressing)

    def _objects_of(self, node: Element, name: str) -> Iterator[tuple[str, str, str | None]]:
        if not (is_breaker(name) or is_generic(name) or node.get("lnClass", "").startswith("M")):
            return
        objects = self._parts.get(("LNodeType", node.get("lnType")))
        if objects is None:
            self.warnings.append(
                f"{name} is left out: the file lacks its type {node.get('lnType')}"
            )
        instances = {each.get("name"): each for each in node.iterfind("DOI")}
        for data, template in (objects or {}).items():
            own = instances.get(data, Element(""))
            if is_breaker(name) and data == "Pos":
                yield BREAKER, data, own.get("desc")
            elif data in POWER_OBJECTS or (is_generic(name) and self._is_in_watts(own, template)):
                yield POWER, data, own.get("desc")

    def _is_in_watts(self, own: Element, template: Element) -> bool:
        attributes = self._parts.get(("DOType", template.get("type")), {})
        if "mag" not in attributes or "units" not in attributes:
            return False
        units = self._parts.get(("DAType", attributes["units"].get("type")), {})
        unit = own.findtext("SDI/DAI/Val") or units.get("SIUnit", Element("")).findtext("Val")
        return (unit or "").strip() in _WATTS

    def _addressing(self, device: str, address: dict[str | None, str]) -> dict[str, str | int]:
        unusual: dict[str, str | int] = {}
        for name, key in _ADDRESSING_KEYS.items():
            text = address.get(name, "").strip('"')
            value = int(text) if key == "ae_qualifier" and text.isdecimal() else text
            value = re.sub(r"[, ]+", ".", text) if key == "ap_title" else value
            if text and value != getattr(USUAL_ADDRESSING, key):
                try:
                    Addressing.model_validate({key: value})
                    unusual[key] = value
                except ValidationError:
                    self.warnings.append(f"{device}: {name} {text!r} is not valid, and is left out")
        return unusual


def _node_name(node: Element, instance: str) -> str:
    return "".join(node.get(key, "") for key in ("prefix", "lnClass", instance))


def _problem_with(device: str, host: str) -> str | None:
    if device == "TEMPLATE":
        return "from a template, so put the device's own name for TEMPLATE"
    return None if host else "the file gives its device no address"
