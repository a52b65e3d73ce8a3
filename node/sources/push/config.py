"""A push source's config."""

from typing import Literal

from node.sources.base.policy import Factor
from node.sources.base.source import SourceModel
from node.sources.tables.layout import Layout


class PushConfig(SourceModel, Layout):
    kind: Literal["push"]
    implausible_above: Factor = 0.0  # the program that pushes is told of a suspect flow
