"""Registers of Modbus devices: side by side for different hosts, in turn behind one gateway."""

from node.errors import UserError
from node.network.addresses import format_address
from node.sources.base.source import SHARE_OF_DEADLINE, PointSource, side_by_side
from node.sources.base.values import SomeValues, Value, whole
from node.sources.modbus.config import ModbusConfig, ModbusPoint
from node.sources.modbus.link import ModbusLink, NoAnswer, Refused, Span
from node.sources.modbus.numbers import decode_exponent, decode_registers
from node.sources.modbus.plan import Plan
from node.system import clock

_ATTEMPTS = 3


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
        self._plan = Plan(spans, list(self._pairs.values()), config.max_gap, config.max_registers)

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
            if isinstance(error, Refused):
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
