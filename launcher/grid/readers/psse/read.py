"""A case from a .raw or a .rawx file."""

import json
import re
from collections import defaultdict, deque
from typing import NamedTuple

from launcher.grid.case import Case
from launcher.grid.readers.model import NetworkModel
from launcher.grid.readers.psse.branches import Branches
from launcher.grid.readers.psse.injections import Injections
from launcher.grid.readers.psse.records import TITLES, VERSIONS, Record, Tables, fields, sections
from launcher.grid.readers.psse.wiring import TopologyProcessor
from node.errors import UserError

_READ = {*TITLES, "caseid", "ntermdcconv", "subnode", "subswd", "subterm"}
_TOKEN = re.compile(
    r"""'(?:[^']|'')*'(?![^\s,/])|'.*?'(?![^\s,/])|".*?"(?![^\s,/])|/.*|,|[^\s,/]+"""
)
_VERSION_IN_COMMENT = re.compile(r"PSS\S*E[- ]+(\d\d)\b", re.IGNORECASE)
_SECTION_IN_COMMENT = re.compile(
    r"end of (?:system )?(system-wide|bus|load|fixed shunt|generator|branch|switching device"
    r"|transformer) data",
    re.IGNORECASE,
)
_POINTS_PER_LINE = 6
_TERMINAL_FIELDS = {"B": "jbus eqid", "2": "jbus eqid", "3": "jbus kbus eqid"}


def read_psse(text: str, origin: str) -> Case:
    is_json = text.lstrip().startswith("{")
    tables, notes = (rawx_tables(text, origin), []) if is_json else raw_tables(text, origin)
    heading = tables["caseid"][0]
    if heading.code("ic", 0):
        raise heading.refusal("IC is 1, so it holds changes to another case; save the whole case")
    model = NetworkModel(origin, heading.positive("sbase", 100), notes=notes)
    wiring = TopologyProcessor(tables, model)
    Branches(tables, wiring, model).add_to_model()
    Injections(tables, wiring, model).add_to_model()
    swings = set(model.slacks)
    if any(len(swings.intersection(island)) > 1 for island in model.islands()):
        notes.append("of several swing buses in an island, all but the first keep their output")
    return model.case()


def rawx_tables(text: str, origin: str) -> Tables:
    """The JSON of a .rawx file, as tables."""
    try:
        document = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "is cut short: it ends at" if cut else f"is not valid JSON: {error.msg} at"
        raise UserError(f"{origin}: {cause} line {error.lineno}") from None
    except (RecursionError, ValueError):
        document = None
    network = document.get("network") if isinstance(document, dict) else None
    tables: Tables = defaultdict(list)
    for name, table in network.items() if isinstance(network, dict) else ():
        match table:
            case _ if name not in _READ:
                pass
            case {"fields": list(fields), "data": list(data)}:
                rows = data if all(isinstance(row, list) for row in data) else [data]
                for number, row in enumerate(rows, 1):
                    cells = zip(fields, row, strict=False)
                    given = {str(key).lower(): str(x) for key, x in cells if x is not None}
                    tables[name].append(Record(f"{origin}: row {number} of {name}", given))
            case _:
                raise UserError(f"{origin}: its table {name} needs the lists fields and data")
    if not tables["caseid"]:
        raise UserError(f"{origin}: has no network.caseid; is this a PSS/E .rawx file?")
    return tables


class _Line(NamedTuple):
    number: int
    cells: list[str]
    comment: str


def raw_tables(text: str, origin: str) -> tuple[Tables, list[str]]:
    """The tables, and notes."""
    return _Reader(text, origin).read()


def _split(number: int, text: str) -> _Line:
    """Commas or blanks part the cells, and two commas leave one at its default."""
    cells, comment, after_comma = [], "", True
    for token in _TOKEN.findall(text):
        if token[0] == "/":
            comment = token
        elif token != ",":
            quoted = len(token) > 1 and token[0] == token[-1] and token[0] in "'\""
            # The blank keeps a name such as '0' or 'Q' from ending its section.
            cells.append(token[1:-1].replace("''", "'") + " " if quoted else token)
        elif after_comma:
            cells.append("")
        after_comma = token == ","
    return _Line(number, cells, comment)


class _Reader:
    def __init__(self, text: str, origin: str) -> None:
        self._origin, self._title = origin, "heading"
        self._tables: Tables = defaultdict(list)
        lines = enumerate(text.rstrip("\x1a\n").split("\n"), 1)  # DOS ends a file with ^Z
        listed = [(n, line) for n, line in lines if not line.lstrip().startswith("@!")]
        start = next((i for i, (_, line) in enumerate(listed) if line.strip()), None)
        if start is None:
            raise UserError(f"{origin}: is empty")
        self._last = listed[-1][0]
        self._version = self._version_in(heading := _split(*listed[start]))
        self._fields = fields(self._version)
        self._add("caseid", heading, rev=str(self._version))
        split = (_split(*each) for each in listed[start + 3 :])  # two lines of free text come first
        self._lines = deque(line for line in split if line.cells)

    def read(self) -> tuple[Tables, list[str]]:
        if self._version >= 34:
            self._skip_solver_settings()
        order = sections(self._version)
        for index, table in enumerate(order):
            self._title = TITLES[table]
            # Many programs stop without a Q once they have no more to say.
            if not self._lines and index > order.index("facts"):
                doubt = f"it ends without a Q before its {self._title} data; is it cut short?"
                return self._tables, [doubt] * ("indmach" in order[index:])
            while line := self._next_record():
                self._read_record(table, line)
        return self._tables, []

    def _version_in(self, heading: _Line) -> int:
        record = Record(f"{self._origin}: line {heading.number}", {})
        stated = "".join(heading.cells[2:3]).partition(".")[0]
        in_comment = _VERSION_IN_COMMENT.search(heading.comment)
        version = stated or (in_comment[1] if in_comment else "")
        if heading.cells[:1] not in (["0"], ["1"], [""]) or not re.fullmatch(r"\d\d", version):
            raise record.refusal(
                "a PSS/E file begins with 0, its MVA base and its version, as in '0, 100.0, 33'"
            )
        if int(version) not in VERSIONS:
            raise record.refusal(
                f"PSS/E version {version}, and gridfly reads {VERSIONS[0]} to "
                f"{VERSIONS[-1]}; save the case in one of those, or as .rawx"
            )
        return int(version)

    def _skip_solver_settings(self) -> None:
        while self._lines and self._lines[0].cells[0][:1].isalpha():
            self._lines.popleft()
        if self._lines and self._lines[0].cells[0] == "0":
            self._title = "system-wide"
            self._next_record()

    def _next_line(self) -> _Line:
        if not self._lines:
            raise UserError(
                f"{self._origin}: is cut short: it ends at line {self._last}, in the "
                f"{self._title} data"
            )
        return self._lines.popleft()

    def _next_record(self) -> _Line | None:
        """None at the end of a section. Q ends them all."""
        if self._lines and self._lines[0].cells[0].upper() == "Q":
            return None
        line = self._next_line()
        if line.cells[0] != "0":
            return line
        ended = _SECTION_IN_COMMENT.search(line.comment)
        if ended and ended[1].lower() != self._title:
            raise UserError(
                f"{self._origin}: line {line.number} ends the {ended[1].lower()} data, where "
                f"version {self._version} has its {self._title} data; is the version on the "
                "first line right?"
            )
        return None

    def _record(self, line: _Line, fields: dict[str, str]) -> Record:
        place = f"line {line.number}, in the {self._title} data of PSS/E {self._version}"
        return Record(f"{self._origin}: {place}", fields)

    def _add(self, table: str, line: _Line, **more: str) -> Record:
        first, *further = self._fields[table]
        record = self._record(line, dict(zip(first, line.cells, strict=False)) | more)
        if table == "transformer" and not record.bus("kbus", 0):
            further.pop()
        for names in further:
            record.fields.update(zip(names, self._next_line().cells, strict=False))
        self._tables[table].append(record)
        return record

    def _read_record(self, table: str, line: _Line) -> None:
        if table == "impcor":
            self._read_correction(line)
        elif table in self._fields:
            record = self._add(table, line)
            if table == "ntermdc":
                for _ in range(record.whole("nconv")):
                    self._add("ntermdcconv", self._next_line(), name=record.text("name"))
                for _ in range(record.whole("ndcbs") + record.whole("ndcln")):
                    self._next_line()
            elif table == "gne":
                self._read_device(record, line)
            elif table == "sub":
                self._read_substation(record.text("isub"))

    def _read_correction(self, line: _Line) -> None:
        names = ["tap", "refact", "imfact"][: 3 if self._version >= 34 else 2]
        table, *cells = line.cells
        while True:
            for start in range(0, len(cells), len(names)):
                fields = dict(zip(names, cells[start:], strict=False))
                point = self._record(line, fields | {"itable": table})
                if not point.number("refact", 0) and not point.number("imfact", 0):
                    return
                self._tables["impcor"].append(point)
            full = self._version >= 34 and len(cells) == _POINTS_PER_LINE * len(names)
            if not full or not self._lines or len(self._lines[0].cells) == 1:
                return
            cells = (line := self._next_line()).cells

    def _read_device(self, record: Record, line: _Line) -> None:
        """A GNE record runs on for as many values as it announces."""
        names = ["nreal", "nintg", "nchar", "stat", "owner", "nmet"]
        cells = line.cells[3 + record.whole("nterm", 1) :]
        if len(cells) <= names.index("stat"):
            cells = [*cells, "", "", ""][:3] + [*self._next_line().cells, "", ""][:3]
        record.fields.update(zip(names, cells, strict=False))
        left = sum(record.whole(name, 0) for name in names[:3]) - len(cells[len(names) :])
        while left > 0:
            left -= len(self._next_line().cells)

    def _read_substation(self, number: str) -> None:
        for table in ("subnode", "subswd", "subterm"):
            while line := self._next_record():
                record = self._add(table, line, isub=number)
                if table == "subterm":
                    names = _TERMINAL_FIELDS.get(record.text("type"), "eqid").split()
                    record.fields.update(zip(names, line.cells[3:], strict=False))
