"""One node's protocol, free of I/O: the daemon and the simulator both drive this."""

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Any, Protocol

from protocol.errors import BadFrame, Drop
from protocol.events import Address, Dropped, Event, Settled
from protocol.journal.journal import Journal
from protocol.journal.sharing import JournalSharing
from protocol.link.fields import as_name
from protocol.link.firefly import Firefly
from protocol.link.frames import Kind
from protocol.link.link import Arrival, Link, RandomSource
from protocol.link.neighbours import PATIENCE, Neighbour
from protocol.link.pairing import FarEnd, station_key
from protocol.metric import Contribution
from protocol.settings import Settings, traits_of
from protocol.survey.channel import ReliableChannel
from protocol.survey.messages import JournalPiece
from protocol.survey.surveyor import Surveyor
from protocol.tally.news import Deadband
from protocol.tally.tally import Tally

if TYPE_CHECKING:
    from protocol.gossip.estimators.base import Estimator
    from protocol.gossip.settle import ExpiryWatch, TerminationDetector


class State(StrEnum):
    STARTING = "starting"
    CONVERGING = "converging"
    SETTLED = "settled"
    ISOLATED = "isolated"


class Method(Protocol):
    """A way to turn readings into results over a link: gossip, or the tally."""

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


class Engine:
    """Feed it datagrams, time and readings; take datagrams and events from it.

    `now` is seconds on any clock that never goes back. `rng` must be seeded differently on
    every run of every node, since the nonces start from it. Any call can move the timer.
    """

    def __init__(
        self,
        settings: Settings,
        keys: Sequence[bytes],
        rng: RandomSource,
        now: float,
        phase: float = 0.0,
    ) -> None:
        self._link = link = Link(settings, keys, rng, now)
        self.method: Method
        self.surveyor = Surveyor(link, rng) if traits_of(settings).carries_lines else None
        if traits_of(settings).gossips:
            from protocol.gossip.gossip import Gossip  # numpy would be a third of a tally's memory

            self.method = self._gossip = Gossip(link, rng, now, phase)
        else:
            self.method = Tally(link, rng, now, phase)
        self._channel = self.surveyor.courier if self.surveyor else ReliableChannel(link)
        self._sharing: JournalSharing | None = None
        self.run = link.run
        self.neighbours = link.neighbours
        self.drops = link.drops
        self.station = link.station
        self.ends = link.station.ends
        self.twins = link.station.twins
        self.firefly = self.method.firefly

    @property
    def settings(self) -> Settings:
        return self._link.settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        self._link.settings = settings

    @property
    def ticks(self) -> int:
        return self._link.ticks

    @property
    def discloses(self) -> bool:
        return bool(self._link.name)

    @property
    def result(self) -> Settled | None:
        return self.method.result

    @property
    def awaiting_reading(self) -> bool:
        return self.method.awaiting_reading

    @property
    def state(self) -> State:
        if self._link.in_touch:
            return State.SETTLED if self.method.settled else State.CONVERGING
        if self.result is None and self.ticks <= PATIENCE:
            return State.STARTING
        return State.ISOLATED

    # These three exist for gossip alone.

    @property
    def estimator(self) -> "Estimator[Any, Any]":
        return self._gossip.estimator

    @property
    def settling(self) -> "TerminationDetector":
        return self._gossip.settling

    @property
    def expiry_watch(self) -> "ExpiryWatch":
        return self._gossip.expiry_watch

    def set_keys(self, keys: Sequence[bytes]) -> None:
        self._link.set_keys(keys)

    def disclose(self, name: str | None) -> None:
        """Lets the tally carry this name, and those of our lines."""
        self._link.name = as_name(name or "")

    def share_flows(self, name: str | None) -> None:
        """Lets surveys carry, under this name, the lines that are given to `ends.measure`."""
        if self.surveyor:
            self.surveyor.name = as_name(name or "")
            self._link.station.inner.are_shared = bool(name)

    def keep_journal(self) -> Journal:
        """An empty one, which is kept the same as those of the neighbours that have one."""
        self._sharing = JournalSharing(self._link, self._channel, journal := Journal())
        return journal

    def identify(
        self, name: str, far_ends: Iterable[FarEnd] = (), passive_buses: Iterable[str] = ()
    ) -> None:
        """Say which station this is. Of several nodes with one name, only one counts.

        With far ends, give each read to `ends.measure`, and offer the lines of `ends.view`.
        """
        self.twins.station = station_key(name)
        self.ends.pair(name, far_ends)
        self.station.inner.passive = frozenset(passive_buses)

    def name_of(self, neighbour: Neighbour) -> str:
        """By our far ends, or as it has disclosed it to the tally. Empty if unknown."""
        heard = neighbour.acquaintance.heard
        if heard and (shared := self.ends.shared_with.get(heard.station)):
            return shared[0].far_end.node
        return self.method.name_of(neighbour) if isinstance(self.method, Tally) else ""

    def set_deadband(self, share: float, mw: float) -> None:
        """By how much an offer must differ from what the tally last counted, to hurry a wave."""
        if isinstance(self.method, Tally):
            self.method.news.deadband = Deadband(share, mw)

    def set_neighbours(self, addresses: Iterable[Address]) -> None:
        self.neighbours.configure(addresses)

    def offer(self, contribution: Contribution | None, taken_at: float | None = None) -> None:
        """Give this round's reading, or a later one. None means that there is no reading.

        In gossip, a change that would spoil a pending result brings a new round on instead.
        In the tally, one past the deadband hurries the next wave. A reading without
        `taken_at` does not age.
        """
        self.twins.fit = contribution is not None and not (self.ends.pairs and self.ends.has_failed)
        self.method.offer(contribution, taken_at)

    def leave(self, now: float) -> None:
        """Say goodbye. Send what this queues, then stop."""
        self.method.leave(now)

    def datagrams_to_send(self) -> list[tuple[bytes, Address]]:
        datagrams, self._link.outbox = self._link.outbox, []
        return datagrams

    def next_event(self) -> Event | None:
        return self._link.events.popleft() if self._link.events else None

    def get_timer(self) -> float:
        due = self.method.get_timer()
        due = min(due, self._sharing.get_timer()) if self._sharing else due
        return min(due, self.surveyor.get_timer()) if self.surveyor else due

    def handle_timer(self, now: float) -> None:
        """Catch up with the clock. Harmless if nothing is due."""
        self.method.handle_timer(now)
        if self.surveyor:
            self.surveyor.handle_timer(now)
        if self._sharing:
            self._sharing.handle_timer(now)

    def receive_datagram(self, data: bytes, address: Address, now: float) -> None:
        method, has_heard = self.method, False
        method.handle_timer(now)
        try:
            arrival = self._link.open(data, address, now, method.greet)
            if arrival and arrival.frame.kind != Kind.ERRAND:
                method.receive(arrival, now)
                has_heard = bool(arrival.aside and arrival.aside.introduction)
            elif arrival and (self.surveyor or self._sharing):
                has_heard = True
                self._take_errand(arrival, now)
            elif arrival:
                raise BadFrame(Drop.MALFORMED, "header")
        except BadFrame as error:
            self.drops[error.reason] += 1
            self._link.events.append(Dropped(address, error.reason, error.detail))
        if self.surveyor:  # last, so that the tally's frames leave first
            self.surveyor.handle_timer(now)
        if self._sharing:
            self._sharing.handle_timer(now, has_heard)

    def _take_errand(self, arrival: Arrival, now: float) -> None:
        delivery = self._channel.receive(arrival, now)
        if self._sharing and delivery and isinstance(delivery.letter, JournalPiece):
            self._sharing.hear(delivery.sender, delivery.letter)
        if self.surveyor:
            self.surveyor.take(delivery, now)
