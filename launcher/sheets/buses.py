"""The sheet that says which station each bus belongs to."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from launcher.sheets.mistakes import Mistakes, unknown_name
from launcher.sheets.reading import read_sheet
from launcher.sheets.sheet import Row, station_key
from node.schema.fields import Name
from node.schema.files import problem_of


def read_stations_of(path: Path, buses: Sequence[str]) -> dict[str, str]:
    """By bus. One that the model knows only by number can be given as that."""
    sheet, mistakes = read_sheet(path, ("bus", "station")), Mistakes()
    known = {station_key(name): name for name in buses}
    names: TypeAdapter[str] = TypeAdapter(Name)
    spelling: dict[str, str] = {}
    first_with: dict[str, Row] = {}
    found = {}
    for row in (row for row in sheet.rows if row["station"]):
        bus = known.get(station_key(row["bus"])) or known.get(f"bus{row['bus']}")
        if bus is None:
            mistakes.add(sheet, row, unknown_name("bus", row["bus"], buses))
            continue
        if (first := first_with.setdefault(bus, row)).key != row.key:
            mistakes.add(sheet, row, f"row {first.number} puts {bus} in another station")
        try:
            name = names.validate_python(row["station"])
        except ValidationError as error:
            mistakes.add(sheet, row, f"station: {problem_of(error.errors()[0])}")
        else:
            found[bus] = spelling.setdefault(station_key(name), name)
    mistakes.refuse()
    return found
