"""A lookout: it surveys through a daemon, looks ahead, and hands the daemon its verdict."""

import asyncio
import contextlib
import json
import logging
import signal
import time
from pathlib import Path

from launcher.grid import DEFAULT_TOLERANCE
from launcher.grid.load import load_grid
from launcher.grid.naming import buses_in
from launcher.local.client import ask, gaps_of, status_at, take_survey
from launcher.lookahead.adviser import Adviser
from launcher.lookahead.forecaster import Forecaster, Outlook
from launcher.lookahead.margin import BLACKOUT
from launcher.lookahead.verdicts import verdict_of
from node.errors import UserError
from node.outputs.sentences import outage_in_words
from node.outputs.status_keys import Reply, Status
from node.outputs.systemd import Systemd
from node.system import clock, logs
from node.system.logs import StateLog
from protocol.survey.verdict import MAX_VALID_SECONDS

log = logging.getLogger("node.lookout")

EVERY = 2.0
_SHORTEST_VALIDITY = 10.0
_BUSY_NODE_SECONDS = 10
# On a busy host, work may take this many times its CPU time.
_BUSY_HOST = 4


def run_lookout(
    case: str,
    socket: Path,
    every: float = EVERY,
    blackout: float = BLACKOUT,
    tolerance: float = DEFAULT_TOLERANCE,
    area: str | None = None,
    lines: Path | None = None,
    own_names: bool = False,
) -> None:
    """Until SIGTERM or SIGINT."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    logs.configure("info")
    with contextlib.suppress(KeyboardInterrupt):
        grid = load_grid(case, tolerance, lines, own_names)
        for note in grid.notes:
            log.info("%s", note)
        forecaster = Forecaster(grid, blackout, buses_in(grid, area) if area else None)
        lookout, count = Lookout(forecaster, socket, every), len(grid.line_ids)
        log.info("looking out on %d lines every %g s, through %s", count, every, socket)
        Systemd().notify("READY=1")
        asyncio.run(lookout.run())


class Lookout:
    def __init__(self, forecaster: Forecaster, socket: Path, every: float) -> None:
        self._forecaster, self._socket, self._every = forecaster, socket, every
        self._trouble = StateLog(log, "giving margins again")
        self._threat = StateLog(log, "no outage would cause a blackout")
        self._had_margin = False
        self._adviser = Adviser()
        self._last_took = 0.0

    async def run(self) -> None:
        while True:
            began = clock.now()
            try:
                problem = await self.look()
            except UserError as error:
                problem = str(error)
            self._trouble.note(problem, clock.now())
            await asyncio.sleep(began + self._every - clock.now())

    async def look(self) -> str | None:
        """Returns why there is no margin."""
        began, cpu_began = clock.now(), time.process_time()
        outlook, survey = await self._outlook()
        if not outlook.margin and self._had_margin:  # a trip may have come between two readings
            outlook, survey = await self._outlook()
        self._had_margin = outlook.margin is not None
        status = await status_at(self._socket, _BUSY_NODE_SECONDS)
        try:
            self._advise(outlook, status)
        except Exception as error:
            log.debug("advice failed", exc_info=True)
            outlook.notes.insert(0, f"no advice is given, since its search failed: {error!r}")
        (outlook.problems or outlook.notes).extend(gaps_of(survey))
        # A pause is no work, and must not buy validity. Only a second slow look is believed.
        work = survey["took_s"] + _BUSY_HOST * (time.process_time() - cpu_began)
        took = clock.now() - began
        believed, self._last_took = min(took, max(work, self._last_took)), took
        await self._publish(outlook, survey, believed)
        return f"no margin: {'; '.join(outlook.problems)}" if outlook.problems else None

    async def _outlook(self) -> tuple[Outlook, Reply]:
        ends, survey = await take_survey(self._socket)
        try:
            return self._forecaster.of_ends(ends), survey
        except Exception as error:  # the next survey may be fine, and the mesh must be told why not
            log.debug("the survey could not be judged", exc_info=True)
            cause = str(error) if isinstance(error, UserError) else repr(error)
            return Outlook(problems=[f"this survey could not be judged: {cause}"]), survey

    def _advise(self, outlook: Outlook, status: Status) -> None:
        forecaster, ahead = self._forecaster, status["lookahead"]
        moves = ahead["relief"] + ahead["last_resort"] if ahead else ()
        shown = forecaster.changes_of(moves, outlook.grid)
        relief = forecaster.relief_for(outlook, status["margin_threshold"] or 0.0)
        outlook.relief = self._adviser.advise(relief, shown)
        outlook.notes[:0] = filter(None, [self._adviser.note])

    async def _publish(self, outlook: Outlook, survey: Reply, took: float) -> None:
        told = self._forecaster.told(outlook)
        # It has to last until the next one has come, even if that takes much longer.
        valid_s = min(max(_SHORTEST_VALIDITY, 2 * self._every + 4 * took), MAX_VALID_SECONDS)
        absent = max(survey["expected_nodes"] - survey["nodes"], 0) + survey["withheld"]
        unread, model = absent + sum(survey["unread"].values()), self._forecaster.model
        verdict = verdict_of(told, survey["lag_s"], round(valid_s, 1), model, unread)
        request = "verdict " + json.dumps({**verdict, "began_s": survey["began_s"]})
        await ask(self._socket, request, _BUSY_NODE_SECONDS)
        if outlook.margin:
            fatal = told["outages"] if outlook.margin.share < 0 else []
            threat = outage_in_words(fatal[0]) if fatal else None
            self._threat.note(threat, clock.now())
