"""What the engine asks of an estimator."""

from typing import Protocol, TypeVar

from protocol.gossip.estimators.lifetimes import Lifetimes
from protocol.metric import Contribution
from protocol.result.estimate import Estimate

View = TypeVar("View")
Values = TypeVar("Values")


class Estimator(Protocol[View, Values]):
    """One round's gossiped state. A view is our record of what one neighbour holds."""

    @property
    def divisible(self) -> bool:
        """True if one node's offer takes several datagrams, and so can arrive in part."""

    @property
    def revision(self) -> int:
        """Grows whenever the content changes. TTLs are not content."""

    def start_round(self) -> None:
        """Forget everything, our own contribution included."""

    def offer(self, contribution: Contribution | None) -> None:
        """Replace our contribution. None tells the mesh that we have no reading."""

    def withdraw(self) -> None:
        """Retract all that is ours."""

    def age(self, ticks: int) -> bool:
        """Let time pass. True if something that was never retracted ran out of TTL."""

    def oldest(self) -> int:
        """Ticks since the owner vouched for the stalest thing we hold, at most."""

    def ownership(self) -> tuple[int, int]:
        """The positions that hold our present offer, and all that are filled."""

    def digest(self) -> bytes: ...

    def estimate(self) -> Estimate: ...

    def blank_view(self) -> View: ...

    def matching_view(self) -> View: ...

    def differences(self, view: View) -> list[bytes]:
        """What the neighbour lacks, in pieces that each fit a datagram and merge alone."""

    def delivered(self, piece: bytes, view: View) -> None:
        """Record that the neighbour has merged one of our pieces."""

    def parse(self, piece: bytes) -> Values:
        """Validate a neighbour's piece, or raise BadFrame."""

    def merge(self, values: Values, view: View, transit: int) -> None: ...

    def lifetimes(self) -> list[bytes]:
        """The TTLs of all that we hold, in pieces."""

    def refresh(self, heard: Lifetimes, transit: int) -> None: ...
