"""A margin, its outages and its relief, in an operator's words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

_NAMED = 4
CAVEAT = "This is advice from a DC model; check it before you act."


def outlook_lines(told: Mapping[str, Any], outages: int | None = None) -> Iterator[tuple[str, str]]:
    """Each with its label."""
    if told["margin"] is not None:
        yield "margin", margin_in_words(told["margin"])
    for each in told["outages"][:outages]:
        yield "outage", outage_in_words(each)
    if told["nearest"]:
        yield (
            "nearest",
            f"at {1 + told['margin']:.0%} of these flows: " + outage_in_words(told["nearest"]),
        )
    if told["relief"]:
        yield "relief", f"{relief_in_words(told['relief'])}. {CAVEAT}"
    elif told["last_resort"]:
        moves = relief_in_words(told["last_resort"])
        yield "relief", f"none by generation alone; as a last resort, {moves}. {CAVEAT}"
    elif (told["margin"] or 0) < 0:
        yield "relief", "none was found that makes every outage safe"


def margin_in_words(margin: float) -> str:
    if margin >= 0:
        return f"{margin:+.1%}: all flows could grow that much before one outage causes a blackout"
    return f"{margin:+.1%}: one outage would cause a blackout now"


def outage_in_words(outage: Mapping[str, Any]) -> str:
    steps = [f"if line {outage['line']} trips"]
    if trips := outage["trips"]:
        count = len(trips) + outage.get("more_trips", 0)
        steps.append(f"{_listed(trips, count)} follow{'s' * (count == 1)}")
    lost = f"{_mw(outage['lost_mw'])} is lost" if outage["lost_mw"] else "no demand is lost"
    if outage["collapse"]:  # how far that would spread is not known
        steps.append("the voltage collapses")
        lost = f"up to {lost}"
    return ", ".join([*steps, "and " * (len(steps) > 1) + lost])


def relief_in_words(relief: Sequence[Mapping[str, Any]]) -> str:
    steps: dict[str, list[str]] = {"cut demand": [], "lower generation": [], "raise generation": []}
    for move in relief:
        step = "cut demand" if move["cuts_demand"] else list(steps)[1 + (move["change_mw"] > 0)]
        steps[step].append(f"{_place(move)} by {_mw(abs(move['change_mw']))}")
    return "; ".join(f"{step} at {_listed(moves, None)}" for step, moves in steps.items() if moves)


def _place(move: Mapping[str, Any]) -> str:
    return str(move["node"]) + (
        f" (bus {move['bus']})" if move["bus"] not in (None, move["node"]) else ""
    )


def _listed(names: Sequence[str], count: int | None) -> str:
    """With a count, only the first few are named."""
    if count and count > min(_NAMED, len(names)):
        names = [*names[: _NAMED - 1], f"{count - len(names[: _NAMED - 1])} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _mw(value: float) -> str:
    return f"{value:,.{0 if value >= 10 else 1}f} MW"
