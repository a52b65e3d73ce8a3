"""An IEC 60870-5-104 outstation that serves the result, and refuses every command."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from node.config.node import OutstationConfig
from node.errors import UserError, cause_of
from node.iec104 import asdus
from node.iec104.asdus import AsduHeader, Cause
from node.iec104.link import Iec104Link, listening
from node.network.addresses import ANY_HOST, parse_address
from node.network.tls import ServerTls
from node.outputs.lookahead import moved_mw, worst_loss_mw
from node.outputs.status_keys import Status
from node.system import clock
from node.system.logs import StateLog
from node.system.tasks import until_one_ends
from protocol.health import Doubt
from protocol.survey.verdict import Analysis

log = logging.getLogger(__name__)

MAX_MASTERS = 8
_LARGEST_FLOAT = 3e38
_BLACKOUT_POINTS = 10  # from first_ioa
# Controls, set points, clock synchronisation and reset. Other types are answered as unknown.
_COMMANDS = {*range(45, 52), *range(58, 65), 103, 105}

Served = tuple[int, float | bool, tuple[str, ...]]


def points_of(status: Status, first_ioa: int, with_blackout: bool = False) -> list[Served]:
    """`healthy` is never flagged, since it is what says that the others are."""
    is_wrong = status["partial"] or status.get("doubt") in (Doubt.DISPUTED, Doubt.OVERCOUNTED)
    doubt = () if status["healthy"] else ("invalid",) if is_wrong else ("not topical",)
    points: list[tuple[float | bool, tuple[str, ...]]] = [
        (0.0, ("invalid",)) if value is None else (min(float(value), _LARGEST_FLOAT), doubt)
        for value in (status["r_cf"], status["stress"], status["total_mw"], status["nodes"])
    ]
    # Control rooms hide invalid alarms, and one that a fragment has raised should be seen.
    alarm_doubt = ("not topical",) if doubt and status["alarm"] else doubt
    watches_margin = status.get("margin_threshold") is not None
    if watches_margin and not status["lookahead"]:
        alarm_doubt = alarm_doubt or ("not topical",)
    has_threshold = status["threshold"] is not None or status["stress_threshold"] is not None
    can_alarm = watches_margin or has_threshold or with_blackout or status["alarm"]
    points.append((status["alarm"], alarm_doubt if can_alarm else ("invalid",)))
    points.append((status["healthy"], ()))
    # Without either, a master sees the six points that it was set up for, and no others.
    if watches_margin or status.get("lookouts"):
        points += _looking_ahead(status["lookahead"])
    served = [(first_ioa + i, *point) for i, point in enumerate(points)]
    if with_blackout:
        event, at = status.get("blackout"), first_ioa + _BLACKOUT_POINTS
        quality = ("not topical",) * bool(doubt) if event else doubt
        lost_mw = min(event["lost_mw"], _LARGEST_FLOAT) if event else 0.0
        served += [(at, event is not None, quality), (at + 1, lost_mw, quality)]
    return served


def _looking_ahead(ahead: Analysis | None) -> list[tuple[float | bool, tuple[str, ...]]]:
    if ahead is None or ahead["margin"] is None:
        return [*[(0.0, ("invalid",))] * 3, (False, ())]
    values = ahead["margin"], worst_loss_mw(ahead), moved_mw(ahead)
    return [*((float(each), ()) for each in values), (True, ())]


class Outstation:
    def __init__(self, config: OutstationConfig, status: Callable[[], Status]) -> None:
        self._config = config
        self._status = status
        self._news: dict[Iec104Link, asyncio.Event] = {}
        self._serves_blackout = config.blackout
        self._refusals = StateLog(log, "")

    def tell_masters(self) -> None:
        for news in self._news.values():
            news.set()

    @asynccontextmanager
    async def serving(self, tls: ServerTls | None = None) -> AsyncIterator[None]:
        host, port = parse_address(self._config.listen)
        tls = tls or (ServerTls(self._config, "iec104") if self._config.tls else None)
        at = None if host == ANY_HOST else host
        async with contextlib.AsyncExitStack() as cleanup:
            try:
                listener = listening(at, port, self._admits, self._serve, tls)
                await cleanup.enter_async_context(listener)
            except OSError as error:
                place = f"iec104.listen: cannot use {self._config.listen}"
                raise UserError(f"{place}: {cause_of(error)}") from None
            yield

    def _admits(self, host: str) -> bool:
        if not self._config.allows(host):
            reason = "it is not among iec104.masters"
        elif len(self._news) >= MAX_MASTERS:
            reason = f"{MAX_MASTERS} are connected"
        else:
            return True
        self._refusals.note(f"refused an IEC 104 master at {host}: {reason}", clock.now())
        return False

    async def _serve(self, link: Iec104Link) -> None:
        self._news[link] = asyncio.Event()
        # So that an answer that waits for room cannot follow a newer spontaneous value.
        turn = asyncio.Lock()
        try:
            with contextlib.suppress(UserError):  # the master has gone
                await until_one_ends(self._answer(link, turn), self._report_changes(link, turn))
        finally:
            del self._news[link]

    def _points(self) -> list[Served]:
        status = self._status()
        self._serves_blackout |= status.get("blackout") is not None
        return points_of(status, self._config.first_ioa, self._serves_blackout)

    async def _report_changes(self, link: Iec104Link, turn: asyncio.Lock) -> None:
        """A slow master gets the latest values, not a queue of old ones."""
        sent: list[Served] = []
        while await self._news[link].wait():
            self._news[link].clear()
            async with turn:
                present = self._points() if link.is_started else []
                changed, sent = [each for each in present if each not in sent], present
                for asdu in asdus.data(changed, Cause.SPONTANEOUS, self._config.common_address):
                    await link.send(asdu)

    async def _answer(self, link: Iec104Link, turn: asyncio.Lock) -> None:
        while True:
            request = await link.receive()
            if (header := asdus.header_of(request)) and link.is_started:
                async with turn:
                    for asdu in self._answers(header, request):
                        await link.send(asdu)
            await asyncio.sleep(0)  # a flood must not hold up the mesh

    def _answers(self, header: AsduHeader, request: bytes) -> list[bytes]:
        ours, body = self._config.common_address, request[asdus.HEADER_BYTES :]

        def refusal(cause: Cause) -> list[bytes]:
            return [asdus.mirrored(request, cause, True, ours)]

        if header.station not in (ours, asdus.BROADCAST):
            return [asdus.mirrored(request, Cause.UNKNOWN_STATION, True, header.station)]
        if header.type == asdus.READ:
            asked = [each for each in self._points() if each[0] == int.from_bytes(body, "little")]
            found = asdus.data(asked, Cause.REQUESTED, ours, header.originator)
            return found or refusal(Cause.UNKNOWN_OBJECT)
        if header.type not in (asdus.INTERROGATION, asdus.TEST):
            return refusal(Cause.CONFIRMED if header.type in _COMMANDS else Cause.UNKNOWN_TYPE)
        if header.cause != Cause.ACTIVATION:
            return refusal(Cause.UNKNOWN_CAUSE)
        confirmation = asdus.mirrored(request, Cause.CONFIRMED, False, ours)
        if header.type == asdus.TEST:
            return [confirmation]
        if body[asdus.IOA_BYTES :] != bytes([asdus.WHOLE_STATION]):
            return refusal(Cause.CONFIRMED)
        values = asdus.data(self._points(), Cause.INTERROGATED, ours, header.originator)
        return [confirmation, *values, asdus.mirrored(request, Cause.TERMINATED, False, ours)]
