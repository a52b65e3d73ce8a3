"""Numbers as people write them, without guessing between 1.234 and 1234."""

import re
from collections.abc import Iterable

_MINUS_SIGNS = str.maketrans("\u2212\u2012\u2013\uff0d", "----")
_GROUPING_GAP = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
# Nearly every cell is like this, and needs none of the care below.
PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?", re.ASCII)
_SPELLING = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}


def _tidy(cell: str) -> str:
    if PLAIN_NUMBER.fullmatch(cell):
        return cell
    text = re.sub(r"\s*MW$", "", cell.strip().translate(_MINUS_SIGNS))
    if accountants := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", text):
        text = f"-{accountants[1] or accountants[2]}"
    return _GROUPING_GAP.sub("", text)


def _possible_marks(text: str) -> list[str]:
    return [decimal for decimal, spelling in _SPELLING.items() if spelling.fullmatch(text)]


def decimal_mark(cells: Iterable[str], default: str | None) -> str | None:
    """The mark that the unambiguous cells use; `default` if none shows it; None if they clash."""
    shown = {marks[0] for cell in cells if len(marks := _possible_marks(_tidy(cell))) == 1}
    return default if not shown else shown.pop() if len(shown) == 1 else None


def parse_number(cell: str, decimal: str | None) -> float:
    """Raises ValueError with words that can follow the cell's name."""
    if decimal == "." and PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    text = _tidy(cell)
    if not text:
        raise ValueError("is empty")
    marks = _possible_marks(text)
    if not marks:
        raise ValueError(f"{cell[:40]!r} is not a number")
    if decimal is None and _EITHER_WAY.fullmatch(text):
        raise ValueError(
            f"{cell!r} could have a decimal or a thousands mark; add a digit after the "
            'decimals, or set decimal = "." or "," (--decimal on the command line)'
        )
    if decimal is not None and decimal not in marks:
        raise ValueError(f"{cell[:40]!r} does not have {decimal!r} as its decimal mark")
    mark = decimal or marks[0]
    return float(text.replace("," if mark == "." else ".", "").replace(",", "."))
