"""All that is wrong in the sheets, gathered so that it can be mended in one go."""

import difflib
import re
from collections import defaultdict
from collections.abc import Collection

from launcher.sheets.sheet import Sheet, SheetRow
from node.errors import UserError, printable

_LIKE_A_DATE = re.compile(r"\d+[-./ ][^\W\d]{3}|[^\W\d]{3}-\d\d$|\d+[-./]\d+[-./]\d+$|\d{5}$")


class Mistakes:
    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], set[int]] = defaultdict(set)

    def add(self, sheet: Sheet, row: SheetRow | None, problem: str) -> None:
        self._rows[sheet.path.name, problem] |= {row.number} if row else set()

    def lines(self) -> list[str]:
        """By sheet and row. What many rows have in common is said once."""
        found = sorted(self._rows.items(), key=lambda x: (x[0][0], min(x[1], default=0)))
        return [printable(f"{sheet}: {_rows(rows)}{problem}") for (sheet, problem), rows in found]

    def refuse(self) -> None:
        if lines := self.lines():
            raise UserError("\n  ".join([f"{len(lines)} mistake(s) in the sheets:", *lines]))


def unknown_name(kind: str, name: str, known: Collection[str]) -> str:
    """For a name that is not among those known, with the likely cause."""
    if _LIKE_A_DATE.match(name):
        advice = "; if the spreadsheet has made a date of it, type it again after an apostrophe"
    elif close := difflib.get_close_matches(name, known, 1):
        advice = f"; did you mean {close[0]!r}?"
    else:
        advice = "; was the sheet saved as UTF-8?" * (not all(map(str.isascii, known)))
    return f"no {kind} is named {name!r}{advice}"


def _rows(numbers: set[int]) -> str:
    firsts = sorted(each for each in numbers if each - 1 not in numbers)
    lasts = sorted(each for each in numbers if each + 1 not in numbers)
    runs = [str(a) if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True)]
    return f"row{'s' * (len(numbers) > 1)} {', '.join(runs)}: " if numbers else ""
