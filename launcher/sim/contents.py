"""An estimator's state, compared with single nodes' samples without using its merge rules."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from protocol.gossip.estimators.base import Estimator
from protocol.gossip.estimators.census import Census
from protocol.gossip.estimators.entries import Entry, Rank, by_draw, by_power, counting_size
from protocol.gossip.estimators.slots import EMPTY, Floats
from protocol.gossip.estimators.sums import Sums
from protocol.metric import Contribution

Mask = NDArray[np.bool_]


class Content(Protocol):
    """A copy, which later gossip does not change."""

    def own(self) -> Any:
        """What this node offers, or None if it adds nothing."""

    def filled(self) -> Mask:
        """The positions that hold something."""

    def taken_from(self, offer: Any) -> Mask:
        """The positions that hold a part of this offer."""

    def covers(self, offer: Any) -> bool:
        """True if merging the offer in would add nothing."""


class _SumsContent:
    def __init__(self, sums: Sums) -> None:
        self._own, self._values = sums.slots.own, sums.slots.values.copy()

    def own(self) -> Floats | None:
        return self._own if (self._own != EMPTY).any() else None

    def filled(self) -> Mask:
        return np.asarray(self._values != EMPTY)

    def taken_from(self, offer: Floats) -> Mask:
        return np.asarray((self._values == offer) & (offer != EMPTY))

    def covers(self, offer: Floats) -> bool:
        return bool((self._values <= offer).all())


class _CensusContent:
    def __init__(self, census: Census) -> None:
        self._own, self._held, self._k = census.own, census.held(), census.k

    def own(self) -> Entry | None:
        return self._own

    def filled(self) -> Mask:
        return np.ones(len(self._held), bool)

    def taken_from(self, offer: Entry) -> Mask:
        taken = np.zeros(len(self._held), bool)
        if offer in self._positions:
            taken[self._positions[offer]] = True
        return taken

    def covers(self, offer: Entry) -> bool:
        if offer in self._positions:
            return True
        if offer.p_mw < 0:
            return any(each.p_mw < 0 and by_draw(each) < by_draw(offer) for each in self._held)
        powers, draws = self._rankings
        outranked = bisect_left(powers, by_power(offer)) > self._k
        return outranked and bisect_left(draws, by_draw(offer)) > counting_size(self._k)

    @cached_property
    def _positions(self) -> dict[Entry, int]:
        return {entry: position for position, entry in enumerate(self._held)}

    @cached_property
    def _rankings(self) -> tuple[list[Rank], list[Rank]]:
        readings = [each for each in self._held if each.p_mw >= 0]
        return sorted(map(by_power, readings)), sorted(map(by_draw, readings))


def content_of(estimator: Estimator[Any, Any]) -> Content:
    if isinstance(estimator, Census):
        return _CensusContent(estimator)
    assert isinstance(estimator, Sums)
    return _SumsContent(estimator)


@dataclass
class Offer:
    round: int
    samples: Any
    contribution: Contribution | None
    at: float
    until: float = math.inf
    orphaned: bool = False  # it ended because its daemon did


def offer_in(content: Content, candidates: list[Offer]) -> Offer | None:
    """The one that a state holds whole. Where samples that lost leave a choice, the latest."""
    covered = [offer for offer in reversed(candidates) if content.covers(offer.samples)]
    if len(covered) < 2:
        return covered[0] if covered else None
    return max(covered, key=lambda offer: np.count_nonzero(content.taken_from(offer.samples)))
