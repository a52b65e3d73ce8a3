"""Asking a daemon for a survey."""

from collections.abc import Iterator
from pathlib import Path

from launcher.console.terminal import listed
from launcher.local.client import ask
from launcher.lookahead.line_ends import LineEnd
from node.errors import UserError
from node.outputs.status_socket import Status
from protocol.survey.gathering import SURVEY_SECONDS

# One that is under way may have to end first, and either may be repeated.
_PATIENCE_SECONDS = 4 * SURVEY_SECONDS + 5
_NAMED = 10


async def take_survey(socket: Path) -> tuple[list[LineEnd], Status]:
    """The line ends, and the rest of the answer."""
    try:
        answer = await ask(socket, "survey", _PATIENCE_SECONDS)
    except UserError as error:
        if str(error).startswith(f"{socket}: unknown request"):
            raise UserError(f"{socket}: surveys need gridfly 0.3 or later there") from None
        raise
    buses = {(node, line): (bus, to) for node, line, bus, to in answer.pop("buses", ())}
    ends = sorted(map(LineEnd._make, answer.pop("ends")))
    return [end.between(*buses.get(end[:2], ("", ""))) for end in ends], answer


def gaps_of(survey: Status) -> Iterator[str]:
    if (absent := survey["expected_nodes"] - survey["nodes"]) > 0:
        known = (
            f"; known to be silent: {listed(survey['silent'], _NAMED)}" if survey["silent"] else ""
        )
        yield f"{absent} of {survey['expected_nodes']} nodes did not answer{known}"
    elif survey["torn"]:
        yield "part of the survey may have been lost on the way"
    if survey["withheld"]:
        yield f"{survey['withheld']} node(s) share nothing, since share_flows is not set there"
    if unread := survey["unread"]:
        where = listed([f"{node} ({lines})" for node, lines in sorted(unread.items())], _NAMED)
        yield f"{sum(unread.values())} line end(s) have no current reading, at {where}"
