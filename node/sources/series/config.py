"""A series source's config."""

from typing import Literal

from node.sources.tables.layout import TableConfig


class SeriesConfig(TableConfig):
    kind: Literal["series"]
