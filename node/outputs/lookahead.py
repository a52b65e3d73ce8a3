"""The lookouts' word, as a status has it."""

import math
from collections.abc import Container, Iterator
from typing import Literal, cast

from node.outputs.status_keys import LookaheadStatus, LookoutStatus, Reply
from protocol.engine import Engine
from protocol.survey.board import DatedVerdict
from protocol.survey.verdict import Analysis

# Time for a lookout to be heard after our start: in ticks, or seconds if that is longer.
_PATIENCE = 15


def lookahead_of(engine: Engine, now: float) -> LookaheadStatus | None:
    if not (notice := engine.surveyor and engine.surveyor.board.current(now)):
        return None
    told: Reply = {
        **notice.verdict,
        "age_s": _age(notice.began, now),
        "reading_age_s": _age(notice.began - notice.verdict["lag_s"], now),
    }
    return cast(LookaheadStatus, {key: told[key] for key in LookaheadStatus.__annotations__})


def worst_loss_mw(ahead: Analysis) -> float:
    return float(max((each["lost_mw"] for each in ahead["outages"]), default=0))


def moved_mw(ahead: Analysis) -> float:
    return float(sum(max(each["change_mw"], 0) for each in ahead["relief"]))


def lookouts_of(engine: Engine, now: float) -> list[LookoutStatus]:
    notices = engine.surveyor.board.lookouts() if engine.surveyor else []
    return [
        {
            "node": each.verdict["lookout"],
            "state": _state(each, now),
            "age_s": _age(each.began, now),
            "problems": each.verdict["problems"],
        }
        for each in sorted(notices, key=lambda each: each.verdict["lookout"])
    ]


def lookout_warnings(
    engine: Engine, threshold: float | None, now: float, out: Container[str] = ()
) -> Iterator[str]:
    """One at a gateway that is `out` is not missed, as long as another works."""
    lookouts = lookouts_of(engine, now)
    is_covered = any(each["state"] == "working" for each in lookouts)
    effect = "another has taken over" if is_covered else "outages are not being checked"
    for each in (x for x in lookouts if not (is_covered and x["node"] in out)):
        if each["state"] == "lost":
            yield f"the lookout at {each['node']!r} is lost; {effect}"
        elif each["state"] == "unsure":
            yield f"the lookout at {each['node']!r} gives no margin; {effect}"
    if both := engine.surveyor and engine.surveyor.board.disagreeing(now):
        gloomy, hopeful = both
        yield (
            f"the lookouts disagree: that at {gloomy!r} finds a lower margin than that at "
            f"{hopeful!r}, and counts; compare their models"
        )
    has_waited = engine.ticks * min(engine.settings.tick, 1) > _PATIENCE
    if threshold is not None and not lookouts and has_waited:
        yield "margin_threshold is set, but no lookout is heard; run `gridfly lookout` at some node"


def _state(notice: DatedVerdict, now: float) -> Literal["working", "unsure", "lost"]:
    if now > notice.expires:
        return "lost"
    return "unsure" if notice.verdict["margin"] is None else "working"


def _age(since: float, now: float) -> float:
    return math.ceil(1000 * (now - since)) / 1000
