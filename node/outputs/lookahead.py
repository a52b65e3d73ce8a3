"""The lookouts' word, as a status has it."""

import math
from collections.abc import Iterator

from node.outputs.status_socket import Status
from protocol.engine import Engine
from protocol.survey.board import Notice

_SHOWN_KEYS = (
    "margin",
    "outages",
    "relief",
    "last_resort",
    "nearest",
    "demand_mw",
    "notes",
    "lookout",
)
# Time for a lookout to be heard after our start: in ticks, or seconds if that is longer.
_PATIENCE = 15


def lookahead_of(engine: Engine, now: float) -> Status | None:
    if not (notice := engine.surveyor and engine.surveyor.board.current(now)):
        return None
    return {key: notice.verdict[key] for key in _SHOWN_KEYS} | {
        "age_s": _age(notice.began, now),
        "reading_age_s": _age(notice.began - notice.verdict["lag_s"], now),
        "valid_s": notice.verdict["valid_s"],
    }


def worst_loss_mw(ahead: Status) -> float:
    return float(max((each["lost_mw"] for each in ahead["outages"]), default=0))


def moved_mw(ahead: Status) -> float:
    return float(sum(max(each["change_mw"], 0) for each in ahead["relief"]))


def lookouts_of(engine: Engine, now: float) -> list[Status]:
    notices = engine.surveyor.board.lookouts() if engine.surveyor else []
    return [
        {
            "node": each.verdict["lookout"],
            "state": _state(each, now),
            "age_s": _age(each.began, now),
            "problems": each.verdict["problems"],
        }
        for each in sorted(notices, key=lambda each: str(each.verdict["lookout"]))
    ]


def lookout_warnings(engine: Engine, threshold: float | None, now: float) -> Iterator[str]:
    lookouts = lookouts_of(engine, now)
    is_covered = any(each["state"] == "working" for each in lookouts)
    effect = "another has taken over" if is_covered else "outages are not being checked"
    for each in lookouts:
        if each["state"] == "lost":
            yield f"the lookout at {each['node']!r} is lost; {effect}"
        elif each["state"] == "unsure":
            yield f"the lookout at {each['node']!r} gives no margin, as lookouts explains; {effect}"
    has_waited = engine.ticks * min(engine.settings.tick, 1) > _PATIENCE
    if threshold is not None and not lookouts and has_waited:
        yield "margin_threshold is set, but no lookout is heard; run `gridfly lookout` at some node"


def _state(notice: Notice, now: float) -> str:
    if now > notice.expires:
        return "lost"
    return "unsure" if notice.verdict["margin"] is None else "working"


def _age(since: float, now: float) -> float:
    return math.ceil(1000 * (now - since)) / 1000
