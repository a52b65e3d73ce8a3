"""What a lookout tells the mesh. It comes from another process, so every node checks all of it."""

from collections.abc import Callable, Mapping
from typing import Any

import msgpack

from protocol.link.asides import MAX_MW
from protocol.names import without_controls
from protocol.survey.letters import MAX_PARTS, PIECE_BYTES

MAX_VERDICT_BYTES = MAX_PARTS * PIECE_BYTES
MAX_VALID_SECONDS = 600.0

# As JSON has it, with every key of `_VERDICT`, and no other.
Verdict = dict[str, Any]
_Check = Callable[[Any], Any]


def _number(low: float, high: float = MAX_MW) -> _Check:
    def check(value: Any) -> Any:
        if type(value) not in (int, float) or not low <= value <= high:
            raise ValueError(f"must be a number from {low:g} to {high:g}")
        return value

    return check


def _text(value: Any) -> str:
    if type(value) is not str:
        raise ValueError("must be text")
    return without_controls(value).encode(errors="replace").decode()


def _optional(check: _Check, default: Any = None) -> _Check:
    return lambda value: default if value is None else check(value)


def _list(check: _Check) -> _Check:
    def each(values: Any) -> list[Any]:
        if values is not None and type(values) is not list:
            raise ValueError("must be a list")
        return list(map(check, values or ()))

    return each


def _table(checks: Mapping[str, _Check]) -> _Check:
    def each(table: Any) -> dict[str, Any]:
        if type(table) is not dict:
            raise ValueError("must be a table")
        found = {}
        for key, check in checks.items():
            try:
                found[key] = check(table.get(key))
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
        return found

    return each


_OUTAGE = _table(
    {
        "line": _text,
        "lost_mw": _number(0),
        "trips": _list(_text),
        "more_trips": _optional(_number(0), 0),
        "collapse": bool,
    }
)
_MOVE = _table(
    {"node": _text, "bus": _optional(_text), "change_mw": _number(-MAX_MW), "cuts_demand": bool}
)
_VERDICT = _table(
    {
        "margin": _optional(_number(-1)),
        "outages": _list(_OUTAGE),
        "relief": _list(_MOVE),
        "last_resort": _list(_MOVE),
        "nearest": _optional(_OUTAGE),
        "demand_mw": _optional(_number(0)),
        "problems": _list(_text),
        "notes": _list(_text),
        "lookout": _text,
        "lag_s": _number(0),  # no reading is from earlier than this before the survey began
        "valid_s": _number(0, MAX_VALID_SECONDS),  # from when it began
    }
)


def checked(told: Any) -> Verdict:
    """Raises ValueError."""
    verdict: Verdict = _VERDICT(told)
    return verdict


def encode(verdict: Verdict) -> bytes:
    packed: bytes = msgpack.packb(verdict)
    return packed


def decode(data: bytes) -> Verdict | None:
    try:
        return checked(msgpack.unpackb(data))
    except (ValueError, TypeError, msgpack.UnpackException):
        return None
