"""An outlook, cut down to what the mesh carries."""

from collections.abc import Mapping
from typing import Any

from protocol.link.fields import NAME_BYTES, as_name
from protocol.survey.verdict import MAX_VERDICT_BYTES, Verdict, checked, encode

_MOST_TRIPS, _MOST_REMARKS, _LONGEST_REMARK = 20, 6, 200
_ROOM = MAX_VERDICT_BYTES - NAME_BYTES - 8  # the daemon adds its name


def verdict_of(
    told: Mapping[str, Any], lag_s: float, valid_s: float, model: str = "", unread: int = 0
) -> Verdict:
    """Trips are given up first. Relief goes whole or not at all, since part of it may do harm."""
    whole = {
        key: [x | {"node": as_name(x["node"]), "bus": as_name(x["bus"])} for x in told[key]]
        for key in ("relief", "last_resort")
    }
    basis = {"lookout": "", "lag_s": lag_s, "valid_s": valid_s, "model": model, "unread": unread}
    too_long = ["relief takes too many moves to show here; see `gridfly lookahead`"]
    for advice, note in ((whole, []), (dict.fromkeys(whole), too_long)):
        for trips in (_MOST_TRIPS, 3, 0):
            shorter = {
                "outages": [_outage(each, trips) for each in told["outages"]],
                "nearest": told["nearest"] and _outage(told["nearest"], trips),
                **advice,
                "problems": _remarks(told["problems"]),
                "notes": _remarks(note + told["notes"]),
            }
            verdict = checked({**told, **shorter, **basis})
            if len(encode(verdict)) <= _ROOM:
                return verdict
    return verdict


def _outage(outage: dict[str, Any], most: int) -> dict[str, Any]:
    trips = outage["trips"]
    named = {"line": as_name(outage["line"]), "trips": list(map(as_name, trips[:most]))}
    return outage | named | {"more_trips": len(trips[most:])}


def _remarks(texts: list[str]) -> list[str]:
    kept = [x if len(x) <= _LONGEST_REMARK else x[:_LONGEST_REMARK] + "…" for x in texts]
    if len(kept) > _MOST_REMARKS:
        kept[_MOST_REMARKS - 1 :] = [f"and {len(kept) - _MOST_REMARKS + 1} more"]
    return kept
