"""The analog inputs of DNP3 outstations, read at each poll."""

import asyncio
import math
from dataclasses import replace
from functools import partial

from node.network.addresses import format_address
from node.sources.base.polled import Polled
from node.sources.base.stations import Breakers, Position
from node.sources.base.values import Value
from node.sources.dnp3.answer import ANALOG, DOUBLE, SINGLE, WITH_FLAGS, Answer
from node.sources.dnp3.config import Dnp3Config, Dnp3Point
from node.sources.dnp3.link import MAX_RANGES, Dnp3Link, OutstationHungUp, Range
from node.system import clock

_BREAKER_GROUPS = {"single": SINGLE, "double": DOUBLE}


class Dnp3Source(Polled):
    """It stays connected between polls, since outstations hang up on a master that is mute."""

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
        self._asking: int | None = None
        self._all_points = dict.fromkeys(self._points_at, False)  # how each station is asked
        self._understood: set[int] = set()  # that have given a point when asked in that way

    def missing_answer(self, limit: str, key: str) -> str:
        advice = f"raise {key} if it is slow"
        if self._link and self._link.stranger:
            advice = "it sends from address {} to address {}".format(*self._link.stranger)
        elif self._asking not in self._understood:
            advice += ", or else check outstation_address and master_address"
        return f"an answer from address {self._asking}, after {limit}; {advice}"

    async def listen(self) -> None:
        async with asyncio.timeout(self._config.timeout):
            reader, writer = await asyncio.open_connection(*self._address)
        try:
            link = Dnp3Link(reader, writer, self._config.master_address, self._points_at)
            self._link = link
            await self.keep_polling(partial(self._poll_all, link), link.receive(), OutstationHungUp)
        finally:
            self._link = None
            writer.transport.abort()

    async def _poll_all(self, link: Dnp3Link) -> None:
        for station in self._points_at:
            await self._poll(link, station)

    async def _poll(self, link: Dnp3Link, station: int) -> None:
        """Simple outstations take no ranges, and say so in several ways or not at all."""
        points, all_points = self._points_at[station], self._all_points[station]
        seen = Value(0, f"{self.origin} address {station}", clock.now())
        self._asking = station
        try:
            answer = await self._ask(link, station, all_points)
        except TimeoutError:
            self._all_points[station] ^= station not in self._understood
            raise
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
        self.answered_at = clock.now()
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
