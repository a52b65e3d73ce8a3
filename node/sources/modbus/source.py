"""Registers of Modbus devices: side by side for different hosts, in turn behind one gateway."""

import math
import struct
from collections.abc import Iterable, Sequence

from node.errors import UserError
from node.network.addresses import format_address
from node.sources.base.source import SHARE_OF_DEADLINE, PointSource, side_by_side
from node.sources.base.values import BadValue, SomeValues, Value, whole
from node.sources.modbus.config import REGISTER_FORMATS, ModbusConfig, ModbusPoint
from node.sources.modbus.link import ExceptionReply, ModbusLink, NoAnswer, Span
from node.system import clock

# SunSpec's range. It marks an exponent that is not implemented with -32768.
_LARGEST_EXPONENT = 10
# No meter resolves less than the first. Any reports its flows within the other two.
_VANISHING, _ORDINARY = 1e-9, (1e-3, 1e10)
_ORDERS = ("big", "little")
_ATTEMPTS = 3


class RequestPlan:
    """Which requests fetch a device's points: as few as the device will answer."""

    def __init__(
        self, spans: Iterable[Span], bridges: Sequence[Span], max_gap: int, max_registers: int
    ) -> None:
        """Each of `bridges` is best read in one request, whatever lies within it."""
        self._spans = sorted(set(spans))
        self._joined: list[Span] = []
        for span in self._spans:
            if self._joined and (last := self._joined[-1])[:2] == span[:2]:
                both = last._replace(end=max(last.end, span.end))
                gap = last._replace(start=last.end, end=span.start)
                is_near = gap.size <= max_gap or any(each.covers(gap) for each in bridges)
                if is_near and both.size <= max_registers:
                    self._joined[-1] = both
                    continue
            self._joined.append(span)
        self.requests = list(self._joined)
        self._proved = False

    def note_success(self) -> None:
        self._proved = True

    def note_silence(self) -> None:
        """Until one way has worked, try each in turn: some devices ignore a long request."""
        if not self._proved:
            self.requests = list(self._joined if self.requests == self._spans else self._spans)

    def split(self, request: Span) -> bool:
        """At its widest gap, or else in the middle. False if it holds only one value."""
        held = [span for span in self._spans if request.covers(span)]
        cuts = [i for i in range(1, len(held)) if _hull(held[:i]).end <= held[i].start]
        if not cuts:
            return False
        cut = max(cuts, key=lambda i: (held[i].start - held[i - 1].end, -abs(2 * i - len(held))))
        place = self.requests.index(request)
        self.requests[place : place + 1] = _hull(held[:cut]), _hull(held[cut:])
        return True


def _hull(spans: Sequence[Span]) -> Span:
    return spans[0]._replace(end=max(span.end for span in spans))


def decode_registers(point: ModbusPoint, registers: list[int]) -> float:
    bits = _bits(registers, point.word_order, point.byte_order or "big")
    value = _number(point, bits)
    if bits in point.sentinels() or not math.isfinite(value):
        raise BadValue(f"line {point.id!r}: the device has no value (0x{bits.hex().upper()})")
    if 0 < abs(value) < _VANISHING and point.byte_order is None:
        _refuse_if_swapped(point, registers, value)
    return value


def decode_exponent(point: ModbusPoint, register: int) -> int:
    exponent = int.from_bytes(_bits([register], "big", point.byte_order or "big"), signed=True)
    if abs(exponent) > _LARGEST_EXPONENT:
        raise BadValue(f"line {point.id!r}: its exponent is {exponent}; check exponent_address")
    return exponent


def _bits(registers: list[int], word_order: str, byte_order: str) -> bytes:
    words = registers if word_order == "big" else registers[::-1]
    return struct.pack(f"{'>' if byte_order == 'big' else '<'}{len(words)}H", *words)


def _number(point: ModbusPoint, bits: bytes) -> float:
    (value,) = struct.unpack(">" + REGISTER_FORMATS[point.type], bits)
    return float(point.sign_bit - value if point.sign_bit and value & point.sign_bit else value)


def _refuse_if_swapped(point: ModbusPoint, registers: list[int], value: float) -> None:
    others = [
        f'{other:.6g} with word_order = "{words}" and byte_order = "{within}"'
        for words in _ORDERS
        for within in _ORDERS
        if _ORDINARY[0]
        < abs(other := _number(point, _bits(registers, words, within)))
        < _ORDINARY[1]
    ]
    if others:
        raise BadValue(
            f"line {point.id!r}: {value:.2g} is no meter's reading; it would be "
            f"{', or '.join(others)}; set byte_order to say which is right"
        )


class ModbusSource(PointSource):
    asks_a_device = True

    def __init__(self, config: ModbusConfig) -> None:
        super().__init__(config, config.points)
        self._seconds = config.deadline * SHARE_OF_DEADLINE
        points_at: dict[tuple[str, int], list[ModbusPoint]] = {}
        for point in config.points:
            address = point.host or config.host or "", point.port or config.port
            points_at.setdefault(address, []).append(point)
        self._hosts = [_Host(address, points, config) for address, points in points_at.items()]

    async def values(self, round_number: int) -> dict[str, Value]:
        until = clock.now() + self._seconds
        found = await side_by_side(host.values(until) for host in self._hosts)
        return {point.id: found[point.id] for point in self.points}

    async def close(self) -> None:
        for host in self._hosts:
            host.link.hang_up()


class _Host:
    def __init__(
        self, address: tuple[str, int], points: list[ModbusPoint], config: ModbusConfig
    ) -> None:
        self.link = ModbusLink(*address, config)
        self._label = f"modbus {format_address(address)}"
        self._config = config
        self._points = points
        self._asked_at = clock.now()
        self._spans = {each.id: self._span(each, each.address, each.words) for each in points}
        self._exponents = {
            each.id: self._span(each, each.exponent_address, 1)
            for each in points
            if each.exponent_address is not None
        }
        self._pairs = {
            name: exponent._replace(
                start=min(exponent.start, self._spans[name].start),
                end=max(exponent.end, self._spans[name].end),
            )
            for name, exponent in self._exponents.items()
        }
        spans = [*self._spans.values(), *self._exponents.values()]
        bridges = list(self._pairs.values())
        self._plan = RequestPlan(spans, bridges, config.max_gap, config.max_registers)

    async def values(self, until: float) -> dict[str, Value]:
        try:
            return await self._steady_values(until)
        except NoAnswer:
            self._plan.note_silence()
            raise
        finally:
            if self._config.hang_up:
                self.link.hang_up()

    def _span(self, point: ModbusPoint, address: int, words: int) -> Span:
        unit = self._config.unit if point.unit is None else point.unit
        start = address - point.address_base
        return Span(unit, point.table, start, start + words)

    async def _steady_values(self, until: float) -> dict[str, Value]:
        """An exponent that comes in another reply than its value is read before and after it."""
        for _ in range(_ATTEMPTS):
            self._asked_at = clock.now()
            apart = self._exponents_apart()
            before = {span: await self._read(span, until) for span in apart}
            replies: dict[Span, list[int]] = {}
            try:
                await self._read_plan(replies, until)
            except UserError as error:
                raise self._with_the_rest(error, replies) from None
            after = {span: await self._read(span, until) for span in apart}
            if before == after and apart == self._exponents_apart():
                self._plan.note_success()
                return whole({x.id: self._value(x, replies | after) for x in self._points})
        raise UserError(f"{self._place(self._exponents_apart()[0])}: its exponent keeps changing")

    def _exponents_apart(self) -> list[Span]:
        apart = (
            self._exponents[name]
            for name, pair in self._pairs.items()
            if not any(request.covers(pair) for request in self._plan.requests)
        )
        return list(dict.fromkeys(apart))

    async def _read_plan(self, replies: dict[Span, list[int]], until: float) -> None:
        """A request that the device or its gateway refuses does not hold up the others."""
        refused: dict[Span, UserError] = {}
        while untried := [x for x in self._plan.requests if x not in replies and x not in refused]:
            try:
                replies[untried[0]] = await self._read(untried[0], until)
            except _TooMuch as error:
                if not self._plan.split(untried[0]):
                    refused[untried[0]] = error
            except _Refusal as error:
                refused[untried[0]] = error
        if refused:
            raise next(iter(refused.values()))

    def _with_the_rest(self, error: UserError, replies: dict[Span, list[int]]) -> SomeValues:
        """Those points whose value and exponent have come in one reply."""
        if isinstance(error, NoAnswer):
            self._plan.note_silence()
        found = {
            point.id: self._value(point, replies)
            for point in self._points
            if any(x.covers(self._pairs.get(point.id, self._spans[point.id])) for x in replies)
        }
        return SomeValues(str(error), {k: v for k, v in found.items() if isinstance(v, Value)})

    async def _read(self, request: Span, until: float) -> list[int]:
        try:
            await self.link.catch_up({1, *(each.size for each in self._plan.requests)}, until)
            return await self.link.read(request, until)
        except UserError as error:
            kind = NoAnswer if isinstance(error, NoAnswer) else UserError
            if isinstance(error, ExceptionReply):
                kind = _TooMuch if error.is_about_the_request else _Refusal
            raise kind(f"{self._place(request)}: {error}") from None

    def _place(self, request: Span) -> str:
        wanted = [*self._spans.items(), *self._exponents.items()]
        names = list(dict.fromkeys(name for name, span in wanted if request.covers(span)))
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        return f"{self._label} unit {request.unit}: line {names[0]!r}{others}"

    def _value(self, point: ModbusPoint, replies: dict[Span, list[int]]) -> Value | str:
        def registers(span: Span) -> list[int]:
            holding = [request for request in replies if request.covers(span)]
            pair = self._pairs.get(point.id, span)
            # The one with both value and exponent, or else the last: the exponent read alone.
            request = next((each for each in holding if each.covers(pair)), holding[-1])
            return replies[request][span.start - request.start : span.end - request.start]

        words = registers(self._spans[point.id])
        origin = f"{self._label} unit {self._spans[point.id].unit}"
        try:
            number = decode_registers(point, words)
            raw = f"{' '.join(f'0x{word:04X}' for word in words)} = {number:.9g}"
            if span := self._exponents.get(point.id):
                exponent = decode_exponent(point, registers(span)[0])
                number, raw = number * 10.0**exponent, f"{raw}e{exponent}"
        except UserError as error:
            return f"{origin}: {error}"
        return Value(number, origin, self._asked_at, raw)


class _Refusal(UserError):
    """An error reply."""


class _TooMuch(_Refusal):
    """The device refuses a request, and might answer its parts."""
