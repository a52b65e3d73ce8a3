"""A series source's config."""

from typing import Literal

from node.sources.base.source import PointSource
from node.sources.tables.layout import TableConfig


class SeriesConfig(TableConfig):
    kind: Literal["series"]

    def open(self) -> PointSource:
        from node.sources.series.source import SeriesSource

        return SeriesSource(self)
