"""A status at a glance, in words: the alarm, and all else that keeps it from being green."""

from collections.abc import Iterator

from node.outputs.events import CAUSE_NAMES
from node.outputs.planned import are_absences_planned, out_in
from node.outputs.sentences import blackout_in_words, for_a_page
from node.outputs.status_keys import Reply, Status
from protocol.shift.annunciator import State


def summary_of(status: Status) -> Reply:
    """For the pages."""
    ahead, after_blackout = status.get("lookahead"), status.get("blackout") is not None
    return {
        "alarm": alarm_in_words(status),
        "clears": clearing_in_words(status),
        "coverage": coverage_in_words(status),
        "answer": answer_in_words(status),
        "concerns": list(concerns_of(status)),
        "ahead": ahead and for_a_page(ahead, after_blackout),
    }


def coverage_in_words(status: Status) -> str:
    """An estimated count is often a little over, which is no fault."""
    nodes, expected, stood_in = status["nodes"], status["expected_nodes"], status.get("stood_in")
    if status["exact"] or nodes is None:
        return f"{nodes or 0} of {expected} nodes" + f", {stood_in} of them stood in for" * bool(
            stood_in
        )
    if status.get("doubt") != "overcounted" and (nodes >= expected or not status["partial"]):
        return f"{'nearly' if status['partial'] else 'about'} all {expected} nodes"
    return f"about {nodes} of {expected} nodes"


def concerns_of(status: Status) -> Iterator[tuple[str, str]]:
    """Each with a word for the tab's title. The gravest comes first."""
    ahead, lookouts = status.get("lookahead"), status.get("lookouts", [])
    if ahead and (ahead["margin"] or 0) < 0:
        yield "FATAL OUTAGE", "one outage would cause a blackout"
    if (status.get("max_loading") or 0) > 1:
        yield "OVERLOAD", "a line is overloaded"
    if ahead and ahead.get("violation_count"):
        yield "VIOLATION", "some limit would not hold after an outage, or does not now"
    if not ahead and (lookouts or status.get("margin_threshold") is not None):
        yield "NO LOOKOUT", "outages are not being checked"
    elif any(
        x["state"] != "working" and x["node"] not in out_in(status).gateways for x in lookouts
    ):
        yield "LOOKOUT LOST", "a lookout is lost, or gives no margin"
    elif status["warnings"] or (status.get("stood_in") and not are_absences_planned(status)):
        yield "WARNING", "there are warnings" if status["warnings"] else "a gateway is silent"
    if status.get("changing"):
        yield "CHANGING", "a change may be on its way, which these figures lack"


def alarm_in_words(status: Status) -> str:
    if status["alarm"]:
        causes = [_cause(each, status) for each in reversed(status["alarm_causes"])]
        why = ", and ".join(causes) or "raised before this node's restart"
        state = status.get("alarm_state")
        quiet = f", {state}" * (state in (State.ACKNOWLEDGED, State.SHELVED))
        return f"⚠ {'BLACKOUT' if status.get('blackout') else 'ALARM'}{quiet}: {why}."
    if not status["healthy"]:
        return "Alarm state unknown."
    if status.get("margin_threshold") is not None and not status.get("lookahead"):
        return "Alarm state unknown: there is no margin."
    if all(status.get(x) is None for x in ("threshold", "stress_threshold", "margin_threshold")):
        return "No blackout. No other alarm is set up: [mesh] has no threshold."
    return "No alarm."


def answer_in_words(status: Status) -> str:
    """What operators have made of the alarm."""
    if given := status.get("acknowledged"):
        note = f": {given['note']}" if given["note"] else "."
        return f"Acknowledged by {given['by']}{note}"
    if causes := status.get("alarm_shelved_causes"):
        names = " and ".join(CAUSE_NAMES.get(each, each) for each in causes)
        return f"Shelved: {names}. A new or worse danger would ring."
    return "The last alarm has cleared, and was not acknowledged." * (
        status.get("alarm_state") == State.RETURNED
    )


def clearing_in_words(status: Status) -> str:
    needs = status.get("alarm_clears_when") or [*filter(None, [status.get("alarm_held_by")])]
    return f"To clear, {'; and '.join(needs)}." if needs else ""


def _cause(cause: str, status: Status) -> str:
    if cause == "blackout" and (event := status.get("blackout")):
        return blackout_in_words(event)
    if (level := status.get("alarm_levels", {}).get(cause)) is None:
        return f"{cause} passed its threshold"
    if cause == "margin":
        return f"the margin fell under {100 * level:.4g}%"
    # Only if the figure is bad now, and would not be but for its range.
    if cause == "r_cf":
        words, span = f"R_CF fell under {level:g}", status.get("r_cf_range")
        by_range = span and span[0] < level <= (status["r_cf"] or 0)
    else:
        words, span = f"stress rose over {level:g}", status.get("stress_range")
        by_range = span and span[1] > level >= (status["stress"] or 0)
    if by_range and status["disputed"]:
        return f"{words}, if the worse end of a disputed line is right"
    return words + ", at the worse end of its range" * bool(by_range)
