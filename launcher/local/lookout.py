"""A lookout: it surveys through a daemon, looks ahead, and hands the daemon its verdict."""

import asyncio
import contextlib
import json
import logging
import math
import signal
import time
from collections.abc import Callable, Mapping
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any, TypeVar

from launcher.grid import DEFAULT_TOLERANCE
from launcher.grid.load import load_grid
from launcher.local.client import ask, gaps_of, status_at, take_survey, watch
from launcher.local.recorder import FlightRecorder
from launcher.lookahead.adviser import Adviser
from launcher.lookahead.forecaster import Forecaster, Outlook
from launcher.lookahead.margin import BLACKOUT
from launcher.lookahead.outage_study import Overtaken
from launcher.lookahead.remedies import Step
from launcher.lookahead.verdicts import verdict_of, worst_rows
from node.errors import UserError
from node.outputs.sentences import outage_in_words
from node.outputs.status_keys import Reply, Status
from node.outputs.systemd import Systemd
from node.system import clock, logs
from node.system.logs import StateLog
from node.system.tasks import OneCallAtATime
from protocol.journal.entries import Kind
from protocol.link.fields import as_name
from protocol.survey.verdict import MAX_VALID_SECONDS, Violations

log = logging.getLogger("node.lookout")

EVERY = 2.0
_SHORTEST_VALIDITY = 10.0
_BUSY_NODE_SECONDS = 10
# On a busy host, work may take this many times its CPU time.
_BUSY_HOST = 4
# A margin that comes this soon goes out with its table, in one verdict. After a slow look, the
# table does not wait for it.
_PROMPT_SECONDS, _SLOW_SECONDS = 0.25, 0.5
# A change of this share in one of the tally's figures brings the next survey forward.
_NEWS, _FIGURES = 0.005, ("r_cf", "stress", "total_mw")
# Stations read a trip up to a poll apart, and until then their flows do not fit together.
_RESURVEYS, _RESURVEY_SECONDS = 5, 0.15
_NOTABLE = 0.05  # of a loading
_LARGE_CHANGE = 0.05  # of all flows
_MOST_SHELVED = 16  # so that a verdict has room for their names
_RETRY = 20  # times a look's seconds

_Found = TypeVar("_Found")


def run_lookout(
    case: str,
    socket: Path,
    every: float = EVERY,
    blackout: float = BLACKOUT,
    tolerance: float = DEFAULT_TOLERANCE,
    area: str | None = None,
    lines: Path | None = None,
    own_names: bool = False,
    contingencies: Path | None = None,
    recorder: FlightRecorder | None = None,
) -> None:
    """Until SIGTERM or SIGINT."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    logs.configure("info")
    with contextlib.suppress(KeyboardInterrupt):
        grid = load_grid(case, tolerance, lines, own_names)
        for note in grid.notes:
            log.info("%s", note)
        forecaster = Forecaster.from_options(grid, blackout, area, contingencies)
        lookout, count = Lookout(forecaster, socket, every, recorder), len(grid.line_ids)
        log.info("looking out on %d lines every %g s, through %s", count, every, socket)
        Systemd().notify("READY=1")
        asyncio.run(lookout.run())


class Lookout:
    """It publishes the table, then the margin with relief, and then remedies, each as it comes."""

    def __init__(
        self,
        forecaster: Forecaster,
        socket: Path,
        every: float,
        recorder: FlightRecorder | None = None,
    ) -> None:
        self._forecaster, self._socket, self._every = forecaster, socket, every
        self._recorder = recorder
        self._trouble = StateLog(log, "giving margins again")
        self._threat = StateLog(log, "no outage would cause a blackout")
        self._had_margin = False
        self._adviser = Adviser()
        self._last_took = 0.0
        self._thread = OneCallAtATime()
        self._published: Reply = {}
        self._newest = Outlook()  # whose table is shown
        self._remedied, self._remedied_at = Outlook(), -math.inf
        self._before_survey: Status | None = None
        self._looked_at = self._newest  # whose margin is shown, or on its way
        self._overtaken = Event()  # all work since the grid last changed
        self._has_dropped = False  # the last margin

    async def run(self) -> None:
        was_early = False
        while True:
            began = clock.now()
            try:
                problem = await self.look()
            except UserError as error:
                problem = str(error)
            self._trouble.note(problem, clock.now())
            # Never twice in a row, so that a restless grid at most doubles the traffic.
            was_early = not was_early and (
                self._overtaken.is_set() or await self._has_news_before(began + self._every)
            )
            await asyncio.sleep(0 if was_early else began + self._every - clock.now())

    async def look(self) -> str | None:
        """Returns why there is no margin."""
        began, cpu_began = clock.now(), time.process_time()
        outlook, survey = await self._outlook()
        self._begin_on(outlook)
        status = await status_at(self._socket, _BUSY_NODE_SECONDS)
        outlook = await self._beside_tables(partial(self._judged, outlook, status))
        self._has_dropped = self._overtaken.is_set() and not self._is_worse(outlook)
        if self._has_dropped:
            await self._publish_table()
            return None
        self._had_margin = outlook.margin is not None
        (outlook.problems or outlook.notes).extend(gaps_of(survey))
        # A pause is no work, and must not buy validity. Only a second slow look is believed.
        work = survey["took_s"] + _BUSY_HOST * (time.process_time() - cpu_began)
        took = clock.now() - began
        believed, self._last_took = min(took, max(work, self._last_took)), took
        await self._publish(outlook, survey, believed)
        self._take(self._newest)  # which may overtake the remedies, now that a margin is out
        with contextlib.suppress(Overtaken):
            await self._remedy(self._newest, believed)
        return f"no margin: {'; '.join(outlook.problems)}" if outlook.problems else None

    def _begin_on(self, outlook: Outlook) -> None:
        if self._overtaken.is_set() or _has_changed(self._looked_at, outlook):
            self._overtaken.set()
            self._overtaken = Event()
        self._looked_at = outlook
        self._take(outlook)

    def _is_worse(self, outlook: Outlook) -> bool:
        """Bad news goes out however late it is. Late good news could clear an alarm."""
        shown = self._published.get("margin")
        return outlook.margin is not None and (shown is None or outlook.margin.share < shown)

    def _take(self, outlook: Outlook) -> None:
        """A margin is never dropped twice in a row, or a restless grid would get none."""
        self._newest = outlook
        if outlook.study:
            outlook.study.overtaken = self._overtaken
        if not self._has_dropped and _has_changed(self._looked_at, outlook):
            self._overtaken.set()

    async def _has_news_before(self, end: float) -> bool:
        """By the tally, which knows of a trip long before the next survey would."""
        if before := self._before_survey:
            with contextlib.suppress(TimeoutError, UserError):
                async with (
                    asyncio.timeout(end - clock.now()),
                    aclosing(watch(self._socket)) as news,
                ):
                    async for status in news:
                        if any(_has_moved(before.get(key), status.get(key)) for key in _FIGURES):
                            return True
        return False

    async def _outlook(self) -> tuple[Outlook, Reply]:
        outlook, survey = await self._surveyed()
        for _ in range(_RESURVEYS * self._had_margin):
            if outlook.study:
                break
            await asyncio.sleep(_RESURVEY_SECONDS)
            outlook, survey = await self._surveyed()
        return outlook, survey

    async def _surveyed(self) -> tuple[Outlook, Reply]:
        self._before_survey = status = await status_at(self._socket, _BUSY_NODE_SECONDS)
        ends, survey = await take_survey(self._socket)
        began = time.time() - survey["took_s"]
        try:
            outlook = self._forecaster.estimated(ends)
            self._forecaster.table(outlook)
        except Exception as error:
            outlook = _unjudged(error)
        if self._recorder and ends:
            events = [x["id"] for x in status.get("recent_events", [])], status.get("alarm_ring_id")
            # The estimate shows switching that has no signal, and an older daemon has no events.
            news = events, status["alarm"], outlook.open_lines, outlook.splits
            self._recorder.note(began, ends, news)
            outlook.notes += filter(None, [self._recorder.problem])
        return outlook, survey

    def _judged(self, outlook: Outlook, status: Status) -> Outlook:
        try:
            self._forecaster.with_margin(outlook)
            shelves = (
                x for x in status.get("shelved", []) if x["kind"] == Kind.CONTINGENCY_SHELVED
            )
            outlook.shelved = sorted({each["subject"] or "" for each in shelves})[:_MOST_SHELVED]
            if outlook.shelved:
                outlook.margin_unshelved = self._forecaster.margin_without(outlook, outlook.shelved)
        except Overtaken:
            return outlook
        except Exception as error:
            return _unjudged(error)
        try:
            self._advise(outlook, status)
        except Overtaken:
            return outlook
        except Exception as error:
            log.debug("advice failed", exc_info=True)
            outlook.notes.insert(0, f"no advice is given, since its search failed: {error!r}")
        return outlook

    async def _beside_tables(self, work: Callable[[], _Found]) -> _Found:
        """Meanwhile the table is kept up to date, under the last margin and with its age."""
        running, was_early = asyncio.create_task(self._thread.run(work)), False
        await asyncio.wait([running], timeout=_PROMPT_SECONDS * (self._last_took < _SLOW_SECONDS))
        took = 0.0
        while not running.done():
            with contextlib.suppress(UserError):  # which the verdict will meet too, and report
                await self._publish_table()
            waiting = asyncio.create_task(self._wait(max(self._every, took), not was_early))
            await asyncio.wait([running, waiting], return_when=asyncio.FIRST_COMPLETED)
            if waiting.cancel():
                break
            began, was_early = clock.now(), waiting.result()
            with contextlib.suppress(UserError):
                if (outlook := (await self._outlook())[0]).study:
                    self._take(outlook)
            took = clock.now() - began
        return running.result()

    async def _wait(self, seconds: float, may_hurry: bool) -> bool:
        """True if a change in the tally has cut it short."""
        end = clock.now() + seconds
        if not (has_news := may_hurry and await self._has_news_before(end)):
            await asyncio.sleep(end - clock.now())
        return has_news

    async def _remedy(self, outlook: Outlook, took: float) -> None:
        """A search that has found nothing is not repeated at each look."""
        last, now = self._remedied, clock.now()
        is_hopeless = not last.remedies and _is_alike(last, outlook)
        is_waiting = is_hopeless and now < self._remedied_at + _RETRY * max(took, 1)
        if is_waiting or self._overtaken.is_set():
            return

        def search() -> list[Step]:
            try:
                return self._forecaster.remedies_for(outlook, last.remedies)
            except Overtaken:
                raise
            except Exception:
                log.warning("the search for remedies failed", exc_info=True)
                return []

        outlook.remedies = await self._beside_tables(search)
        self._remedied, self._remedied_at = outlook, now
        await self._publish_table()

    def _advise(self, outlook: Outlook, status: Status) -> None:
        forecaster, ahead = self._forecaster, status["lookahead"]
        moves = ahead["relief"] + ahead["last_resort"] if ahead else ()
        shown = forecaster.changes_of(moves, outlook.grid)
        relief = forecaster.relief_for(outlook, status["margin_threshold"] or 0.0, or_less=True)
        outlook.relief = self._adviser.advise(relief, shown)
        outlook.notes[:0] = filter(None, [self._adviser.note])

    def _table(self) -> Violations:
        """Remedies stay from one look to the next, until they have been checked again. A line that
        is out for work is not to be closed: people may be on it."""
        newest, last = self._newest, self._remedied
        works = self._before_survey.get("out_of_service", []) if self._before_survey else []
        out = {each["subject"] for each in works if each["kind"] == Kind.LINE_OUT}
        kept = last.remedies if _is_alike(last, newest) else []
        kept = [x for x in kept if not (x.action == "close" and as_name(x.name) in out)]
        return self._forecaster.table(replace(newest, remedies=kept))

    async def _publish(self, outlook: Outlook, survey: Reply, took: float) -> None:
        told = self._forecaster.told(outlook)
        # It has to last until the next one has come, even if that takes much longer.
        valid_s = min(max(_SHORTEST_VALIDITY, 2 * self._every + 4 * took), MAX_VALID_SECONDS)
        absent = max(survey["expected_nodes"] - survey["nodes"], 0) + survey["withheld"]
        unread = absent + sum(survey["unread"].values())
        basis = {"lag_s": survey["lag_s"], "valid_s": round(valid_s, 1), "unread": unread}
        basis |= {"shelved": outlook.shelved, "margin_unshelved": outlook.margin_unshelved}
        await self._send({**told, **self._table(), **basis, "began_s": survey["began_s"]})
        if outlook.margin:
            fatal = told["outages"] if outlook.margin.share < 0 else []
            threat = outage_in_words(fatal[0]) if fatal else None
            self._threat.note(threat, clock.now())

    async def _publish_table(self) -> None:
        """Only if it says something new, since a verdict goes to every node."""
        last, table = self._published, self._table()
        if last.get("margin") is not None and self._newest.study and _gist(last) != _gist(table):
            await self._send({**last, **table})

    async def _send(self, told: Reply) -> None:
        model, self._published = self._forecaster.model, told
        verdict = verdict_of(told, told["lag_s"], told["valid_s"], model, told["unread"])
        request = "verdict " + json.dumps({**verdict, "began_s": told["began_s"]})
        await ask(self._socket, request, _BUSY_NODE_SECONDS)


def _unjudged(error: Exception) -> Outlook:
    """The next survey may be fine, and the mesh must be told why this one is not."""
    log.debug("the survey could not be judged", exc_info=True)
    cause = str(error) if isinstance(error, UserError) else repr(error)
    return Outlook(problems=[f"this survey could not be judged: {cause}"])


def _has_moved(before: object, now: object) -> bool:
    if not (isinstance(before, float) and isinstance(now, float)):
        return False
    return abs(now - before) > _NEWS * abs(before)


def _has_changed(before: Outlook, now: Outlook) -> bool:
    """So that a margin of the one says little about the other."""
    if not (before.situation and now.situation):
        return False
    if (before.open_lines, before.splits) != (now.open_lines, now.splits):
        return True
    flows = before.situation.flows
    return bool(abs(now.situation.flows - flows).sum() > _LARGE_CHANGE * abs(flows).sum())


def _is_alike(one: Outlook, other: Outlook) -> bool:
    """Switched the same way, and with the same line worst off."""

    def state(outlook: Outlook) -> object:
        worst = outlook.study.table.overloads[:1] if outlook.study else []
        return outlook.open_lines, outlook.splits, [each.place for each in worst]

    return bool(one.study and other.study) and state(one) == state(other)


def _gist(told: Mapping[str, Any]) -> object:
    rows = worst_rows(told)
    lines = {(x["outage"], x["line"], int(x["loading"] / _NOTABLE)) for x in rows["violations"]}
    buses = {(x["outage"], x["bus"]) for x in rows["voltage_violations"]}
    return lines, buses, rows["unsolved"], rows["remedies"]
