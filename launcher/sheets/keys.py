"""A row's cells as the keys of a config, each with the row that it came from."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel, ValidationError

from launcher.sheets.cells import typed
from launcher.sheets.sheet import EVERY, Mistakes, Sheet, SheetRow
from node.schema.files import problem_of


class Cell(NamedTuple):
    column: str
    text: str
    row: SheetRow

    @property
    def is_default(self) -> bool:
        return EVERY in self.row.key


def cells_of(*rows: SheetRow | None) -> dict[str, Cell]:
    """The last row is the one in question, and those before it give defaults."""
    own, found = rows[-1], {}
    assert own
    for row in filter(None, rows):
        for column, text in row.cells.items():
            for name in ("station", "line") if row is not own else ():
                text = text.replace(f"{{{name}}}", own[name])
            found[column] = Cell(column, text, row)
    return found


def keys_of(model: type[BaseModel], without: Collection[str] = ()) -> dict[str, Any]:
    """The type of each key. Those of inner tables are written with a dot."""
    found: dict[str, Any] = {}
    for key, field in model.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        inner = [x for x in kinds if isinstance(x, type) and issubclass(x, BaseModel)]
        if key in without:
            continue
        if inner:
            found |= {f"{key}.{name}": kind for name, kind in keys_of(inner[0]).items()}
        else:
            found[key] = field.annotation
    return found


class KeyTable:
    """One table of a config as it is filled in from a row, with its mistakes put down there."""

    def __init__(
        self, sheet: Sheet, row: SheetRow, types: Mapping[str, Any], mistakes: Mistakes
    ) -> None:
        self.data: dict[str, Any] = {}
        self.types = types
        self._sheet, self._row, self._mistakes = sheet, row, mistakes
        self._origins: dict[str, Cell] = {}
        self._failed: set[str] = set()

    def put(self, key: str, cell: Cell, text: str | None = None) -> None:
        self._origins[key] = cell
        try:
            value = typed(text or cell.text, self.types[key], self._sheet.decimal)
        except ValueError as error:
            self._failed.add(key)
            self.refuse(cell, str(error))
            return
        *outer, last = key.split(".")
        table = self.data
        for name in outer:
            table = table.setdefault(name, {})
        table[last] = value

    def refuse(self, cell: Cell, problem: str) -> None:
        self._mistakes.add(self._sheet, cell.row, f"{cell.column}: {problem}")

    def check(
        self, model: type[BaseModel], data: Mapping[str, Any], columns: Mapping[str, str]
    ) -> bool:
        """`columns` names the column of each key that has another name in the sheet."""
        is_sound = not self._failed
        for key, problem in _problems(model, data):
            is_sound = False
            if cell := self._origins.get(key):
                if key not in self._failed:
                    self.refuse(cell, problem)
            elif key != "points":  # each point's own row has been told
                column = columns.get(key, key)
                self._mistakes.add(self._sheet, self._row, f"{column}: " * bool(key) + problem)
        return is_sound


def _problems(model: type[BaseModel], data: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    try:
        model.model_validate(data)
    except ValidationError as error:
        for each in error.errors(include_url=False):
            yield ".".join(x for x in each["loc"] if isinstance(x, str)), problem_of(each)
