"""An outlook, cut down to what the mesh carries."""

from collections.abc import Mapping
from typing import Any

from protocol.link.fields import NAME_BYTES, as_name
from protocol.survey.verdict import MAX_VERDICT_BYTES, Verdict, checked, encode

_MOST_TRIPS, _MOST_REMARKS, _LONGEST_REMARK = 20, 6, 200
_MOST_LINES, _MOST_OTHERS = 5, 3
_NO_REMEDIES: dict[str, Any] = {"remedies": []}
_ROOM = MAX_VERDICT_BYTES - NAME_BYTES - 8  # the daemon adds its name


def verdict_of(
    told: Mapping[str, Any], lag_s: float, valid_s: float, model: str = "", unread: int = 0
) -> Verdict:
    """Remedies are given up first, and then trips. Advice goes whole or not at all, since part of
    it may do harm."""
    whole = {key: _moves(told[key]) for key in ("relief", "last_resort")}
    basis = {"lookout": "", "lag_s": lag_s, "valid_s": valid_s, "model": model, "unread": unread}
    too_long = ["relief takes too many moves to show here; see `gridfly lookahead`"]
    table = worst_rows(told)
    for advice, note in ((whole, []), (dict.fromkeys(whole), too_long)):
        for trips, more in ((_MOST_TRIPS, {}), (3, {}), (3, _NO_REMEDIES), (0, _NO_REMEDIES)):
            shorter = {
                "outages": [_outage(each, trips) for each in told["outages"]],
                "nearest": told["nearest"] and _outage(told["nearest"], trips),
                **advice,
                "problems": _remarks(told["problems"]),
                "notes": _remarks(note + told["notes"]),
            }
            verdict = checked({**told, **shorter, **table, **more, **basis})
            if len(encode(verdict)) <= _ROOM:
                return verdict
    return verdict


def worst_rows(told: Mapping[str, Any]) -> dict[str, Any]:
    """Of the table: the worst row of each of the worst few lines and buses."""

    def worst(key: str, place: str, most: int) -> list[dict[str, Any]]:
        first: dict[str, dict[str, Any]] = {}
        for row in told.get(key, ()):
            if len(first) < most:
                first.setdefault(row[place], row)
        return [
            row | {"outage": row["outage"] and as_name(row["outage"]), place: as_name(name)}
            for name, row in first.items()
        ]

    return {
        "violations": worst("violations", "line", _MOST_LINES),
        "voltage_violations": worst("voltage_violations", "bus", _MOST_OTHERS),
        "unsolved": [as_name(each) for each in told.get("unsolved", ())[:_MOST_OTHERS]],
        "violation_count": told.get("violation_count"),
        "remedies": [
            each | {"name": as_name(each["name"]), "moves": _moves(each["moves"])}
            for each in told.get("remedies", ())
        ],
    }


def _moves(moves: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [x | {"node": as_name(x["node"]), "bus": as_name(x["bus"])} for x in moves]


def _outage(outage: dict[str, Any], most: int) -> dict[str, Any]:
    trips = outage["trips"]
    named = {"line": as_name(outage["line"]), "trips": list(map(as_name, trips[:most]))}
    return outage | named | {"more_trips": len(trips[most:])}


def _remarks(texts: list[str]) -> list[str]:
    kept = [x if len(x) <= _LONGEST_REMARK else x[:_LONGEST_REMARK] + "…" for x in texts]
    if len(kept) > _MOST_REMARKS:
        kept[_MOST_REMARKS - 1 :] = [f"and {len(kept) - _MOST_REMARKS + 1} more"]
    return kept
