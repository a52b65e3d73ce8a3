"""What the engine tells whoever drives it."""

from dataclasses import dataclass

from protocol.errors import Drop
from protocol.estimate import Estimate

Address = tuple[str, int]


@dataclass(frozen=True, slots=True)
class RoundStarted:
    """The driver must answer with `Engine.offer`; the mesh does not settle until it does."""

    round: int


@dataclass(frozen=True, slots=True)
class Settled:
    estimate: Estimate
    round: int
    at: float
    readings_from: float | None = None  # no reading in it is older than this
    began: float | None = None  # when its wave did, with the tally


@dataclass(frozen=True, slots=True)
class NeighbourChanged:
    address: Address
    answering: bool


@dataclass(frozen=True, slots=True)
class Dropped:
    address: Address
    reason: Drop
    detail: str


Event = RoundStarted | Settled | NeighbourChanged | Dropped
