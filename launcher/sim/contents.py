"""An estimator's state, compared with single nodes' samples without using its merge rules."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from protocol.estimators.base import Estimator
from protocol.estimators.census import Census
from protocol.estimators.entries import Entry, by_draw, by_power, counting_size
from protocol.estimators.slots import EMPTY, Floats
from protocol.estimators.sums import Sums

Mask = NDArray[np.bool_]


class Content(Protocol):
    def own(self) -> Any:
        """What this node offers now."""

    def filled(self) -> Mask:
        """The positions that hold something."""

    def taken_from(self, offer: Any) -> Mask:
        """The positions that hold a part of this offer."""

    def covers(self, offer: Any) -> bool:
        """True if merging the offer in would add nothing."""


@dataclass(frozen=True)
class _SumsContent:
    sums: Sums

    def own(self) -> Floats:
        return self.sums.slots.own

    def filled(self) -> Mask:
        return np.asarray(self.sums.slots.values != EMPTY)

    def taken_from(self, offer: Floats) -> Mask:
        return np.asarray((self.sums.slots.values == offer) & (offer != EMPTY))

    def covers(self, offer: Floats) -> bool:
        return bool((self.sums.slots.values <= offer).all())


@dataclass(frozen=True)
class _CensusContent:
    census: Census

    def own(self) -> Entry | None:
        return self.census.own

    def filled(self) -> Mask:
        return np.ones(len(self.census.held()), bool)

    def taken_from(self, offer: Entry) -> Mask:
        return np.array([each == offer for each in self.census.held()], bool)

    def covers(self, offer: Entry) -> bool:
        held, k = self.census.held(), self.census.k
        if offer in held:
            return True
        if offer.p_mw < 0:
            return any(each.p_mw < 0 and by_draw(each) < by_draw(offer) for each in held)
        readings = [each for each in held if each.p_mw >= 0]
        return all(
            sum(rank(each) < rank(offer) for each in readings) > places
            for rank, places in ((by_power, k), (by_draw, counting_size(k)))
        )


def content_of(estimator: Estimator[Any, Any]) -> Content:
    if isinstance(estimator, Census):
        return _CensusContent(estimator)
    assert isinstance(estimator, Sums)
    return _SumsContent(estimator)
