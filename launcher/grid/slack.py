"""Saying when a case's flows rest on its slack bus more than on its own dispatch."""

from collections.abc import Iterable
from typing import NamedTuple

# A dispatch that was solved with losses is off by a few percent in a DC flow.
_NOTABLE_SHARE = 0.1
_SHOWN = 3


class Slack(NamedTuple):
    name: str
    has_moved: bool  # the case names no slack with a generator in this island
    made_up_mw: float
    demand_mw: float  # of its island


def slack_notes(slacks: Iterable[Slack]) -> list[str]:
    notable = [
        s
        for s in slacks
        if s.has_moved or abs(s.made_up_mw) > _NOTABLE_SHARE * abs(s.demand_mw) + 1e-6
    ]
    notable.sort(key=lambda each: -abs(each.made_up_mw))
    notes = [_note(each) for each in notable[:_SHOWN]]
    if len(notable) > _SHOWN:
        notes.append(f"and likewise the slacks of {len(notable) - _SHOWN} more islands")
    return notes


def _note(slack: Slack) -> str:
    place = f"moved to {slack.name} and" if slack.has_moved else f"at {slack.name}"
    mw, demand = (f"{round(abs(x), 0 if abs(x) >= 100 else 2):.10g}" for x in slack[2:])
    if slack.made_up_mw < -1e-6:
        return f"the slack {place} took back {mw} MW, beside {demand} MW of demand"
    return f"the slack {place} made up {mw} of {demand} MW of demand"
