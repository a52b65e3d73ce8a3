"""Browsing a station's SCD file, or a device's CID file, which is read within bounds."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO
from xml.etree.ElementTree import Element, SubElement
from xml.parsers import expat

from pydantic import ValidationError

from launcher.browsing.found import (
    BREAKER,
    POWER,
    Found,
    is_breaker,
    is_generic,
    is_instantaneous,
    is_present_power,
    telemetry_in,
)
from node.errors import UserError
from node.network.addresses import format_address
from node.sources.iec61850.config import MMS_PORT, USUAL_ADDRESSING, Addressing
from node.sources.iec61850.objects import POWER_OBJECTS, WATTS
from node.system.text import MIB, opened

_ADDRESSING_KEYS = {
    "OSI-TSEL": "t_selector", "OSI-SSEL": "s_selector", "OSI-PSEL": "p_selector",
    "OSI-AP-Title": "ap_title", "OSI-AE-Qualifier": "ae_qualifier",
}  # fmt: skip
_WATTS = {"W", "Watts", *map(str, WATTS)}
_MAX_FOUND = 100_000
MAX_BYTES = 512 * MIB
MAX_ELEMENTS = 1_000_000
_MAX_DEPTH = 100
_MAX_TAG_CHUNKS = 4
_MAX_TEXT = 200
_NAMESPACE = "http://www.iec.ch/61850/"
# Any other element is skipped, with all that is within it.
_KEPT = {
    "SCL", "Substation", "VoltageLevel", "Bay", "ConductingEquipment", "SubEquipment", "Function",
    "SubFunction", "EqFunction", "EqSubFunction", "LNode", "Communication", "SubNetwork",
    "ConnectedAP", "Address", "P", "IED", "AccessPoint", "Server", "LDevice", "LN", "DOI", "SDI",
    "DAI", "Val", "DataTypeTemplates", "LNodeType", "DO", "DOType", "DA", "DAType", "BDA",
    "Inputs", "ExtRef",
}  # fmt: skip
_KEPT_BY_NAME = {"SDI": ("units",), "DAI": ("SIUnit", "setVal")}
_ATTRIBUTES = {
    "name", "desc", "id", "type", "inst", "prefix", "lnClass", "lnType", "lnInst", "ldName",
    "ldInst", "iedName", "apName",
}  # fmt: skip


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
        self._of_breakers = {
            (node.get("iedName"), node.get("ldInst"), _node_name(node, "lnInst"))
            for equipment in self._root.iterfind("Substation//ConductingEquipment[@type='CBR']")
            for node in equipment.iter("LNode")
        }
        self._addresses: dict[str | None, dict[str | None, dict[str | None, str]]] = {}
        for point in self._root.iterfind("Communication/SubNetwork/ConnectedAP"):
            address = {x.get("type"): (x.text or "").strip() for x in point.iterfind("Address/P")}
            if _device_at(address):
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
        host, addressing = _device_at(address), self._addressing(device, address)
        has_breakers = access.find("Server/LDevice/LN[@lnClass='XCBR']") is not None
        for logical in access.iterfind("Server/LDevice"):
            domain = logical.get("ldName") or device + logical.get("inst", "")
            for node in logical.iterfind("LN"):
                name = _node_name(node, "inst")
                bay = self._bays.get((device, logical.get("inst"), name))
                objects = list(self._objects_of(node, name))
                if not has_breakers and self._controls_a_breaker(device, logical, node):
                    objects.append((BREAKER, "Pos", "by way of the process bus"))
                for kind, data, about in objects:
                    words = ", ".join(filter(None, (bay, device, node.get("desc"), about)))
                    problem = _problem_with(device, host)
                    reference, place = f"{domain}/{name}.{data}", bay or device
                    yield Found(kind, reference, host, place, None, problem, words, addressing)

    def _controls_a_breaker(self, device: str, logical: Element, node: Element) -> bool:
        """A breaker on a process-bus device has no MMS of its own, but its CSWI mirrors it."""
        place = device, logical.get("inst"), _node_name(node, "inst")
        hears_one = node.find("Inputs/ExtRef[@lnClass='XCBR']") is not None
        return node.get("lnClass") == "CSWI" and (hears_one or place in self._of_breakers)

    def _objects_of(self, node: Element, name: str) -> Iterator[tuple[str, str, str | None]]:
        is_of_use = node.get("lnClass", "").startswith(("M", "XSWI", "YLTC", "ATCC"))
        if not (is_breaker(name) or is_generic(name) or is_of_use):
            return
        objects = self._parts.get(("LNodeType", node.get("lnType")))
        if objects is None:
            warning = f"{name} is left out: the file lacks its type {node.get('lnType')}"
            self.warnings.append(warning)
        instances = {each.get("name"): each for each in node.iterfind("DOI")}
        for data, template in (objects or {}).items():
            own = instances.get(data, Element(""))
            if is_breaker(name) and data == "Pos":
                yield BREAKER, data, own.get("desc")
            elif is_present_power(name, data):
                if self._measures_now(instances, objects or {}):
                    yield POWER, data, own.get("desc")
            elif (more := telemetry_in(name, data)) and self._measures_now(
                instances, objects or {}
            ):
                yield *more, own.get("desc")
            elif is_generic(name) and (data in POWER_OBJECTS or self._is_in_watts(own, template)):
                yield POWER, data, own.get("desc")

    def _measures_now(self, own: dict[str | None, Element], templates: dict[str, Element]) -> bool:
        """With a ClcMth, an MMXU may hold a mean or a maximum."""
        if (template := templates.get("ClcMth")) is None:
            return True
        default = self._parts.get(("DOType", template.get("type")), {}).get("setVal", Element(""))
        method = own.get("ClcMth", Element("")).findtext("DAI/Val") or default.findtext("Val")
        return is_instantaneous(method)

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


def _device_at(address: dict[str | None, str]) -> str:
    """As the sheet of points takes it. Empty if it has no address, as on a process bus."""
    host = address.get("IP") or address.get("IPv6") or address.get("DNSName") or ""
    port = address.get("MMS-Port", "")
    if host and port.isdecimal() and int(port) != MMS_PORT:
        return format_address((host, int(port)))
    return host


def _node_name(node: Element, instance: str) -> str:
    return "".join(node.get(key, "") for key in ("prefix", "lnClass", instance))


def _problem_with(device: str, host: str) -> str | None:
    if device == "TEMPLATE":
        return "from a template, so put the device's own name for TEMPLATE"
    return None if host else "the file gives its device no address"


class _Builder:
    def __init__(self) -> None:
        self.open = [Element("")]
        self._skipped = self._count = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        if len(self.open) + self._skipped > _MAX_DEPTH:
            raise ValueError(f"its elements are nested over {_MAX_DEPTH} deep")
        if len(self.open) == 1 and not self._skipped and tag != "SCL":
            raise ValueError(f"it is XML of {tag[:40]!r}, not an SCD or CID file")
        if self._skipped or not self._is_kept(namespace, tag, attributes):
            self._skipped += 1
            return
        self._count += 1
        if self._count > MAX_ELEMENTS:
            advice = "browse each device's CID file"
            raise ValueError(f"it has over {MAX_ELEMENTS:,} elements; {advice}")
        kept = {key: text[:_MAX_TEXT] for key, text in attributes.items() if key in _ATTRIBUTES}
        self.open.append(SubElement(self.open[-1], tag, kept))

    def end(self, _: str) -> None:
        if self._skipped:
            self._skipped -= 1
        else:
            self.open.pop()

    def text(self, text: str) -> None:
        if not self._skipped and (element := self.open[-1]).tag in ("P", "Val"):
            element.text = ((element.text or "") + text).lstrip()[:_MAX_TEXT]

    def _is_kept(self, namespace: str, tag: str, attributes: dict[str, str]) -> bool:
        if tag not in _KEPT or (namespace and not namespace.startswith(_NAMESPACE)):
            return False
        if tag == "Inputs":
            return self.open[-1].get("lnClass") == "CSWI"
        if tag == "DOI":  # most of a large file is in those of other nodes
            return self.open[-1].get("lnClass", "").startswith(("M", "GGIO", "XCBR"))
        return tag not in _KEPT_BY_NAME or attributes.get("name") in _KEPT_BY_NAME[tag]


def read_scl(path: Path) -> Element:
    builder, parser = _Builder(), expat.ParserCreate("utf-8", " ")
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.text, _refuse_doctype
    try:
        with opened(path) as file:
            if file.seek(0, io.SEEK_END) > MAX_BYTES:
                raise ValueError(f"it is larger than the limit of {MAX_BYTES // MIB} MiB")
            _feed(parser, file)
        return builder.open[0][0]
    except expat.ExpatError as error:
        problem = f"line {error.lineno}: {expat.ErrorString(error.code)}; is it whole, and XML?"
    except IndexError:
        problem = "its namespace is not that of IEC 61850"
    except (ValueError, LookupError) as error:
        problem = str(error)
    raise UserError(f"{path}: not readable as SCL: {problem}")


def _feed(parser: expat.XMLParserType, file: BinaryIO) -> None:
    """As UTF-8, since expat knows few encodings. Every one agrees on references."""
    file.seek(0)
    encoding = _encoding_of(file.read(200))
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors="replace")
    chunk, stuck = text.read(MIB).lstrip("\ufeff \t\n"), 0
    while chunk:
        before = parser.CurrentByteIndex
        parser.Parse(chunk, False)
        stuck = stuck + 1 if parser.CurrentByteIndex == before else 0
        if stuck > _MAX_TAG_CHUNKS:
            raise ValueError(f"one tag is longer than {_MAX_TAG_CHUNKS} MiB")
        chunk = text.read(MIB)
    parser.Parse("", True)


def _encoding_of(head: bytes) -> str:
    if head.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise ValueError("it is an archive; unpack it")
    for marks, encoding in (
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, b"<\0"), "utf-16-le"),
        ((codecs.BOM_UTF16_BE, b"\0<"), "utf-16-be"),
        ((codecs.BOM_UTF8,), "utf-8"),
    ):
        if head.startswith(marks):
            return encoding
    # A tool that has saved it again in one byte a letter may have left "utf-16" standing.
    declared = re.search(rb"encoding=[\"'](?!(?i:utf))([\w.-]+)", head)
    return declared[1].decode() if declared else "utf-8"


def _refuse_doctype(*_: object) -> None:
    raise ValueError("it has a DOCTYPE, which SCL does not use and which could pull in other files")
