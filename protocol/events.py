"""What the engine tells whoever drives it."""

from dataclasses import dataclass

from protocol.errors import Drop
from protocol.result.estimate import Estimate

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
    began: float | None = None  # when its wave or its round did


@dataclass(frozen=True, slots=True)
class NeighbourChanged:
    address: Address
    answering: bool


@dataclass(frozen=True, slots=True)
class Dropped:
    address: Address
    reason: Drop
    detail: str


@dataclass(frozen=True, slots=True)
class SurveyEnded:
    """One that the driver asked for. It is the surveyor's `latest`."""


@dataclass(frozen=True, slots=True)
class VerdictCame:
    """A lookout's word is new on the surveyor's board."""


Event = RoundStarted | Settled | NeighbourChanged | Dropped | SurveyEnded | VerdictCame
