"""Entry points for released names whose work is no longer needed."""

from collections.abc import Callable

import numpy as np

from node.sources.tables.table_values import TableValues
from protocol.link.link import RandomSource
from protocol.settings import Settings


class Refilling:
    def __init__(self, parse: Callable[[str], TableValues], decimal: str | None) -> None:
        self._parse = parse

    def __call__(self, text: str) -> TableValues:
        return self._parse(text)


def shed_start_up() -> None:
    """The system takes unused pages of libraries back by itself."""


def dice_for(settings: Settings) -> RandomSource:
    return np.random.default_rng()
