"""The measurements of an IEC 60870-5-104 outstation. Nothing but interrogations is ever sent."""

import asyncio
import contextlib
import math
from dataclasses import replace

from node.errors import UserError
from node.iec104 import asdus, link
from node.iec104.asdus import Cause, Header, Item
from node.network.addresses import format_address
from node.sources.base.breakers import Breakers, Position
from node.sources.base.subscription import Subscription
from node.sources.base.values import Value
from node.sources.iec104.config import Iec104Config, Iec104Point
from node.system import clock
from node.system.tasks import until_one_ends

# An outstation that keeps sending what we cannot read is asked again no more often than this.
_LEAST_SECONDS_APART = 1.0


class Iec104Source(Subscription):
    def __init__(self, config: Iec104Config) -> None:
        self._address = config.host or "", config.port
        super().__init__(config, config.points, f"iec104 {format_address(self._address)}")
        self._config = config
        self._by_id = {point.id: point for point in config.points}
        self._wanted = {
            (self._station_of(point), ioa)
            for point in config.points
            for ioa in (point.ioa, point.breaker_ioa)
            if ioa
        }
        self._stations = sorted({station for station, _ in self._wanted})
        self._breakers = Breakers()
        self._items: dict[tuple[int, int], Item | str] = {}
        self._interrogated: set[tuple[int, int]] = set()  # in the present interrogation
        self._listed: set[tuple[int, int]] = set()  # in any of this connection
        self._link: link.Link | None = None
        self._awaited: str | None = "the connection"
        self._asking = 0
        self._answered = asyncio.Event()
        self._doubted = asyncio.Event()

    def awaited(self) -> str | None:
        return self._awaited

    async def listen(self) -> None:
        config = self._config
        self._items.clear()
        self._listed.clear()
        self._awaited = "the outstation to start data transfer"
        async with link.connected(self._address, config.keep_alive, config.timeout) as self._link:
            self._awaited = "the answer to the interrogation"
            await until_one_ends(self._receive(self._link), self._interrogate(self._link))

    def latest_of(self, name: str) -> Value | str:
        assert self._link
        point, heard_at = self._by_id[name], self._link.heard_at
        if clock.now() - heard_at > self._config.keep_alive + self._config.deadline:
            return "the outstation has stopped answering"
        # Outstations send only what changes, so a value is as fresh as the last sign of life.
        seen = Value(0, f"{self.origin} address {self._station_of(point)}", heard_at)
        meter = self._measurement(point, seen)
        if point.breaker_ioa is None or (self._station_of(point), point.ioa) not in self._items:
            return meter
        return self._breakers.flow(point, meter, self._position(point, point.breaker_ioa), seen)

    def _station_of(self, point: Iec104Point) -> int:
        return point.common_address or self._config.common_address or 0

    def _good_item(self, point: Iec104Point, ioa: int) -> Item | str:
        item = self._items.get((self._station_of(point), ioa), "has not been received")
        if isinstance(item, str):
            return f"ioa {ioa} {item}"
        flags = [f for f in item.flags if f != "substituted" or not self._config.accept_substituted]
        return f"ioa {ioa} is marked {' and '.join(flags)}" if flags else item

    def _measurement(self, point: Iec104Point, seen: Value) -> Value | str:
        if isinstance(item := self._good_item(point, point.ioa), str):
            return item
        if item.kind == "position":
            return f"ioa {point.ioa} is a position, not a measurement"
        if item.kind == "normalised" and "scale" not in point.model_fields_set:
            return f"ioa {point.ioa} is normalised; give its full range in MW as scale"
        if not math.isfinite(item.number):
            return f"ioa {point.ioa} is not a number"
        return replace(seen, number=item.number, raw=f"{item.number:.7g} ({item.kind})")

    def _position(self, point: Iec104Point, ioa: int) -> Position | str:
        if isinstance(item := self._good_item(point, ioa), str):
            return item
        return Position(item.number) if item.kind == "position" else f"ioa {ioa} is no position"

    async def _interrogate(self, connection: link.Link) -> None:
        config = self._config
        while True:
            self._doubted.clear()
            for station in self._stations:
                await self._ask(connection, station)
            self._awaited = None
            self.note_in_service()
            await asyncio.sleep(pause := min(_LEAST_SECONDS_APART, config.interrogate))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(config.interrogate - pause):
                    await self._doubted.wait()

    async def _ask(self, connection: link.Link, station: int) -> None:
        self._asking, self._interrogated = station, set()
        self._answered.clear()
        await connection.send(asdus.interrogation(station))
        try:
            async with asyncio.timeout(self._config.timeout):
                await self._answered.wait()
        except TimeoutError:
            if not self._interrogated:  # or else it only leaves out the termination
                raise UserError(
                    f"no answer to the interrogation of address {station}; check common_address"
                ) from None

    async def _receive(self, connection: link.Link) -> None:
        while True:
            asdu = await connection.receive()
            header = asdus.header_of(asdu)
            if header is None:
                self._doubt(self._stations, "may have been in an ASDU that was cut short")
            elif header.type == asdus.INTERROGATION:
                self._note_progress(header)
            elif header.station in self._stations and not header.is_test:
                self._take(header, asdu)
            await asyncio.sleep(0)  # a flood must not hold up the mesh

    def _note_progress(self, header: Header) -> None:
        if header.is_negative or header.cause >= Cause.UNKNOWN_TYPE:
            raise UserError(
                f"the outstation refuses to be interrogated at address {self._asking}; "
                "check common_address"
            )
        if header.cause == Cause.TERMINATED and header.station == self._asking:
            self._listed |= self._interrogated
            for key in self._listed - self._interrogated:
                if key[0] == header.station:
                    self._items[key] = "is no longer in the outstation's answer"
            self._answered.set()

    def _take(self, header: Header, asdu: bytes) -> None:
        if header.type == asdus.END_OF_INITIALISATION:
            self._doubt([header.station], "has not been received since the outstation restarted")
            return
        try:
            items = asdus.items_of(asdu)
        except ValueError as error:
            self._doubt([header.station], f"may have been in {error}")
            return
        for ioa, item in items:
            if (key := (header.station, ioa)) in self._wanted:
                self._items[key] = item
                if header.cause == Cause.INTERROGATED:
                    self._interrogated.add(key)
        if self._interrogated >= {key for key in self._wanted if key[0] == self._stations[-1]}:
            self._awaited = None
            self.note_in_service()

    def _doubt(self, stations: list[int], reason: str) -> None:
        """A change may have been lost, and would never be sent again unless we ask."""
        for key in self._items:
            if key[0] in stations:
                self._items[key] = reason
        self._doubted.set()
