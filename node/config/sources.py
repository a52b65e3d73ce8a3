"""Where a node's measurements come from."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, Field, GetPydanticSchema, ValidationInfo, model_validator
from pydantic_core import core_schema

from node.config.fields import (
    MAX_LINES,
    MAX_MW,
    FilePath,
    Limit,
    LineId,
    Model,
    Seconds,
    distinct_ids,
)
from node.config.layout import Layout
from node.config.modbus import ModbusConfig
from node.config.mqtt import MqttConfig
from node.config.points import Point, check_references
from node.config.policy import Factor, SourcePolicy
from node.config.stations import Dnp3Config, Iec104Config


class InlineLine(Model):
    id: LineId
    flow_mw: Annotated[float, Field(ge=-MAX_MW, le=MAX_MW)]
    limit_mw: Limit


def text_encoding(name: str) -> str:
    try:
        "x".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f"{name!r} is not an encoding; try cp1252, cp1251 or shift_jis") from None
    return name


class TableConfig(SourcePolicy, Layout):
    path: FilePath
    encoding: Annotated[str, AfterValidator(text_encoding)] | None = None


class FileConfig(TableConfig):
    kind: Literal["file"]
    expect: list[LineId] = Field(default_factory=list)
    stale_after: Seconds | None = None


class SeriesConfig(TableConfig):
    kind: Literal["series"]


class PushConfig(SourcePolicy, Layout):
    kind: Literal["push"]
    implausible_above: Factor = 0.0  # the program that pushes is told of a suspect flow


_Part = (
    FileConfig | SeriesConfig | PushConfig | ModbusConfig | MqttConfig | Iec104Config | Dnp3Config
)
_MAX_PARTS = 64


def _by_kind(union: Any, _: object) -> core_schema.CoreSchema:
    """A tagged union, but with a schema built only for the kind in use. All would take 1 MiB."""
    models = {
        get_args(model.model_fields["kind"].annotation)[0]: model for model in get_args(union)
    }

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


class CombinedConfig(SourcePolicy):
    kind: Literal["combined"]
    parts: Annotated[
        list[Annotated[_Part, GetPydanticSchema(_by_kind)]],
        Field(min_length=1, max_length=_MAX_PARTS),
    ]

    @property
    def points(self) -> list[Point]:
        return [point for part in self.parts for point in part.points]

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
    check_references(source.points)
    return source


class Measured(Model):
    """A node has fixed lines, or a source, or neither and only relays."""

    lines: Annotated[
        list[InlineLine], Field(max_length=MAX_LINES), AfterValidator(distinct_ids)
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

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if self.lines and self.source:
            raise ValueError("has both lines and source; keep one of them")
        return self
