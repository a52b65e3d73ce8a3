"""The configs of sources that read tables, and how those are laid out."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from node.schema.fields import MAX_LINES, FilePath, LineId, Model, Seconds, distinct_ids
from node.sources.base.points import Factor, GoodWords, Point
from node.sources.base.source import SourceModel

_Header = Annotated[str, Field(pattern=r"[^\W_]", max_length=200)]


class ColumnNames(Model):
    """None finds a column by its usual headers. An empty name leaves it unread."""

    line: _Header | None = None
    flow: _Header | None = None
    limit: _Header | None = None
    timestamp: _Header | None = None
    date: _Header | None = None
    quality: str | None = None
    unit: str | None = None


class TablePoint(Point):
    source_may_give_limit: ClassVar[bool] = True

    tag: LineId | None = None  # the row's name, if that is not the id


class Layout(Model):
    decimal: Literal[".", ","] | None = None
    columns: ColumnNames = Field(default_factory=ColumnNames)
    good_quality: GoodWords | None = None
    points: Annotated[
        list[TablePoint], Field(max_length=MAX_LINES), AfterValidator(distinct_ids)
    ] = Field(default_factory=list)
    ignore_other_rows: bool = False

    @model_validator(mode="after")
    def _rows_are_told_apart(self) -> Self:
        if self.ignore_other_rows and not self.points:
            raise ValueError("ignore_other_rows needs points, which name the rows to read")
        tags = [point.tag or point.id for point in self.points]
        if twice := [tag for tag in tags if tags.count(tag) > 1]:
            raise ValueError(f"two points read the row {twice[0]!r}")
        return self


def text_encoding(name: str) -> str:
    try:
        "x".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f"{name!r} is not an encoding; try cp1252, cp1251 or shift_jis") from None
    return name


class TableConfig(SourceModel, Layout):
    """What the kinds of source that read a file share."""

    path: FilePath
    encoding: Annotated[str, AfterValidator(text_encoding)] | None = None


class FileConfig(TableConfig):
    kind: Literal["file"]
    expect: list[LineId] = Field(default_factory=list)
    stale_after: Seconds | None = None

    @property
    def allowed_pause(self) -> float:
        return self.stale_after or 0.0


class SeriesConfig(TableConfig):
    kind: Literal["series"]


class PushConfig(SourceModel, Layout):
    kind: Literal["push"]
    implausible_above: Factor = 0.0  # the program that pushes is told of a suspect flow
