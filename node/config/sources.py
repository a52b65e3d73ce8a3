"""Where a node's measurements come from."""

import codecs
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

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


class InlineLine(Model):
    id: LineId
    flow_mw: Annotated[float, Field(ge=-MAX_MW, le=MAX_MW)]
    limit_mw: Limit


class SourcePolicy(Model):
    """What every kind of source can be told. None follows the mesh's timing."""

    deadline: Seconds = 2.0
    poll: Seconds | None = None
    max_age: Seconds | None = None
    deadband: Annotated[float, Field(ge=0)] = 0.05
    deadband_mw: Annotated[float, Field(ge=0)] = 0.5
    hold_off: Annotated[float, Field(ge=0)] | None = None


def _text_encoding(name: str) -> str:
    try:
        b"".decode(codecs.lookup(name).name) + "x".encode(name).decode(name)
    except (LookupError, ValueError):
        raise ValueError(f"{name!r} is not an encoding; try cp1252, cp1251 or shift_jis") from None
    return name


class TableConfig(SourcePolicy):
    path: FilePath
    encoding: Annotated[str, AfterValidator(_text_encoding)] | None = None
    decimal: Literal[".", ","] | None = None


class FileConfig(TableConfig):
    kind: Literal["file"]
    expect: list[LineId] = Field(default_factory=list)
    stale_after: Seconds | None = None


SourceConfig = FileConfig


class Measured(Model):
    """A node has fixed lines, or a source, or neither and only relays."""

    lines: Annotated[
        list[InlineLine], Field(max_length=MAX_LINES), AfterValidator(distinct_ids)
    ] = Field(default_factory=list)
    source: SourceConfig | None = None

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if self.lines and self.source:
            raise ValueError("has both lines and source; keep one of them")
        return self
