"""The analog inputs of DNP3 outstations, read at each poll."""

import asyncio
import math
from dataclasses import replace

from node.errors import UserError
from node.network.addresses import format_address
from node.sources.base.breakers import Breakers, Position
from node.sources.base.source import SHARE_OF_DEADLINE
from node.sources.base.subscription import Subscription
from node.sources.base.values import Value
from node.sources.base.yielding import Displaced, Yielding
from node.sources.dnp3.answer import ANALOG, DOUBLE, SINGLE, WITH_FLAGS, Answer
from node.sources.dnp3.config import Dnp3Config, Dnp3Point
from node.sources.dnp3.link import MAX_RANGES, Dnp3Link, HungUp, Range
from node.system import clock
from node.system.tasks import until_one_ends, wait_at_most

_BREAKER_GROUPS = {"single": SINGLE, "double": DOUBLE}
# An outstation that hangs up later than this after an answer may only dislike an idle link.
_IDLE_SECONDS = 6.0


class Dnp3Source(Subscription):
    """It stays connected between polls, since outstations hang up on a master that is mute."""

    asks_a_device = True

    def __init__(self, config: Dnp3Config) -> None:
        self._address = config.host or "", config.port
        super().__init__(config, config.points, f"dnp3 {format_address(self._address)}")
        self._config = config
        self._points_at: dict[int, list[Dnp3Point]] = {}
        for point in config.points:
            own = point.outstation_address
            station = (config.outstation_address or 0) if own is None else own
            self._points_at.setdefault(station, []).append(point)
        self._breakers = Breakers()
        self._link: Dnp3Link | None = None
        self.yielding = Yielding(config.standby_wait)
        self._asking: int | None = None
        self._asked_at = self._answered_at = -math.inf
        self._usual_seconds = 0.0  # for a whole poll, on this connection
        self._all_points = dict.fromkeys(self._points_at, False)  # how each station is asked
        self._understood: set[int] = set()  # that have given a point when asked in that way
        self._poll_wanted = asyncio.Event()
        self._polled = asyncio.Event()

    def awaited(self) -> str | None:
        if self._link is None:
            return "the connection"
        # While a slow outstation works on one poll, the last one counts, with its age.
        if self._asking is None or clock.now() - self._asked_at < 2 * self._usual_seconds:
            return None
        return self._missing_answer(f"the deadline of {self._config.deadline:g} s", "deadline")

    def _missing_answer(self, limit: str, key: str) -> str:
        advice = f"raise {key} if it is slow"
        if self._link and self._link.stranger:
            advice = "it sends from address {} to address {}".format(*self._link.stranger)
        elif self._asking not in self._understood:
            advice += ", or else check outstation_address and master_address"
        return f"an answer from address {self._asking}, after {limit}; {advice}"

    async def values(self, round_number: int) -> dict[str, Value]:
        if self._link:
            self._polled.clear()
            self._poll_wanted.set()
            await wait_at_most(self._config.deadline * SHARE_OF_DEADLINE, self._polled)
        return await super().values(round_number)

    async def listen(self) -> None:
        async with asyncio.timeout(self._config.timeout):
            reader, writer = await asyncio.open_connection(*self._address)
        try:
            self._link = Dnp3Link(reader, writer, self._config.master_address, self._points_at)
            await until_one_ends(self._link.receive(), self._keep_polling(self._link))
        except HungUp as loss:
            if clock.now() - self._answered_at < _IDLE_SECONDS:
                raise Displaced(str(loss), is_certain=False) from None
            raise
        finally:
            self._link = self._asking = None
            self._usual_seconds, self._answered_at = 0.0, -math.inf
            self._polled.set()
            writer.transport.abort()

    async def _keep_polling(self, link: Dnp3Link) -> None:
        while True:
            self._asked_at = clock.now()
            for station in self._points_at:
                await self._poll(link, station)
            self._asking, self._usual_seconds = None, clock.now() - self._asked_at
            self._poll_wanted.clear()
            self._polled.set()
            self.note_in_service()
            await self._poll_wanted.wait()

    async def _poll(self, link: Dnp3Link, station: int) -> None:
        """Simple outstations take no ranges, and say so in several ways or not at all."""
        points, all_points = self._points_at[station], self._all_points[station]
        seen = Value(0, f"{self.origin} address {station}", clock.now())
        self._asking = station
        try:
            answer = await self._ask(link, station, all_points)
        except TimeoutError:
            self._all_points[station] ^= station not in self._understood
            waited = self._missing_answer(f"{self._config.timeout:g} s", "timeout")
            raise UserError(f"gave up on {waited}") from None
        if answer.balks and not (_gives_any(answer, points) or station in self._understood):
            other = await self._ask(link, station, not all_points)
            if _gives_any(other, points):
                answer, self._all_points[station] = other, not all_points
        if _gives_any(answer, points):
            self._understood.add(station)
        for point in points:
            self.latest.note(point.id, self._value(point, answer, seen))

    async def _ask(self, link: Dnp3Link, station: int, all_points: bool) -> Answer:
        config, fragments = self._config, []
        ranges = _ranges(self._points_at[station], config.variation)
        step = len(ranges) if all_points else MAX_RANGES
        async with asyncio.timeout(config.timeout):
            for first in range(0, len(ranges), step):
                fragments += await link.read(station, ranges[first : first + step], all_points)
        self._answered_at = clock.now()
        return Answer(fragments, config.variation, config.accept_substituted)

    def _value(self, point: Dnp3Point, answer: Answer, seen: Value) -> Value | str:
        meter: Value | str
        if isinstance(number := answer.number(ANALOG, point.index), str):
            meter = number
        elif math.isfinite(number):
            meter = replace(seen, number=number, raw=f"{number:.7g}")
        else:
            meter = f"analog input {point.index} is not a number"
        if point.breaker_index is None or not answer.has(ANALOG, point.index):
            return meter
        state = answer.number(_BREAKER_GROUPS[point.breaker_type], point.breaker_index)
        position = state if isinstance(state, str) else Position(state)
        return self._breakers.flow(point, meter, position, seen)


def _gives_any(answer: Answer, points: list[Dnp3Point]) -> bool:
    return any(answer.has(ANALOG, point.index) for point in points)


def _ranges(points: list[Dnp3Point], variation: int) -> list[Range]:
    """The variation is named, since an outstation's own choice may round 70.5 to 70."""
    inputs = {(ANALOG, variation, point.index) for point in points}
    for point in points:
        if point.breaker_index is not None:
            inputs.add((_BREAKER_GROUPS[point.breaker_type], WITH_FLAGS, point.breaker_index))
    ranges: list[Range] = []
    for group, kind, index in sorted(inputs, key=lambda each: (-each[0], each[2])):
        if ranges and (ranges[-1].group, ranges[-1].stop) == (group, index - 1):
            ranges[-1] = ranges[-1]._replace(stop=index)
        else:
            ranges.append(Range(group, kind, index, index))
    return ranges
