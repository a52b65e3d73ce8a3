"""A file source's config."""

from typing import Literal

from pydantic import Field

from node.schema.fields import LineId, Seconds
from node.sources.tables.layout import TableConfig


class FileConfig(TableConfig):
    kind: Literal["file"]
    expect: list[LineId] = Field(default_factory=list)
    stale_after: Seconds | None = None

    @property
    def allowed_pause(self) -> float:
        return self.stale_after or 0.0
