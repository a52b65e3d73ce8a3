"""Which header stands for which column, and the unit that it names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from node.errors import UserError

# A column's name, and patterns for the other headers that mean the same once folded by `fold`.
Columns = Mapping[str, Sequence[str]]

_BRACKETED = re.compile(r"[(\[]\s*(?:in )?([^()\[\]]*?)\s*[)\]]")
_TRAILING_UNIT = re.compile(
    # "rating_a" is left out: in grid cases that is the first of three ratings, in MVA.
    r"(?:[\W_]in[\W_])?([kmg](?:w|wh|va|var)|amps?|amperes?|%|(?<=[\W_])(?:w|va|ka|pu)|(?<=limit_)a)$",
    re.IGNORECASE,
)
# Anything that marks a cell as a unit, whether or not a flow can be given in it.
UNIT_WORD = r"[kmg]?(?:w|wh|va|var)|(?:kilo|mega)?watts?|k?a|amps?|amperes?|k?v|%|p\.?u\.?"
FLOW, LIMIT = "flow_mw", "limit_mw"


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


class Unit(NamedTuple):
    base: str  # MW, MVA or A
    factor: float


MW = Unit("MW", 1.0)
_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_SPELT_OUT = {"": 1e-6, "kilo": 1e-3, "mega": 1.0}
_UNITS = {
    **{f"{prefix}w": Unit("MW", factor) for prefix, factor in _PREFIXES.items()},
    **{f"{prefix}va": Unit("MVA", factor) for prefix, factor in _PREFIXES.items()},
    **{f"{p}watt{s}": Unit("MW", factor) for p, factor in _SPELT_OUT.items() for s in ("", "s")},
    **dict.fromkeys(("a", "amp", "amps", "ampere", "amperes"), Unit("A", 1.0)),
    "ka": Unit("A", 1e3),
}


@lru_cache(maxsize=64)
def units_of(stated: tuple[tuple[str, str], ...], has_limit: bool) -> tuple[Unit, Unit]:
    """Of the flow and of the limit. A ValueError says why that is not clear."""
    words: dict[str, list[str]] = {FLOW: [], LIMIT: []}
    for column, word in stated:
        if column in words:
            words[column].append(word)
    for column, word in stated:
        if not column:
            if word.casefold() not in _UNITS and not _looks_like_a_unit(word):
                raise ValueError(
                    f"the unit {word[:40]!r} is not known; if that column holds no units, "
                    'set columns.unit = "" in the source'
                )
            is_rating = _UNITS.get(word.casefold(), MW).base != "MW"
            words[LIMIT if is_rating and has_limit and words[FLOW] else FLOW].append(word)
    flow = _agreed("flow", words[FLOW])
    limit = _agreed("limit", words[LIMIT]) if has_limit else MW
    if flow and flow.base != "MW":
        raise _not_power("flow", words[FLOW][0])
    if limit is None and flow and flow.factor != 1:
        raise _half_stated("flow", words[FLOW][0], "limit")
    if flow is None and limit and limit.base != "A" and limit.factor != 1:
        raise _half_stated("limit", words[LIMIT][0], "flow")
    return flow or MW, limit or MW


def unit_of(stated: tuple[tuple[str, str], ...]) -> Unit | None:
    """Of a value that is another line's limit."""
    return _agreed("limit", [word for column, word in stated if column != LIMIT])


def _looks_like_a_unit(word: str) -> bool:
    return word.casefold().endswith(("var", "wh", "kv", "%", "pu"))


def _agreed(what: str, words: list[str]) -> Unit | None:
    for word in words:
        if word.casefold() not in _UNITS:
            raise _not_power(what, word)
    found = {_UNITS[word.casefold()]: word for word in words}
    if len({(unit.base == "A", unit.factor) for unit in found}) > 1:
        raise ValueError(f"the {what} is said to be both in {' and in '.join(found.values())}")
    return max(found, key=lambda unit: unit.base != "MW", default=None)


def _not_power(what: str, word: str) -> ValueError:
    needed = "active power, such as MW or kW" if what == "flow" else "MW, MVA or A"
    return ValueError(f"the {what} is in {word[:40]!r}, but must be in {needed}")


def _half_stated(known: str, word: str, unknown: str) -> ValueError:
    return ValueError(
        f"the {known} is in {word}, so the unit of the {unknown} is ambiguous; "
        f"name it in the header, as in {unknown}_mw or {unknown}_kw"
    )
