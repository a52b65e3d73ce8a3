"""An estimator's state, compared with single nodes' samples without using its merge rules."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from protocol.estimators.base import Estimator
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


def content_of(estimator: Estimator[Any, Any]) -> Content:
    assert isinstance(estimator, Sums)
    return _SumsContent(estimator)
