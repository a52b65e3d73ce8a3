"""Where a node's measurements come from."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from node.config.devices import ModbusConfig, MqttConfig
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
from node.config.policy import SourcePolicy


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


class TableConfig(SourcePolicy):
    path: FilePath
    encoding: Annotated[str, AfterValidator(text_encoding)] | None = None
    decimal: Literal[".", ","] | None = None


class FileConfig(TableConfig):
    kind: Literal["file"]
    expect: list[LineId] = Field(default_factory=list)
    stale_after: Seconds | None = None


class SeriesConfig(TableConfig):
    kind: Literal["series"]


class PushConfig(SourcePolicy):
    kind: Literal["push"]


SourceConfig = Annotated[
    FileConfig | SeriesConfig | PushConfig | ModbusConfig | MqttConfig, Field(discriminator="kind")
]


class Measured(Model):
    """A node has fixed lines, or a source, or neither and only relays."""

    lines: Annotated[
        list[InlineLine], Field(max_length=MAX_LINES), AfterValidator(distinct_ids)
    ] = Field(default_factory=list)
    source: SourceConfig | None = None

    @property
    def policy(self) -> SourcePolicy:
        return self.source or SourcePolicy()

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if self.lines and self.source:
            raise ValueError("has both lines and source; keep one of them")
        return self
