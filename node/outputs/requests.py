"""The status socket's other requests: `push` for measurements, and those of a lookout."""

import asyncio
import json
from collections.abc import Callable, Sequence
from typing import Any

from node.errors import UserError
from node.outputs.status_keys import Reply
from node.outputs.status_socket import Command
from node.readings.line_warnings import line_warnings
from node.sources.base.source import Source
from node.system import clock
from protocol.engine import Engine
from protocol.link.fields import as_name
from protocol.metric import Line
from protocol.settings import Settings
from protocol.survey.surveyor import Survey, Surveyor
from protocol.survey.verdict import checked

Answer = dict[str, Any]
# Each holds a place on the socket, and then a copy of the answer.
_MAX_WAITING = 8


def push_commands(
    source: Callable[[], Source], settings: Settings
) -> dict[str, Callable[[str], Answer]]:
    def answer(lines: Sequence[Line]) -> Answer:
        own = settings.contribution(lines)
        warnings = line_warnings(lines, settings)
        found: Answer = {"ok": True, "p_mw": own.p_mw, "r_n": own.r_n}
        return found | {"warnings": warnings} if warnings else found

    def push_file(argument: str) -> Answer:
        lines = source().accept_file(*_file_in(argument))
        return answer(lines) | {"lines": len(lines)}

    return {"push": lambda table: answer(source().accept(table)), "push-file": push_file}


def _file_in(argument: str) -> tuple[str, str, str | None]:
    try:
        file = json.loads(argument)
        text, name, decimal = file["text"], file.get("name", "push"), file.get("decimal")
        if isinstance(text, str) and isinstance(name, str) and decimal in (None, ".", ","):
            return text, name[:200], decimal
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise UserError('push-file takes {"text": …}, and optionally "name" and "decimal"')


class SurveyRequests:
    def __init__(self, engine: Engine, name: str, flush: Callable[[], None]) -> None:
        self.commands: dict[str, Command] = {"survey": self._survey, "verdict": self._verdict}
        self._engine, self._name, self._flush = engine, as_name(name), flush
        self._waiting: dict[asyncio.Future[Reply], float] = {}  # with when it asked

    def note_end(self) -> None:
        """Nobody is given a survey that began before it asked."""
        surveyor, now = self._surveyor(), clock.now()
        survey, surveyor.latest = surveyor.latest, None
        assert survey
        answer = self._answer(survey, now)
        for future, asked_at in list(self._waiting.items()):
            if asked_at <= survey.began and not future.done():
                future.set_result(answer)
        if not all(future.done() for future in self._waiting):
            surveyor.request(now)

    async def _survey(self, argument: str) -> Reply:
        surveyor, now = self._surveyor(), clock.now()
        if len(self._waiting) >= _MAX_WAITING:
            raise UserError(f"too many are waiting for a survey; the limit is {_MAX_WAITING}")
        future: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._waiting[future] = now
        try:
            self._engine.handle_timer(now)
            surveyor.request(now)
            self._flush()
            return await future
        finally:
            del self._waiting[future]

    def _verdict(self, argument: str) -> Reply:
        surveyor, now = self._surveyor(), clock.now()
        try:
            told = json.loads(argument)
            began = told.get("began_s") if isinstance(told, dict) else None
            if not isinstance(began, float) or not 0 <= began <= now:
                raise ValueError("began_s must be that of a survey at this node")
            surveyor.publish(checked(told | {"lookout": self._name}), began, now)
        except (ValueError, RecursionError) as error:
            raise UserError(f"verdict refused: {error}") from None
        self._flush()
        return {"ok": True}

    def _surveyor(self) -> Surveyor:
        if self._engine.surveyor is None:
            estimator = self._engine.settings.estimator
            raise UserError(f'surveys need estimator = "tally" in [mesh]; this runs {estimator}')
        return self._engine.surveyor

    def _answer(self, survey: Survey, now: float) -> Reply:
        engine, mesh = self._engine, self._engine.settings
        absent = engine.result.estimate.absent if engine.result else ()
        return {
            "ends": [[*names, *values] for names, values in survey.ends.items()],
            "buses": [[*names, *buses] for names, buses in survey.buses.items()],
            "telemetry": [[*names, *told] for names, told in survey.telemetry.items()],
            "nodes": survey.nodes,
            "expected_nodes": mesh.expected_nodes,
            "withheld": survey.withheld,
            "unread": {node: lines for node, lines in survey.unread.items() if lines},
            "silent": [
                x.node for x in absent if x.reason == "silent" and x.node not in survey.unread
            ],
            "torn": survey.torn,
            "began_s": survey.began,
            "took_s": round(now - survey.began, 3),
            "lag_s": survey.lag,
        }
