"""What a cell's text means, and how to write text that a spreadsheet leaves alone."""

import re
import types
import unicodedata
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from node.errors import printable
from node.sources.tables.numbers import parse_number

_MONTHS = (
    "jan|ene|gen|feb|fév|mar|mär|mrt|mrz|apr|avr|abr|may|mai|mag|mei|jun|jui|giu|jul|lug|aug|aoû|"
    "ago|sep|set|oct|okt|ott|out|nov|dec|dez|déc|dic"
)
_YES = {"true", "yes", "1", "wahr", "vrai", "verdadero", "vero", "waar"}
_NO = {"false", "no", "0", "falsch", "faux", "falso", "onwaar"}
# A spreadsheet takes these for a formula, a number, a date or a truth value.
_CONVERTED = re.compile(rf"[^*/{{\w]|\d|(?:{_MONTHS})\w*\.?[ ./-]?\d", re.IGNORECASE)
_FORMULA_OR_MARK = ("=", "+", "-", "@", "'")
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9]\d{0,9})(?:[.,]\d+)?(?:[eE][-+]?\d+)?")


def as_text(text: str, may_be_number: bool, only_formulas: bool = False) -> str:
    """Spreadsheets show the apostrophe and keep it. `without_mark` takes it off again.

    For programs, `only_formulas` are marked, and a line such as 1-2 is not.
    """
    if only_formulas:
        return "'" * text.startswith(_FORMULA_OR_MARK) + text
    if may_be_number and _PLAIN_NUMBER.fullmatch(text):
        return text
    is_truth = not may_be_number and text.lower() in _YES | _NO
    return f"'{text}" if is_truth or _CONVERTED.match(text) else text


def for_a_program(value: object) -> object:
    """As a cell of CSV that a spreadsheet may open too."""
    text = "; ".join(value) if isinstance(value, list) else value
    return as_text(printable(text), False, only_formulas=True) if isinstance(text, str) else value


def without_mark(cell: str, only_formulas: bool = False) -> str:
    if only_formulas:
        return cell[1:] if as_text(cell[1:], may_be_number=False) == cell else cell
    return unicodedata.normalize("NFC", cell).strip().removeprefix("'")


def spelt(number: float, decimal: str = ".", digits: int = 9) -> str:
    """Never with three decimals, which could be read as a group of thousands."""
    text = f"{number:.{digits}g}"
    return re.sub(r"^-?[1-9]\d{0,2}\.\d{3}$", r"\g<0>0", text).replace(".", decimal)


def number_in(cell: str, decimal: str | None) -> float:
    try:
        return parse_number(cell, decimal)
    except ValueError as error:  # the rest of its advice is for sources
        raise ValueError(str(error).partition(", or set decimal")[0]) from None


def typed(cell: str, annotation: Any, decimal: str | None) -> Any:
    """As a config's key of that type wants it. What does not fit is left for the model."""
    kinds = set(_kinds(annotation))
    if inner := [get_args(each)[0] for each in kinds if get_origin(each) is list]:
        return [typed(word, inner[0], decimal) for word in cell.split()]
    if bool in kinds and cell.lower() in _YES | _NO and not (int in kinds and cell.isdigit()):
        return cell.lower() in _YES
    if int in kinds and re.fullmatch(r"0[xX][\da-fA-F]{1,16}|-?\d{1,20}", cell):
        return int(cell, 16 if cell[1:2] in ("x", "X") else 10)
    if str in kinds:
        return cell
    if kinds & {int, float}:
        number = number_in(cell, decimal)
        return int(number) if float not in kinds and number.is_integer() else number
    if bool in kinds:
        raise ValueError(f"{cell[:40]!r} is neither true nor false")
    return cell


def _kinds(annotation: Any) -> Iterator[Any]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        yield from _kinds(arguments[0])
    elif origin in (Union, types.UnionType):
        for each in arguments:
            yield from _kinds(each)
    elif origin is Literal:
        yield from map(type, arguments)
    else:
        yield annotation
