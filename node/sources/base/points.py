"""What every source's config has: its points, and when and how closely they are followed."""

from collections.abc import Sequence
from typing import Annotated, ClassVar, Final, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from node.schema.fields import MAX_LINES, Limit, LineId, Model, OnBus, Seconds, distinct_ids
from protocol.settings import Settings, traits_of
from protocol.tally.news import DEFAULT_DEADBAND, DEFAULT_DEADBAND_MW

PLANT: Final = "plant_mw"
_Quantity = Literal["flow_mvar", "kv", "busbar", "disconnector", "coupler", "tap", "plant_mw"]
_LIMIT_KEYS = ("limit_mw", "limit_a", "limit_point")
# Seconds, or ticks if those are longer. Telemetry is commonly scanned every 2 to 10 s.
_STREAM_AGE = 15.0


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


class Point(OnBus):
    """One line's flow: MW leaving the node = value * scale * sign. Or something about a line."""

    source_may_give_limit: ClassVar[bool] = False

    id: LineId
    limit_mw: Limit | None = None
    limit_a: Limit | None = None
    limit_point: LineId | None = None
    limit_max_age: Seconds | None = None
    voltage_kv: Annotated[float, Field(gt=0, le=2000)] | None = None
    scale: Annotated[float, Field(gt=0)] = 1.0
    sign: Literal[1, -1] = 1
    quantity: _Quantity | None = None
    of: Annotated[list[LineId], BeforeValidator(_listed)] = Field(default_factory=list)
    busbar: Annotated[int, Field(ge=1, le=99)] | None = None  # to which a disconnector leads

    @property
    def is_switch(self) -> bool:
        return self.quantity in ("disconnector", "coupler")

    @property
    def has_limit(self) -> bool:
        return any(getattr(self, key) for key in _LIMIT_KEYS)

    @property
    def serving_ids(self) -> set[str]:
        return {self.limit_point} if self.limit_point else set()

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        if len(given := [key for key in _LIMIT_KEYS if getattr(self, key)]) > 1:
            raise ValueError(f"has both {given[0]} and {given[1]}; keep one of them")
        if self.limit_a and not self.voltage_kv:
            raise ValueError("limit_a needs voltage_kv, the voltage between phases")
        if self.voltage_kv and self.limit_mw:
            raise ValueError("voltage_kv has no effect unless the limit is in amperes")
        if self.limit_max_age and not self.limit_point:
            raise ValueError("limit_max_age has no effect unless limit_point is set")
        return self

    @model_validator(mode="after")
    def _tells_of_some_line(self) -> Self:
        if bool(self.quantity) != bool(self.of):
            raise ValueError("quantity and of go together: what it is, and of which lines")
        if (self.quantity == "disconnector") != bool(self.busbar):
            raise ValueError("a disconnector, and no other point, needs the number of its busbar")
        return self


P = TypeVar("P", bound=Point)
Points = Annotated[list[P], Field(min_length=1, max_length=MAX_LINES), AfterValidator(distinct_ids)]
Port = Annotated[int, Field(ge=1, le=65535)]
GoodWords = Annotated[list[str | bool | int], Field(min_length=1)]


def serving_ids(points: Sequence[Point]) -> set[str]:
    """Of the points that are no lines, because they tell something about one."""
    limits = {name for point in points for name in point.serving_ids}
    return limits | {point.id for point in points if point.quantity}


def check_references(points: Sequence[Point], has_other_lines: bool = False) -> None:
    """Over all of a node's points, since a limit may come from another source than its flow."""
    distinct_ids(list(points))
    serving = serving_ids(points)
    if unknown := serving - {point.id for point in points}:
        raise ValueError(f"limit_point {min(unknown)!r} is not the id of any point")
    lines, told = {point.id for point in points} - serving, set()
    for point in points:
        for line in point.of:
            if line in serving or not (line in lines or has_other_lines):
                raise ValueError(f"point {point.id!r}: of names {line!r}, which is no line here")
            if (key := (line, point.quantity, point.busbar)) in told and point.quantity != PLANT:
                raise ValueError(f"two points give the {point.quantity} of {line!r}")
            told.add(key)
        if point.id in serving and point.has_limit:
            what, none = (point.quantity, "no limit") if point.quantity else ("limit", "none")
            raise ValueError(
                f"point {point.id!r} gives another's {what}, so it takes {none} itself"
            )
        if not (point.id in serving or point.has_limit or point.source_may_give_limit):
            advice = "or give limit_a or limit_point"
            raise ValueError(f"point {point.id!r}: limit_mw is required; {advice}")


def _off_or_over_one(factor: float) -> float:
    if factor and factor < 1:
        raise ValueError("is a multiple of the limit, so it must be at least 1, or 0 for no check")
    return factor


Factor = Annotated[float, AfterValidator(_off_or_over_one)]


class SourcePolicy(Model):
    """What every kind of source can be told. None follows the mesh's timing."""

    deadline: Seconds = 2.0
    poll: Seconds | None = None
    max_age: Seconds | None = None
    deadband: Annotated[float, Field(ge=0)] = DEFAULT_DEADBAND
    deadband_mw: Annotated[float, Field(ge=0)] = DEFAULT_DEADBAND_MW
    implausible_above: Factor = 5.0
    hold_off: Annotated[float, Field(ge=0)] | None = None

    def max_age_in(self, settings: Settings) -> float:
        """By default, one reading a round can be missed without harm, or a few polls' worth."""
        usual = 2 * settings.round
        if traits_of(settings).streams:
            usual = max(_STREAM_AGE, _STREAM_AGE * settings.tick, 3 * (self.poll or 0))
        return self.max_age or max(usual, self.allowed_pause)

    @property
    def allowed_pause(self) -> float:
        """For how long some other key lets values stay out."""
        return 0.0
