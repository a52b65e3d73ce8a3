"""The parts of an SCL file that browsing needs, read safely and within bounds."""

import codecs
import io
import re
from pathlib import Path
from typing import BinaryIO
from xml.etree.ElementTree import Element, SubElement
from xml.parsers import expat

from node.errors import UserError
from node.system.text import MIB, opened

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
}  # fmt: skip
_KEPT_BY_NAME = {"SDI": "units", "DAI": "SIUnit"}
_ATTRIBUTES = {
    "name", "desc", "id", "type", "inst", "prefix", "lnClass", "lnType", "lnInst", "ldName",
    "ldInst", "iedName", "apName",
}  # fmt: skip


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
            raise ValueError(
                f"it has over {MAX_ELEMENTS:,} elements; browse each device's CID file"
            )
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
        if tag == "DOI":  # most of a large file is in those of other nodes
            return self.open[-1].get("lnClass", "").startswith(("M", "GGIO", "XCBR"))
        return tag not in _KEPT_BY_NAME or attributes.get("name") == _KEPT_BY_NAME[tag]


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
