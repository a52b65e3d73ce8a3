"""Talking to status sockets."""

import asyncio
import json
from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import aclosing
from pathlib import Path
from typing import Final, Literal, TypedDict, cast

from launcher.console.terminal import listed
from launcher.lookahead.line_ends import LineEnd
from node.errors import UserError
from node.outputs.status_keys import Reply, Status
from node.system.text import MIB
from protocol.metric import NO_TELEMETRY, Telemetry
from protocol.survey.surveyor import SURVEY_SECONDS

DOWN: Final = "down"
_ANSWER_SECONDS = 3.0
_LONGEST_ANSWER = 64 * MIB  # the largest survey, with every character escaped
# Keeps a poll of a large mesh under the usual limit of open files.
_AT_ONCE = 64
# One that is under way may have to end first, and either may be repeated.
_PATIENCE_SECONDS = 4 * SURVEY_SECONDS + 5
_NAMED = 10


class Down(TypedDict):
    """In place of the status of a node that does not answer."""

    name: str
    state: Literal["down"]
    error: str


StatusOrDown = Status | Down


def running(statuses: Sequence[StatusOrDown]) -> list[Status]:
    return [each for each in statuses if each["state"] != DOWN]


async def answers(
    path: Path, request: str, seconds: float = _ANSWER_SECONDS
) -> AsyncGenerator[Reply, None]:
    writer = None
    try:
        async with asyncio.timeout(seconds):
            reader, writer = await asyncio.open_unix_connection(path, limit=_LONGEST_ANSWER)
            writer.write(request.encode() + b"\n")
            line = await reader.readline()
        while line:
            answer = json.loads(line)
            if "error" in answer:
                raise UserError(f"{path}: {answer['error']}")
            yield answer
            line = await reader.readline()
    except TimeoutError:
        raise UserError(f"{path}: the daemon did not answer in {seconds:g} s") from None
    except OSError as error:
        raise UserError(f"{path}: {error.strerror or error}; is the daemon running?") from None
    except (ValueError, TypeError):
        raise UserError(f"{path}: the answer is not gridfly's") from None
    finally:
        if writer:
            writer.close()
    raise UserError(f"{path}: the daemon has closed the connection")


async def ask(path: Path, request: str = "status", seconds: float = _ANSWER_SECONDS) -> Reply:
    async with aclosing(answers(path, request, seconds)) as stream:
        return await anext(stream)


async def ask_since(release: str, what: str, path: Path, request: str, seconds: float) -> Reply:
    """For `what` an earlier release does not have."""
    try:
        return await ask(path, request, seconds)
    except UserError as error:
        if str(error).startswith(f"{path}: unknown request"):
            raise UserError(f"{path}: {what} need gridfly {release} or later there") from None
        raise


async def status_at(path: Path, seconds: float = _ANSWER_SECONDS) -> Status:
    return cast(Status, await ask(path, "status", seconds))


def watch(path: Path, seconds: float = _ANSWER_SECONDS) -> AsyncGenerator[Status, None]:
    return cast(AsyncGenerator[Status, None], answers(path, "watch", seconds))


async def poll(
    folder: Path, names: Sequence[str], seconds: float = _ANSWER_SECONDS
) -> list[StatusOrDown]:
    turn = asyncio.Semaphore(_AT_ONCE)

    async def one(name: str) -> StatusOrDown:
        async with turn:
            try:
                return await status_at(folder / f"{name}.sock", seconds)
            except UserError as error:
                return {"name": name, "state": DOWN, "error": str(error)}

    return await asyncio.gather(*map(one, names))


async def take_survey(socket: Path) -> tuple[list[LineEnd], Reply]:
    """The line ends, and the rest of the answer."""
    answer = await ask_since("0.3", "surveys", socket, "survey", _PATIENCE_SECONDS)
    buses = {(node, line): (bus, to) for node, line, bus, to in answer.pop("buses", ())}
    ends = sorted(map(LineEnd._make, answer.pop("ends")))
    told = {(x[0], x[1]): Telemetry._make(x[2:]) for x in answer.pop("telemetry", ())}
    ends = [end.beside(told.get(end[:2], NO_TELEMETRY)) for end in ends]
    return [end.between(*buses.get(end[:2], ("", ""))) for end in ends], answer


def gaps_of(survey: Reply) -> Iterator[str]:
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
