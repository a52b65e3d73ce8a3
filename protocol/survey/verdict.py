"""What a lookout tells the mesh. It comes from another process, so every node checks all of it."""

from types import UnionType
from typing import Annotated, Any, NotRequired, TypedDict, Union, get_args, get_origin

import msgpack

from protocol.link.fields import without_controls
from protocol.link.piggyback import MAX_MW
from protocol.survey.messages import MAX_PARTS, PIECE_BYTES

MAX_VERDICT_BYTES = MAX_PARTS * PIECE_BYTES
MAX_VALID_SECONDS = 600.0

_Amount = Annotated[float, 0, MAX_MW]  # with the lowest and the highest that it can be


class Contingency(TypedDict):
    """One outage, and the cascade that follows it."""

    line: str  # or the name of what else is lost
    kind: NotRequired[str]  # of that; empty from a lookout that tries only lines
    lost_mw: _Amount
    trips: list[str]
    more_trips: NotRequired[_Amount]
    collapse: bool


class Redispatch(TypedDict):
    node: str
    bus: str | None
    change_mw: Annotated[float, -MAX_MW, MAX_MW]
    cuts_demand: bool


class Overload(TypedDict):
    """Loadings are shares of the continuous limit."""

    outage: str | None  # None if it is so already
    line: str
    loading: _Amount
    before: _Amount
    limit_mva: _Amount
    emergency_mva: _Amount


class VoltageViolation(TypedDict):
    """In p.u."""

    outage: str | None
    bus: str
    voltage: _Amount
    before: _Amount
    limit: _Amount


class Remedy(TypedDict):
    """One step that clears violations by itself."""

    action: str
    name: str
    moves: list[Redispatch]
    violations_left: _Amount


class Violations(TypedDict):
    """The N-1 table, with the worst first."""

    violations: list[Overload]
    voltage_violations: list[VoltageViolation]
    unsolved: list[str]
    violation_count: _Amount | None  # of all three, whatever is left out; None if there is no table
    remedies: list[Remedy]


class Analysis(Violations):
    """What an N-1 contingency analysis has found."""

    margin: Annotated[float, -1, MAX_MW] | None
    outages: list[Contingency]
    relief: list[Redispatch]
    last_resort: list[Redispatch]
    nearest: Contingency | None
    demand_mw: _Amount | None
    notes: list[str]


class Verdict(Analysis):
    problems: list[str]
    lookout: str
    lag_s: _Amount  # no reading is from earlier than this before the survey began
    valid_s: Annotated[float, 0, MAX_VALID_SECONDS]  # from when it began
    model: NotRequired[str]  # the same for lookouts that would judge alike; empty if not told
    unread: NotRequired[_Amount]  # the nodes and line ends that its survey lacked
    shelved: list[str]  # the contingencies that the next leaves out
    margin_unshelved: Annotated[float, -1, MAX_MW] | None


def fatal_in(analysis: Analysis) -> list[str]:
    """Of the outages that it lists: the worst, and those that lose as much, or a fifth."""
    outages = analysis["outages"] if (analysis["margin"] or 0) < 0 else []
    losses = [each["lost_mw"] for each in outages[:1]] + [(analysis["demand_mw"] or MAX_MW) / 5]
    return [each["line"] for each in outages if each["lost_mw"] >= min(losses)]


def checked(told: Any) -> Verdict:
    """With every key, and no other. Raises ValueError."""
    verdict: Verdict = _as(Verdict, told)
    return verdict


def _as(kind: Any, value: Any) -> Any:
    origin, inner = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return None if value is None else _as(inner[0], value)
    if origin is NotRequired:
        absent = "" if inner[0] is str else 0
        return _as(inner[0], absent if value is None else value)
    if origin is list:
        _expect(value is None or type(value) is list, "a list")
        return [_as(inner[0], each) for each in value or ()]
    if origin is Annotated:
        _, low, high = inner
        is_in_range = type(value) in (int, float) and low <= value <= high
        _expect(is_in_range, f"a number from {low:g} to {high:g}")
        return value
    if kind is str:
        _expect(type(value) is str, "text")
        return without_controls(value).encode(errors="replace").decode()
    return bool(value) if kind is bool else _as_table(kind, value)


def _as_table(kind: Any, table: Any) -> dict[str, Any]:
    _expect(type(table) is dict, "a table")
    found = {}
    for key, its_kind in kind.__annotations__.items():
        try:
            found[key] = _as(its_kind, table.get(key))
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    return found


def _expect(holds: bool, what: str) -> None:
    if not holds:
        raise ValueError(f"must be {what}")


def encode(verdict: Verdict) -> bytes:
    packed: bytes = msgpack.packb(verdict)
    return packed


def decode(data: bytes) -> Verdict | None:
    try:
        return checked(msgpack.unpackb(data))
    except (ValueError, TypeError, msgpack.UnpackException):
        return None
