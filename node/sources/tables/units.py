"""The units of a flow and its limit, and what a table says about them."""

from functools import lru_cache
from typing import NamedTuple

# Anything that marks a cell as a unit, whether or not a flow can be given in it.
UNIT_WORD = r"[kmg]?(?:w|wh|va|var)|(?:kilo|mega)?watts?|k?a|amps?|amperes?|k?v|%|p\.?u\.?"
FLOW, LIMIT = "flow_mw", "limit_mw"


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
