"""Which header stands for which column, and the unit that it names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from node.errors import UserError

# A column's name, and patterns for the other headers that mean the same once folded by `fold`.
Columns = Mapping[str, Sequence[str]]

_BRACKETED = re.compile(r"[(\[]\s*(?:in )?([^()\[\]]*?)\s*[)\]]")
_TRAILING_UNIT = re.compile(
    # "rating_a" is left out: in grid cases that is the first of three ratings, in MVA.
    r"(?:[\W_]in[\W_])?([kmg](?:w|wh|va|var)|amps?|amperes?|%|(?<=[\W_])(?:w|va|ka|pu)|(?<=limit_)a)$",
    re.IGNORECASE,
)


@lru_cache(maxsize=1024)
def fold(header: str) -> str:
    return re.sub(r"[\W_]+", "", header.casefold())


@dataclass(frozen=True, eq=False)
class Wanted:
    required: Columns
    numeric: Sequence[str]
    optional: Columns = field(default_factory=dict)
    # Of these, every match is kept: a file may have both a status and a quality.
    flags: Sequence[str] = ()
    units: Sequence[str] = ()
    named: Mapping[str, str] = field(default_factory=dict)  # by the user, so no other will do

    def label(self, column: str) -> str:
        return self.named.get(column, column)


@dataclass(frozen=True)
class Header:
    names: Sequence[str]
    places: dict[str, int]
    units: dict[str, str]  # that the headers of numeric columns name
    flags: list[int]
    unit_places: list[tuple[str, int]]  # with the column that each is about, or "" if unclear

    def used(self) -> list[int]:
        return [*self.places.values(), *self.flags, *(i for _, i in self.unit_places)]


@lru_cache(maxsize=1024)
def split_unit(header: str) -> tuple[str, str]:
    """The folded name without its unit, and the unit."""
    if unit := _BRACKETED.search(header) or _TRAILING_UNIT.search(header):
        return fold(header[: unit.start()] + header[unit.end() :]), unit[1]
    return fold(header), ""


def positions(names: Sequence[str], columns: Columns, wanted: Wanted) -> dict[str, list[int]]:
    """Where each column stands. Whole headers win over bare ones, then earlier spellings."""
    whole = list(map(_whole, names))
    bare = [split_unit(name)[0] for name in names]
    found = {}
    for column, spellings in columns.items():
        patterns = [_whole(wanted.label(column)), *(() if column in wanted.named else spellings)]
        for folded in (whole, bare):
            matches = (_matching(folded, each) for each in patterns)
            if places := next(filter(None, matches), None):
                # Active power, not the reactive power beside it.
                found[column] = [i for i in places if not whole[i].endswith("var")] or places
                break
    return found


def header_of(names: Sequence[str], wanted: Wanted, place: str) -> Header:
    found = positions(names, {**wanted.optional, **wanted.required}, wanted)
    for column, matches in found.items():
        if len(matches) > 1:
            raise UserError(f"{place}: {wanted.label(column)} appears twice; remove or rename one")
    places = {column: matches[0] for column, matches in found.items()}
    numeric = {places[column]: column for column in wanted.numeric if column in places}
    others = ["" if i in places.values() else fold(name) for i, name in enumerate(names)]
    unit_places = [i for spelling in wanted.units for i in _matching(others, spelling)]
    return Header(
        names,
        places,
        {column: split_unit(names[i])[1] for i, column in numeric.items()},
        [i for spelling in wanted.flags for i in _matching(others, spelling)],
        [(numeric.get(i - 1, "") if len(unit_places) > 1 else "", i) for i in unit_places],
    )


def _whole(header: str) -> str:
    return fold(header.replace("%", "percent"))


def _matching(folded: Sequence[str], spelling: str) -> list[int]:
    return [i for i, name in enumerate(folded) if name and re.fullmatch(spelling, name)]
