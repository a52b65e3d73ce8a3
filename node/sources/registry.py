"""The kinds of source, and which of them a node's measurements come from."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, Field, GetPydanticSchema, ValidationInfo, model_validator
from pydantic_core import core_schema

from node.schema import fields
from node.schema.fields import MAX_LINES, MAX_MW, Limit, LineId, Model, OnBus
from node.sources.base.points import Point, SourcePolicy, check_references, serving_ids
from node.sources.base.source import CombinedSource, PointSource, Source, SourceModel
from node.sources.base.values import Reading
from node.sources.dnp3.config import Dnp3Config
from node.sources.iec104.config import Iec104Config
from node.sources.iec61850.config import Iec61850Config
from node.sources.modbus.config import ModbusConfig
from node.sources.mqtt.config import MqttConfig
from node.sources.tables.layout import FileConfig, Layout, PushConfig, SeriesConfig
from protocol.metric import Line

# A new kind goes here, and nowhere else.
_Part = (
    FileConfig
    | SeriesConfig
    | PushConfig
    | ModbusConfig
    | MqttConfig
    | Iec104Config
    | Dnp3Config
    | Iec61850Config
)
_MAX_PARTS = 64


class InlineLine(OnBus):
    id: LineId
    flow_mw: Annotated[float, Field(ge=-MAX_MW, le=MAX_MW)]
    limit_mw: Limit

    def line(self) -> Line:
        return Line(self.id, self.flow_mw, self.limit_mw, *self.buses)


class InlineSource(Source):
    """Lines written into the config."""

    def __init__(self, lines: Iterable[InlineLine]) -> None:
        super().__init__()
        self._lines = tuple(each.line() for each in lines)

    async def read(self, round_number: int) -> Reading:
        return Reading(self._lines)


def kinds_in(union: Any = _Part) -> dict[str, type[SourceModel]]:
    """Each source's config by the name of its kind."""
    return {get_args(model.model_fields["kind"].annotation)[0]: model for model in get_args(union)}


def _by_kind(union: Any, _: object) -> core_schema.CoreSchema:
    """A tagged union, but with a schema built only for the kind in use. All would take 1 MiB."""
    models = kinds_in(union)

    def validate(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, union):
            return value
        kind = value.get("kind") if isinstance(value, dict) else None
        if kind is None:
            raise ValueError('needs a kind, such as kind = "file"')
        if not isinstance(kind, str) or kind not in models:
            raise ValueError(f"kind must be one of {', '.join(map(repr, models))}")
        return models[kind].model_validate(value, context=info.context)

    return core_schema.with_info_plain_validator_function(validate)


class CombinedConfig(SourceModel):
    kind: Literal["combined"]
    parts: Annotated[
        list[Annotated[_Part, GetPydanticSchema(_by_kind)]],
        Field(min_length=1, max_length=_MAX_PARTS),
    ]

    @property
    def points(self) -> list[Point]:
        return [point for part in self.parts for point in part.points]

    @property
    def allowed_pause(self) -> float:
        return max(part.allowed_pause for part in self.parts)

    def open(self) -> PointSource:
        shared = {"deadline": self.deadline, "implausible_above": self.implausible_above}
        return CombinedSource(self, [part.model_copy(update=shared).open() for part in self.parts])

    @model_validator(mode="after")
    def _parts_are_read_as_one(self) -> Self:
        for part in self.parts:
            if shared := part.model_fields_set & SourcePolicy.model_fields.keys():
                raise ValueError(f"{min(shared)} holds for all parts; move it up to the source")
        if sum(part.kind == "push" for part in self.parts) > 1:
            raise ValueError("only one of the parts can take pushes")
        return self


SourceConfig = Annotated[_Part | CombinedConfig, GetPydanticSchema(_by_kind)]


def _with_known_points(source: SourceConfig) -> SourceConfig:
    parts = source.parts if isinstance(source, CombinedConfig) else [source]
    has_rows = any(isinstance(part, Layout) and not part.ignore_other_rows for part in parts)
    check_references(source.points, has_other_lines=has_rows)
    return source


class Measured(Model):
    """A node has fixed lines, or a source, or neither and only relays."""

    lines: Annotated[
        list[InlineLine], Field(max_length=MAX_LINES), AfterValidator(fields.distinct_ids)
    ] = Field(default_factory=list)
    source: Annotated[SourceConfig, AfterValidator(_with_known_points)] | None = None

    @property
    def policy(self) -> SourcePolicy:
        return self.source or SourcePolicy()

    @property
    def parts(self) -> list[_Part]:
        if isinstance(self.source, CombinedConfig):
            return self.source.parts
        return [self.source] if self.source else []

    @property
    def line_ids(self) -> list[str] | None:
        """None if a table can bring lines that the config does not name."""
        if any(isinstance(part, Layout) and not part.ignore_other_rows for part in self.parts):
            return None
        return list(self.described)

    @property
    def described(self) -> dict[str, InlineLine | Point]:
        """The lines that the config names. A table may bring more."""
        if self.source is None:
            return {line.id: line for line in self.lines}
        serving = serving_ids(self.source.points)
        return {point.id: point for point in self.source.points if point.id not in serving}

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if self.lines and self.source:
            raise ValueError("has both lines and source; keep one of them")
        return self

    @model_validator(mode="after")
    def _every_line_is_on_a_bus_or_none(self) -> Self:
        lines = self.described.values()
        if any(line.bus for line in lines):
            if lacking := [line.id for line in lines if not line.bus]:
                raise ValueError(f"line {lacking[0]!r} needs a bus, since other lines name theirs")
            if self.line_ids is None:
                raise ValueError("a row with no point has no bus; set ignore_other_rows = true")
        return self


def open_source(measured: Measured) -> Source:
    """Makes no connection yet; the first read does."""
    return measured.source.open() if measured.source else InlineSource(measured.lines)
