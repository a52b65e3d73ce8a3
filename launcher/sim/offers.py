"""Everything that the nodes of a simulated mesh have ever added to a round."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from launcher.sim.contents import Content
from protocol.metric import Contribution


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
