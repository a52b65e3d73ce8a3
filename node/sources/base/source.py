"""The interface behind which every kind of measurement source sits."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Iterable, Sequence
from dataclasses import replace
from importlib import import_module

from node.errors import UserError, needs_extra
from node.sources.base.points import Point, SourcePolicy, serving_ids
from node.sources.base.telemetry import with_telemetry
from node.sources.base.values import Reading, SomeLines, SomeValues, Value, reading_of
from node.system import clock
from protocol.metric import Line
from protocol.settings import Settings, traits_of

# A source gives up just inside the deadline, so that its error can say what it waited for.
SHARE_OF_DEADLINE = 0.9
_TURNS_TO_GIVE_UP = 32  # of the event loop


class Source(ABC):
    takes_pushes = False
    is_at_hand = False  # the next read will wait for nothing, and so needs no deadline
    asks_a_device = False  # at each read, so reads must not come too often
    hurries = False  # as of the latest read: the mesh has use for a change before the next poll
    max_age = 15.0  # as of the latest read, for those that must ask before a value is too old
    lapses: Sequence[str] = ()  # of the latest read: why points that R_CF does not need are missing

    def __init__(self) -> None:
        # Sources that are told of changes set this, so as not to wait for the next poll.
        self.changed = asyncio.Event()

    @abstractmethod
    async def read(self, round_number: int) -> Reading:
        """The present reading, or a UserError that says why there is none. May be cancelled."""

    def accept(self, table: str) -> tuple[Line, ...]:
        """Take lines that were pushed over the status socket."""
        return self.accept_file(table, "push", None)

    def accept_file(self, text: str, origin: str, decimal: str | None) -> tuple[Line, ...]:
        raise UserError('this node takes no pushes; give it source = { kind = "push" }')

    def parts(self) -> Sequence["Source"]:
        return (self,)

    def take_over(self, old: "Source") -> None:  # noqa: B027 - most can be asked again
        """Keep, through a reload, what cannot be read a second time."""

    def try_again(self) -> None:  # noqa: B027 - most never wait for long
        """On a reload, stop waiting to connect."""

    async def close(self) -> None:  # noqa: B027 - most sources hold nothing open
        """Release connections."""


class PointSource(Source):
    """A source of named values, which can be combined with others into one reading."""

    has_rows = False  # a table may have lines that no point describes

    def __init__(self, policy: SourcePolicy, points: Sequence[Point]) -> None:
        super().__init__()
        self.points = points
        self.serving = serving_ids(points)
        self.has_rows |= not getattr(policy, "ignore_other_rows", True)
        self._implausible_above = policy.implausible_above

    @abstractmethod
    async def values(self, round_number: int) -> dict[str, Value]:
        """One for every point, or a UserError. That is SomeValues if some points are sound."""

    async def needed_values(self, round_number: int) -> dict[str, Value]:
        """As `values`, but R_CF does not wait for a point that only surveys carry."""
        self.lapses = []
        try:
            return await self.values(round_number)
        except UserError as error:
            rest = dict(error.rest) if isinstance(error, SomeValues) else {}
            if self.has_rows or not all(x.quantity or x.id in rest for x in self.points):
                raise
            self.lapses = [f"left out of surveys: {error}"]
            return rest

    async def read(self, round_number: int) -> Reading:
        try:
            values, failure = await self.needed_values(round_number), None
        except SomeValues as error:
            values, failure = dict(error.rest), str(error)
        try:
            reading = reading_of(self.points, values, self._implausible_above, failure)
        except SomeLines as error:
            error.rest = self._completed(error.rest, values)
            raise
        return self._completed(reading, values)

    def _completed(self, reading: Reading, values: dict[str, Value]) -> Reading:
        parts = self.parts()
        if lapses := [lapse for part in parts for lapse in part.lapses]:
            reading = replace(reading, notes=(*reading.notes, *lapses))
        return with_telemetry(reading, self.points, values, parts[0].max_age)


class SourceModel(SourcePolicy):
    """The config model of one kind of source. It has a `kind` and `points`.

    The source of the kind "x" is the class `XSource` in `node.sources.x.source`.
    """

    def open(self) -> PointSource:
        """Imports the kind's code and libraries only now. The first read makes the connection."""
        kind = dict(self)["kind"]
        with needs_extra(f"the {kind} source", kind):
            module = import_module(f"node.sources.{kind}.source")
        source: PointSource = getattr(module, f"{kind.capitalize()}Source")(self)
        return source


async def side_by_side(reads: Iterable[Awaitable[dict[str, Value]]]) -> dict[str, Value]:
    """Every read runs to its end, so that one dead device costs no other its connection."""
    outcomes = await asyncio.gather(*reads, return_exceptions=True)
    failures = [each for each in outcomes if isinstance(each, BaseException)]
    for failure in failures:
        if not isinstance(failure, UserError):
            raise failure
    merged: dict[str, Value] = {}
    for outcome in outcomes:
        values = outcome.rest if isinstance(outcome, SomeValues) else outcome
        if isinstance(values, BaseException):
            continue
        if twice := values.keys() & merged.keys():
            name = min(twice)
            first, second = merged[name].origin, values[name].origin
            raise UserError(f"line {name!r} comes both from {first} and {second}")
        merged |= values
    if failures:
        more = f" (and {len(failures) - 1} more failed)" if len(failures) > 1 else ""
        raise SomeValues(f"{failures[0]}{more}", merged)
    return merged


def _expire(limit: asyncio.Timeout, turns: int, timers: list[asyncio.Handle]) -> None:
    """After a stall, a source's own timeout falls due with this one, and must come first."""
    loop = asyncio.get_running_loop()
    if turns:
        timers[0] = loop.call_soon(_expire, limit, turns - 1, timers)
    else:
        limit.reschedule(loop.time())


async def _read_within(seconds: float, source: Source, round_number: int) -> Reading:
    if source.is_at_hand:
        return await source.read(round_number)
    timers: list[asyncio.Handle] = []
    async with asyncio.timeout(None) as limit:
        call_later = asyncio.get_running_loop().call_later
        timers.append(call_later(seconds, _expire, limit, _TURNS_TO_GIVE_UP, timers))
        try:
            return await source.read(round_number)
        finally:
            timers[0].cancel()


async def checked_read(
    source: Source, round_number: int, policy: SourcePolicy, settings: Settings
) -> Reading:
    """A reading that came in time, and none of whose points is too old."""
    max_age = policy.max_age_in(settings)
    for part in source.parts():
        part.max_age, part.hurries = max_age, not traits_of(settings).gossips
    try:
        reading = await _read_within(policy.deadline, source, round_number)
    except TimeoutError:
        raise UserError(f"no reading within the deadline of {policy.deadline:g} s") from None
    if clock.now() - reading.taken_at > max_age:
        oldest = f"; the oldest is {reading.oldest}" if reading.oldest else ""
        raise SomeLines(
            f"the latest values are older than max_age ({max_age:g} s){oldest}", reading
        )
    return reading


def scaled_line(point: Point, value: float) -> Line:
    """For a point with a fixed limit."""
    return reading_of([point], {point.id: Value(value, "its source")}, 0).lines[0]


class CombinedSource(PointSource):
    """Several sources that give one reading together."""

    has_rows = True  # each part has judged its own failure

    def __init__(self, policy: SourcePolicy, parts: Sequence[PointSource]) -> None:
        super().__init__(policy, [point for part in parts for point in part.points])
        self._parts = parts
        for part in parts:
            part.serving = self.serving
        for each in self.parts():
            each.changed = self.changed

    async def values(self, round_number: int) -> dict[str, Value]:
        return await side_by_side(part.needed_values(round_number) for part in self._parts)

    def accept_file(self, text: str, origin: str, decimal: str | None) -> tuple[Line, ...]:
        for part in self._parts:
            if part.takes_pushes:
                return part.accept_file(text, origin, decimal)
        return super().accept_file(text, origin, decimal)

    def parts(self) -> Sequence[Source]:
        return [each for part in self._parts for each in part.parts()]

    def take_over(self, old: Source) -> None:
        for part in self._parts:
            part.take_over(old)

    async def close(self) -> None:
        for part in self._parts:
            await part.close()
