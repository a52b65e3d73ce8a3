"""The values in an export, be it wide, with a column for each tag, or long, with a row for each."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from launcher.replay.exports import Export, Record, exports_in
from launcher.replay.tags import BREAKER, Buses, Channel, Tag, Tags, in_unit
from launcher.sheets.cells import without_mark
from launcher.sheets.sheet import unknown_name
from node.errors import UserError
from node.schema.fields import MAX_MW
from node.sources.base import values
from node.sources.base.telemetry import is_possible
from node.sources.tables.entries import ALERT, QUALITY
from node.sources.tables.headers import FLOW, LIMIT, UNIT_WORD, Wanted, fold, positions, split_unit
from node.sources.tables.numbers import decimal_mark, parse_number
from node.sources.tables.telemetry_columns import TELEMETRY_COLUMNS
from node.sources.tables.times import TIME_COLUMNS, joined_stamp

_LONG = {
    "tag": ("tagname", "line", "lineid", "point(name|id)?", "signal", "name", "id"),
    "value": ("flowmw", "flow", "val", "mw"),
}
_BESIDE = {LIMIT: ("limit", "rating"), **TELEMETRY_COLUMNS, BREAKER: ()}
_BUSES = "bus", "to_bus"
_COLUMNS = {
    **TIME_COLUMNS, **_LONG, **_BESIDE, **dict.fromkeys(_BUSES, ()),
    "node": ("station", "substation"), "unit": ("uom",),
}  # fmt: skip
RECORDED = "surveyed_at"  # the first column of a flow record, and its time
_ROWS_FOR_THE_MARK = 200
_MOST_UNMATCHED = 10_000

# A time as it is written, and values by the number of their channel. NaN is one that is unusable.
Sample = tuple[str, list[tuple[int, float]]]


@dataclass
class Findings:
    """What reading has shown of the data."""

    channels: dict[Channel, int] = field(default_factory=dict)  # numbered as they come
    labels: dict[int, str] = field(default_factory=dict)  # as the files have them
    unmatched: dict[str, None] = field(default_factory=dict)
    unusable: Counter[int] = field(default_factory=Counter)
    examples: dict[int, str] = field(default_factory=dict)  # of those
    skipped: list[str] = field(default_factory=list)  # tabs with no flows
    buses: Buses = field(default_factory=dict)
    is_recorded: bool = True  # all is from a flight recorder, so each time is one whole survey


class SampleReader:
    def __init__(self, tags: Tags, encoding: str | None, decimal: str | None) -> None:
        self.found = Findings()
        self._tags, self._encoding, self._decimal = tags, encoding, decimal
        self._known: dict[tuple[str, str, str], Tag | None] = {}

    @property
    def names(self) -> list[str]:
        return self._tags.names

    def samples_in(self, path: Path) -> Iterator[Sample]:
        unfit, has_some = [], False
        for export in exports_in(path, self._encoding, self._score):
            if not self._score(export.headers):
                unfit.append(export)
                continue
            has_some = True
            yield from _Table(self, export, path).samples()
        if not has_some:
            raise self._no_flows(path, unfit[0].headers if unfit else [])
        self.found.skipped += (each.origin for each in unfit)

    def tag_of(self, name: str, node: str = "", unit: str = "") -> Tag | None:
        if (key := (name, node, unit)) not in self._known:
            tag = self._tags.of(without_mark(name), without_mark(node))
            tag = in_unit(tag, unit) if tag and unit else tag
            if len(self._known) < _MOST_UNMATCHED or tag:
                self._known[key] = tag
                if name and not tag:
                    self.found.unmatched[f"{name} [{unit}]" if unit else name] = None
        return self._known.get(key)

    def number_of(self, channel: Channel, label: str) -> int:
        number = self.found.channels.setdefault(channel, len(self.found.channels))
        self.found.labels.setdefault(number, label)
        return number

    def decimal_of(self, export: Export, cells: list[str]) -> str | None:
        has_commas = any(re.fullmatch(r"[-+]?[\d.]*,\d+", cell) for cell in cells)
        return self._decimal or decimal_mark(cells, None if has_commas else export.usual_decimal)

    def _score(self, headers: Sequence[str]) -> int:
        headers = list(map(without_mark, headers))
        if _LONG.keys() <= _places(headers).keys():
            return len(headers)
        return sum(self._tags.of(each) is not None for each in headers if each)

    def _no_flows(self, path: Path, headers: list[str]) -> UserError:
        names = [each for each in headers[1:] if each]
        nearest = f": {unknown_name('line', names[0], self._tags.names)}" if names else ""
        return UserError(
            f"{path}: no row of headers names a line of the model, or has tag and value{nearest}\n"
            "give your own names with --lines or --points"
        )


def _places(headers: Sequence[str]) -> dict[str, int]:
    return {key: at[0] for key, at in positions(headers, _COLUMNS, Wanted({}, ())).items()}


class _Table:
    def __init__(self, reader: SampleReader, export: Export, path: Path) -> None:
        self._reader, self._export, self._found = reader, export, reader.found
        self._places = places = _places(export.headers)
        self._is_long = _LONG.keys() <= places.keys()
        self._is_recorded = self._is_long and export.headers[0] == RECORDED
        self._found.is_recorded &= self._is_recorded
        self._units = dict[int, str]()
        self._stamp_of_all = ""
        if not TIME_COLUMNS.keys() & places.keys():
            if self._is_long and not self._is_recorded:  # a survey is of one time
                self._stamp_of_all = re.sub(r"^\D+|(\.[a-z]+)+$", "", path.name)
            else:
                places["timestamp"] = 0
        others = [(x, fold(name)) for x, name in enumerate(export.headers)]
        self._flags = [x for x, name in others if re.fullmatch(f"{QUALITY}|{ALERT}", name)]
        self._used_flags = set[int]()

    def samples(self) -> Iterator[Sample]:
        headers = self._export.headers
        records = (x for x in self._export.records if any(x[1]) and x[1] != headers)
        first = list(islice(records, _ROWS_FOR_THE_MARK))
        if first and any(re.fullmatch(rf"[(\[]?({UNIT_WORD})[)\]]?", x, re.I) for x in first[0][1]):
            has_digits = any(re.search(r"\d", each) for each in first[0][1])
            self._units = {} if has_digits else dict(enumerate(first.pop(0)[1]))
        columns = self._long_columns() if self._is_long else self._wide_columns()
        numbers = [x[at] for _, x in first for at in columns if at < len(x)]
        self._decimal = self._reader.decimal_of(self._export, numbers)
        if self._is_long:
            self._used_flags = {at for _, x in first for at in self._flags if "".join(x[at:][:1])}
        for record in chain(first, records):
            cells = self._padded(record)
            read = self._long(record[0], cells) if self._is_long else self._wide(record[0], cells)
            yield self._stamp(cells), list(read)

    def _padded(self, record: Record) -> list[str]:
        (line, cells), width = record, len(self._export.headers)
        if any(cells[width:]):
            raise UserError(
                f"{self._export.origin}: line {line}: {len(cells)} cells under {width} headers; "
                "put quotes round cells that contain the separator"
            )
        return cells + [""] * (width - len(cells))

    def _stamp(self, cells: list[str]) -> str:
        time, day = (self._cell(cells, each) for each in TIME_COLUMNS)
        in_hours = bool(re.fullmatch(r"[01]?[0-9]|2[0-4]", time))
        return joined_stamp(day, time, in_hours) or self._stamp_of_all

    def _cell(self, cells: list[str], column: str) -> str:
        return cells[self._places[column]] if column in self._places else ""

    def _wide_columns(self) -> list[int]:
        times = {self._places.get(each) for each in TIME_COLUMNS}
        self._columns: dict[int, tuple[int, Tag]] = {}
        for at, name in enumerate(self._export.headers):
            unit = self._units.get(at, "").strip("()[]- ")
            if at not in times and (tag := self._reader.tag_of(name, unit=unit)):
                number = self._reader.number_of(tag.channel, name)
                if twin := [x for x, each in self._columns.items() if each[0] == number]:
                    names = f"{self._export.headers[twin[0]]!r} and {name!r}"
                    raise UserError(f"{self._export.origin}: {names} are one meter; remove one")
                self._columns[at] = number, tag
        return list(self._columns)

    def _long_columns(self) -> list[int]:
        at = self._places["value"]
        unit = self._units.get(at) or split_unit(self._export.headers[at])[1]
        self._unit = unit * (unit.casefold() != "mw")  # which leaves a tag its own
        return [self._places[each] for each in ("value", *_BESIDE) if each in self._places]

    def _wide(self, line: int, cells: list[str]) -> Iterator[tuple[int, float]]:
        for at, (number, tag) in self._columns.items():
            yield number, self._value(line, cells[at], number, tag)

    def _long(self, line: int, cells: list[str]) -> Iterator[tuple[int, float]]:
        name, node, unit = (self._cell(cells, each) for each in ("tag", "node", "unit"))
        if self._is_recorded:  # as the lookout had it, even if the model lacks that line
            tag = Tag(Channel(_unmarked(node), _unmarked(name), FLOW))
        elif found := self._reader.tag_of(name, node, unit or self._unit):
            tag = found
        else:
            return
        if node and self._cell(cells, "bus"):
            bus, to_bus = (_unmarked(self._cell(cells, each)) for each in _BUSES)
            self._found.buses[tag.channel[:2]] = bus, to_bus
        number = self._reader.number_of(tag.channel, f"{name} at {node}" if node else name)
        if word := next(filter(None, (self._bad_flag(cells, x) for x in self._flags)), None):
            yield number, self._unusable(number, word)
            return
        yield number, self._value(line, self._cell(cells, "value"), number, tag)
        for column in (each for each in _BESIDE if self._cell(cells, each)):
            if beside := in_unit(Tag(tag.channel), column):
                number = self._reader.number_of(beside.channel, f"{column} of {name}")
                yield number, self._value(line, self._cell(cells, column), number, beside)

    def _bad_flag(self, cells: list[str], at: int) -> str | None:
        header, word = self._export.headers[at], cells[at]
        if re.fullmatch(ALERT, fold(header)):
            return None if values.raises_no_alert(word) else header
        is_bad = (word or at in self._used_flags) and values.quality_problem(header, word, None)
        return f"{header} {word}" if is_bad else None

    def _value(self, line: int, cell: str, number: int, tag: Tag) -> float:
        quantity = tag.channel.quantity
        if quantity == BREAKER and (position := values.position_of(cell)) is not None:
            return position
        try:
            value = parse_number(cell, self._decimal) * tag.factor
        except ValueError as error:
            if "decimal" in str(error):
                problem = re.sub(r", or set decimal.*", ", or give --decimal", str(error))
                raise UserError(f"{self._export.origin}: line {line}: {problem}") from None
            return self._unusable(number, cell) if cell else math.nan
        return value if _is_possible(quantity, value) else self._unusable(number, cell)

    def _unusable(self, number: int, word: str) -> float:
        self._found.unusable[number] += 1
        self._found.examples.setdefault(number, word[:40])
        return math.nan


def _unmarked(name: str) -> str:
    return without_mark(name, only_formulas=True)


def _is_possible(quantity: str, value: float) -> bool:
    if quantity == BREAKER:
        return value in (0, 1)
    if quantity in (FLOW, LIMIT):
        return (-MAX_MW if quantity == FLOW else 0) < value <= MAX_MW
    return is_possible(quantity, value)
