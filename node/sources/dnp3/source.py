"""The analog inputs of DNP3 outstations, read at each poll."""

import asyncio
import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from dnp3.application.fragment import ResponseFragment, TruncationReason
from dnp3.application.parser import parse_response
from dnp3.core.flags import IIN
from dnp3.master.double_bit import DoubleBitValue
from dnp3.master.handler import AnalogValue, BinaryValue, DefaultSOEHandler, ResponseInfo
from dnp3.master.master import Master

from node.network.addresses import format_address
from node.sources.base.stations import Breakers, Position, switch_value
from node.sources.base.subscription import Polled
from node.sources.base.values import Value
from node.sources.dnp3.config import Dnp3Config, Dnp3Point
from node.sources.dnp3.link import MAX_RANGES, Dnp3Link, OutstationHungUp, Range
from node.system import clock

# It logs each unknown object, unthrottled. Here that is the reason for a missing point.
logging.getLogger("dnp3").setLevel(logging.CRITICAL)

SINGLE, DOUBLE, ANALOG = 1, 3, 30  # the groups of inputs
FLOATS = (5, 6)  # variations
WITH_FLAGS = 2  # the variation, for positions
_ONLINE, _FORCED = 0x01, 0x18
_FLAGS = {0x02: "not yet set", 0x04: "cut off from its device", _FORCED: "forced"}
_ANALOG_FLAGS = {**_FLAGS, 0x20: "over range", 0x40: "out of calibration"}
_POSITION_FLAGS = {**_FLAGS, 0x20: "chattering"}
_BALKING = IIN.NO_FUNC_CODE_SUPPORT | IIN.OBJECT_UNKNOWN | IIN.PARAMETER_ERROR
_WRONG_LENGTH = TruncationReason.TRAILING_OCTETS, TruncationReason.DATA_SHORTER_THAN_DECLARED
_NAMES = {SINGLE: "binary input", DOUBLE: "double-bit input", ANALOG: "analog input"}
# Of several addresses on one link, each has it to itself for this long, or twice its usual time.
_TURN_SECONDS = 1.0
_BREAKER_GROUPS = {"single": SINGLE, "double": DOUBLE}


class Answer(DefaultSOEHandler):
    def __init__(self, fragments: Iterable[bytes], variation: int, accept_forced: bool) -> None:
        super().__init__()
        self._inputs: dict[tuple[int, int], tuple[float, int]] = {}
        self._ignored = _FORCED * accept_forced
        self._absence = "is not in the outstation's answer; check the index"
        self._refusal: str | None = None
        self.balks = False  # at the request, or at a part of it
        master = Master(handler=self)
        for fragment in fragments:
            self._check(response := parse_response(fragment), variation)
            # Events may be of any age, and the library hands them over like present values.
            static = [each for each in response.objects if each.header.group in _NAMES]
            master.process_response(replace(response, objects=static).to_bytes())

    def has(self, group: int, index: int) -> bool:
        return (group, index) in self._inputs

    def number(self, group: int, index: int) -> float | str:
        """Text says why there is none. A position is numbered as a double point."""
        name = f"{_NAMES[group]} {index}"
        if self._refusal or not self.has(group, index):
            return self._refusal or f"{name} {self._absence}"
        number, flags = self._inputs[group, index]
        meanings = _ANALOG_FLAGS if group == ANALOG else _POSITION_FLAGS
        found = [word for bits, word in meanings.items() if flags & bits & ~self._ignored]
        if not flags & _ONLINE:
            found.insert(0, "offline")
        return f"{name} is {' and '.join(found)}" if found else number

    def on_analog_input(self, values: list[AnalogValue], info: ResponseInfo) -> None:
        self._inputs |= {(ANALOG, each.index): (each.value, each.quality) for each in values}

    def on_binary_input(self, values: list[BinaryValue], info: ResponseInfo) -> None:
        for each in values:
            position = Position.ON if each.value else Position.OFF
            self._inputs[SINGLE, each.index] = position.value, each.quality

    def on_double_bit_input(self, values: list[DoubleBitValue], info: ResponseInfo) -> None:
        self._inputs |= {(DOUBLE, each.index): (each.state.value, each.quality) for each in values}

    def _check(self, response: ResponseFragment, variation: int) -> None:
        advice = "if it holds whole numbers, set variation = 1"
        if cut := response.truncation:
            self._absence = (
                f"did not come before an object that cannot be read (group {cut.group}, "
                f"variation {cut.variation})"
            )
        elif response.header.iin & IIN.OBJECT_UNKNOWN:
            self._absence = f"is of a kind that the outstation does not know; {advice}"
        if cut and cut.reason in _WRONG_LENGTH:  # so what came before may be misread too
            self._refusal = "the length of the outstation's answer does not fit its objects"
        self.balks |= bool(response.header.iin & _BALKING)
        if response.header.iin & IIN.CONFIG_CORRUPT:
            self._refusal = "the outstation says that its configuration is corrupt"
        given = {each.header.variation for each in response.objects if each.header.group == ANALOG}
        if variation in FLOATS and given - set(FLOATS):
            self._refusal = f"the outstation gives integers where floats were asked for; {advice}"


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
        self._polls: dict[int, asyncio.Task[None]] = {}  # that have outlasted their turn
        self._turns: dict[int, float] = {}  # 0 for an address that has timed out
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
            for poll in self._polls.values():
                poll.cancel()
            self._link, self._polls, self._turns = None, {}, {}
            writer.transport.abort()

    async def _poll_all(self, link: Dnp3Link) -> None:
        """One that does not answer is waited for beside the others, and costs them nothing."""
        if len(self._points_at) == 1:
            await self._poll(link, *self._points_at)
            return
        polls, turns = self._polls, self._turns
        for station in sorted(self._points_at, key=lambda each: turns.get(each) == 0):
            if station not in polls:
                polls[station] = asyncio.create_task(self._poll_beside_others(link, station))
                await asyncio.wait([polls[station]], timeout=turns.get(station, _TURN_SECONDS))
            if polls[station].done():
                polls.pop(station).result()
            elif station not in turns:
                self._note_silence(station, "yet")
        if all(turns.get(station) == 0 for station in self._points_at):
            raise TimeoutError

    async def _poll_beside_others(self, link: Dnp3Link, station: int) -> None:
        began = clock.now()
        try:
            await self._poll(link, station)
            self._turns[station] = max(2 * (clock.now() - began), _TURN_SECONDS)
        except TimeoutError:
            self._turns[station] = 0
            self._note_silence(station, f"in {self._config.timeout:g} s")

    def _note_silence(self, station: int, when: str) -> None:
        for point in self._points_at[station]:
            self.latest.note(point.id, f"no answer from address {station} {when}")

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
        if point.is_switch:
            state = answer.number(_group_of(point), point.index)
            return switch_value(state if isinstance(state, str) else Position(state), seen)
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


def _group_of(point: Dnp3Point) -> int:
    return _BREAKER_GROUPS[point.breaker_type] if point.is_switch else ANALOG


def _gives_any(answer: Answer, points: list[Dnp3Point]) -> bool:
    return any(answer.has(_group_of(point), point.index) for point in points)


def _ranges(points: list[Dnp3Point], variation: int) -> list[Range]:
    """The variation is named, since an outstation's own choice may round 70.5 to 70."""
    inputs = {(_group_of(x), WITH_FLAGS if x.is_switch else variation, x.index) for x in points}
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
