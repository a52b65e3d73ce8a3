"""The measurements of an IEC 60870-5-104 outstation. Nothing but interrogations is ever sent."""

import asyncio
import math

from node.iec104 import asdus, link
from node.iec104.asdus import AsduHeader, Cause, Report
from node.network.addresses import format_address
from node.network.tls import client_context
from node.sources.base.stations import Breakers, Position, switch_value
from node.sources.base.subscription import Displaced, StandbyBackoff, Subscription
from node.sources.base.values import Value
from node.sources.iec104.config import Iec104Config, Iec104Point
from node.sources.iec104.image import Element, ProcessImage
from node.system import clock
from node.system.tasks import until_one_ends, wait_at_most

_LEAST_SECONDS_APART = 1.0
# Asking early never keeps the station busy for more than a tenth of the time.
_REST = 9
# An answer that pauses this long is over, if the station is not known to say so itself.
_PAUSE_SECONDS = 2.0


class Interrogations:
    def __init__(self, image: ProcessImage) -> None:
        self.is_open = self.is_answered = self.is_refused = False
        self.asked_at = self._ended_at = self._progress_at = -math.inf
        self._image = image
        self._confirms = self._terminates = False
        self._answering = -math.inf  # when the question was sent that answers now belong to
        self._given: set[int] = set()
        self._has_data = False

    @property
    def has_all(self) -> bool:
        return self._given >= self._image.wanted

    def due(self, interrogate: float, max_age: float) -> float:
        renewal = max(self._image.oldest(), self.asked_at) + max_age / 2
        pause = min(_LEAST_SECONDS_APART, interrogate, max_age / 4)
        due = max(min(renewal, self._ended_at + interrogate), self._ended_at + pause)
        if self._image.wants_asking and self._ended_at > self.asked_at:
            due = min(due, self._ended_at + max(pause, _REST * (self._ended_at - self.asked_at)))
        return due

    def begin(self) -> None:
        self.asked_at = self._progress_at = clock.now()
        self.is_open, self._given = True, set()
        self.is_answered = self._has_data = self._image.wants_asking = False

    def abandon_at(self, timeout: float) -> float:
        is_likely_over = self._has_data and (self.has_all or not self._terminates)
        return self._progress_at + (min(_PAUSE_SECONDS, timeout) if is_likely_over else timeout)

    def end(self) -> None:
        self.is_open, self._ended_at = False, self._progress_at
        self._image.end_answer(self._given)

    def note_progress(self, header: AsduHeader) -> None:
        if header.is_refusal:
            if self.is_open:
                self.is_refused = self.is_answered = True
                self.is_open, self._ended_at = False, clock.now()
        elif header.cause == Cause.CONFIRMED:
            self._confirms = True
            self._note_answer()
        elif header.cause == Cause.TERMINATED and self.is_open and self._is_this_one():
            self._terminates = True
            self._note_answer()
            self.end()

    def take(self, reports: list[Report]) -> None:
        if self._is_this_one():
            self._note_answer()
            self._has_data = True
            self._given.update(each.ioa for each in reports)
        for report in reports:
            if report.ioa in self._image.wanted and self._answering > -math.inf:
                self._image.answer(report, self._answering)

    def _is_this_one(self) -> bool:
        """What comes before the confirmation is the rest of the last answer."""
        return self.is_answered or not self._confirms

    def _note_answer(self) -> None:
        self._answering, self._progress_at = self.asked_at, clock.now()
        self.is_answered, self.is_refused = True, False


class Iec104Source(Subscription):
    def __init__(self, config: Iec104Config) -> None:
        self._address = config.host or "", config.port
        super().__init__(config, config.points, f"iec104 {format_address(self._address)}")
        self.yielding = StandbyBackoff(config.standby_wait)
        self._config = config
        # Each connection reads its files again. Now, a bad one stops the start.
        client_context(config)
        self._by_id = {point.id: point for point in config.points}
        wanted: dict[int, set[int]] = {}
        for point in config.points:
            ioas = {point.ioa, point.breaker_ioa or point.ioa}
            wanted.setdefault(self._station_of(point), set()).update(ioas)
        self._images = {
            station: ProcessImage(f"{self.origin} address {station}", wanted[station])
            for station in sorted(wanted)
        }
        self._asking: dict[int, Interrogations] = {}
        self._breakers = Breakers()
        self._link: link.MasterLink | None = None
        self._awaited: str | None = "the connection"
        self._data_at = -math.inf  # of the latest ASDU on this connection
        self._news = asyncio.Event()

    def awaited(self) -> str | None:
        return self._awaited

    async def listen(self) -> None:
        config, self._link, self._data_at = self._config, None, -math.inf
        self._asking = {station: Interrogations(each) for station, each in self._images.items()}
        for image in self._images.values():
            image.begin()
        self._awaited = "the outstation to start data transfer"
        times, tls = (config.keep_alive, config.timeout), client_context(config)
        try:
            async with link.connected(self._address, *times, tls, config.server_name) as opened:
                self._link, self._awaited = opened, "the answer to the interrogation"
                await until_one_ends(self._receive(opened), self._interrogate(opened))
        except link.Lost as loss:
            if loss.was_stopped:
                raise Displaced(str(loss), is_certain=True) from None
            if self._link and loss.is_hang_up:
                raise self._unanswered() or Displaced(str(loss), is_certain=False) from None
            raise

    def latest_of(self, name: str) -> Value | str:
        assert self._link
        point = self._by_id[name]
        if clock.now() - self._link.heard_at > self._config.keep_alive + self._config.deadline:
            return "the outstation has stopped answering"
        meter, image = self._measurement(point), self._images[self._station_of(point)]
        if point.breaker_ioa is None or point.ioa not in image.latest:
            return meter
        if isinstance(breaker := self._good(point, point.breaker_ioa), str):
            return f"its breaker: {breaker}"
        if breaker.item.kind != "position":
            return f"its breaker: ioa {point.breaker_ioa} is no position"
        return self._breakers.flow(point, meter, Position(breaker.number), breaker)

    def _station_of(self, point: Iec104Point) -> int:
        return point.common_address or self._config.common_address or 0

    def _good(self, point: Iec104Point, ioa: int) -> Element | str:
        station = self._station_of(point)
        held = self._images[station].latest.get(ioa, "has not been received")
        if isinstance(held, str) and self._asking[station].is_refused:
            return (
                f"the outstation refuses to be interrogated at address {station}; "
                "check common_address"
            )
        if isinstance(held, str):
            return f"ioa {ioa} {held}"
        accepted = ("substituted",) * self._config.accept_substituted
        flags = [each for each in held.item.flags if each not in accepted]
        return f"ioa {ioa} is marked {' and '.join(flags)}" if flags else held

    def _measurement(self, point: Iec104Point) -> Value | str:
        if isinstance(held := self._good(point, point.ioa), str):
            return held
        kind, number = held.item.kind, held.number
        if kind == "position" and point.is_switch:
            return switch_value(Position(number), held)
        if kind == "position":
            return f"ioa {point.ioa} is a position, not a measurement"
        if kind == "normalised" and "scale" not in point.model_fields_set:
            return f"ioa {point.ioa} is normalised; give its full range in MW as scale"
        if not math.isfinite(number):
            return f"ioa {point.ioa} is not a number"
        return Value(number, held.origin, held.taken_at, f"{number:.7g} ({kind})")

    async def _interrogate(self, connection: link.MasterLink) -> None:
        while True:
            interrogate = self._config.interrogate
            dues = ((x.due(interrogate, self.max_age), k) for k, x in self._asking.items())
            due, station = min(dues)
            if due > -math.inf:  # each has been asked once
                self._note_served()
            if due > clock.now():
                await self._news_until(due)
            else:
                await self._ask(connection, station)

    async def _ask(self, connection: link.MasterLink, station: int) -> None:
        asking, timeout = self._asking[station], self._config.timeout
        await connection.test()  # so that a lack of answer cannot be the network's fault
        asking.begin()
        await connection.send(asdus.interrogation(station))
        while not asking.is_answered and clock.now() < (half := asking.asked_at + timeout / 2):
            await self._news_until(half)
        if not asking.is_answered:
            await connection.test()
        while asking.is_open and (until := asking.abandon_at(timeout)) > clock.now():
            await self._news_until(until)
        if unanswered := self._unanswered():
            raise unanswered
        if asking.is_open:
            asking.end()

    def _unanswered(self) -> Displaced | None:
        """A link on standby answers test frames. It ignores a question, or hangs up on it."""
        for station, asking in self._asking.items():
            if asking.is_open and not asking.is_answered:
                if self._awaited is None and self._data_at < asking.asked_at:
                    return Displaced("the outstation answers test frames, but sends no data", True)
                problem = f"no answer to the interrogation of address {station}"
                return Displaced(f"{problem}; check common_address", is_certain=False)
        return None

    async def _news_until(self, moment: float) -> None:
        self._news.clear()
        await wait_at_most(moment - clock.now(), self._news)

    def _note_served(self) -> None:
        self._awaited = None
        self.note_in_service()

    async def _receive(self, connection: link.MasterLink) -> None:
        while True:
            asdu = await connection.receive()
            for image in self._images.values():
                image.note_silence(self._data_at, connection.sent_after)
            self._data_at, header = clock.now(), asdus.header_of(asdu)
            if header is None:
                for image in self._images.values():
                    image.doubt("may have been in an ASDU that was cut short")
            elif header.type == asdus.INTERROGATION:
                self._note_progress(header)
            elif header.station in self._images and not (header.is_test or header.is_negative):
                self._take(header, asdu, connection.sent_after)
                self.hand_on()
            self._news.set()
            await asyncio.sleep(0)  # a flood must not hold up the mesh

    def _note_progress(self, header: AsduHeader) -> None:
        for station, asking in self._asking.items():
            # A refusal may come from the address that it would have liked.
            if header.station == station or (header.is_refusal and not asking.is_answered):
                asking.note_progress(header)

    def _take(self, header: AsduHeader, asdu: bytes, sent_after: float) -> None:
        image = self._images[header.station]
        if header.type == asdus.END_OF_INITIALISATION:
            image.restart("has not been received since the outstation restarted")
            return
        try:
            reports = asdus.reports_of(asdu)
        except ValueError as error:
            image.doubt(f"may have been in {error}")
            return
        if header.is_answer:
            self._asking[header.station].take(reports)
            if self._awaited and all(each.has_all for each in self._asking.values()):
                self._note_served()
            return
        for report in reports:
            if report.ioa in image.wanted:
                image.unasked(report, sent_after)
