"""The ways to turn readings into results over a link, and what drivers must know of each."""

from dataclasses import dataclass
from typing import Protocol

from protocol.events import Settled
from protocol.firefly import Firefly
from protocol.link.frames import Kind
from protocol.link.link import Arrival
from protocol.link.neighbours import Neighbour
from protocol.metric import Contribution
from protocol.settings import Settings

# How often gossip's sources are read, unless their configs say otherwise.
POLL_TICKS = 5


class Method(Protocol):
    awaiting_reading: bool

    @property
    def result(self) -> Settled | None: ...

    @property
    def firefly(self) -> Firefly: ...

    @property
    def settled(self) -> bool: ...

    @property
    def late(self) -> bool:
        """The result may have been out of date for longer than the method explains."""

    @property
    def overdue(self) -> bool:
        """No result has come for a long time."""

    @property
    def awaiting_round(self) -> bool: ...

    @property
    def ttl_too_short(self) -> bool: ...

    @property
    def revision(self) -> int:
        """Grows whenever `live_r_cf` may have changed."""

    def live_r_cf(self) -> float | None: ...

    def digest(self) -> bytes:
        """Equal at nodes that hold the same."""

    def offer(self, contribution: Contribution | None, taken_at: float | None) -> None: ...

    def leave(self, now: float) -> None: ...

    def greet(self, peer: Neighbour, kind: Kind, now: float) -> None: ...

    def get_timer(self) -> float: ...

    def handle_timer(self, now: float) -> None: ...

    def receive(self, arrival: Arrival, now: float) -> None:
        """Raises BadFrame, before any change."""


@dataclass(frozen=True, slots=True)
class Traits:
    # A result each tick, from the latest readings. Otherwise one for each change, once settled.
    streams: bool
    poll_ticks: int
    needs_numpy: bool


_GOSSIP = Traits(streams=False, poll_ticks=POLL_TICKS, needs_numpy=True)
TRAITS = {
    "sums": _GOSSIP,
    "census": _GOSSIP,
    "tally": Traits(streams=True, poll_ticks=1, needs_numpy=False),
}


def traits_of(settings: Settings) -> Traits:
    return TRAITS[settings.estimator]
