"""One node's protocol, free of I/O: the daemon and the simulator both drive this."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Any

import numpy as np

from protocol.errors import BadFrame, Drop
from protocol.estimators import lifetimes
from protocol.estimators.base import Estimator
from protocol.estimators.census import Census
from protocol.estimators.sums import Sums
from protocol.events import Address, Dropped, Event, NeighbourChanged, RoundStarted, Settled
from protocol.firefly import Firefly
from protocol.metric import Contribution
from protocol.neighbours import PATIENCE, Neighbour, Neighbours
from protocol.reconciler import Reconciler
from protocol.settings import Agreed, Settings
from protocol.settle import ExpiryWatch, Settling
from protocol.wire import frames
from protocol.wire.frames import (
    ACK_BYTES,
    HELD_STEPS_PER_TICK,
    NONCE_BYTES,
    PHASE_STEPS,
    Frame,
    Kind,
)
from protocol.wire.freshness import FRESH_TICKS, Freshness
from protocol.wire.sealing import KeyRing

# A greeting cannot be told from its recording, so the answers to them are rationed.
_WELCOMES_TO_STRANGERS_PER_TICK = 16
# No honest mesh gets here (136 years of one-second rounds), except by counting up to it.
_PLAUSIBLE_ROUND = 1 << 32
_PLAUSIBLE_LEAD = 1 << 16
# A settled node lets TTLs run down by 1/n before it spends bytes on them again.
_REFRESH_FRACTION = 3
# Nobody is left to repeat a goodbye that is lost.
_GOODBYES = 3

ESTIMATORS: dict[str, type[Sums | Census]] = {"sums": Sums, "census": Census}


class State(StrEnum):
    STARTING = "starting"
    CONVERGING = "converging"
    SETTLED = "settled"
    ISOLATED = "isolated"


class Engine:
    """Feed it datagrams, time and readings; take datagrams and events from it.

    `now` is seconds on any clock that never goes back. `rng` must be seeded differently on
    every run of every node, since the nonces start from it.
    """

    def __init__(
        self,
        settings: Settings,
        keys: Sequence[bytes],
        rng: np.random.Generator,
        now: float,
        phase: float = 0.0,
    ) -> None:
        self.settings = settings
        self.estimator: Estimator[Any, Any] = ESTIMATORS[settings.estimator](
            settings.samples, settings.ttl, rng
        )
        self.firefly = Firefly(settings.round, now, phase)
        self.neighbours = Neighbours(rng)
        self.settling = Settling(settings)
        self.expiry_watch = ExpiryWatch(settings.ttl)
        self.result: Settled | None = None
        self.ticks = 0
        self.drops: Counter[Drop] = Counter()
        self._agreed = settings.agreed()
        self._ring = KeyRing(keys, settings.name)
        self._freshness = Freshness(int.from_bytes(rng.bytes(8)), settings.tick)
        self._next_tick = now + rng.random() * settings.tick
        self._welcomed: set[Address] = set()
        self._outbox: list[tuple[bytes, Address]] = []
        self._events: deque[Event] = deque()
        self._start_round()

    @property
    def state(self) -> State:
        if any(each.answering for each in self.neighbours) or self._is_whole_mesh():
            return State.SETTLED if self.settling.settled_for else State.CONVERGING
        if self.result is None and self.ticks <= PATIENCE:
            return State.STARTING
        return State.ISOLATED

    def set_keys(self, keys: Sequence[bytes]) -> None:
        self._ring = KeyRing(keys, self.settings.name)

    def set_neighbours(self, addresses: Iterable[Address]) -> None:
        self.neighbours.configure(addresses)

    def offer(self, contribution: Contribution | None) -> None:
        """Give this round's reading, or replace it. None means that there is no reading."""
        self.awaiting_reading = False
        self.estimator.offer(contribution)
        self.settling.observe(self.estimator.revision)

    def leave(self, now: float) -> None:
        """Retract our samples and say goodbye. Send what this queues, then stop."""
        self.estimator.withdraw()
        self.settling.restart()
        for neighbour in self.neighbours:
            if neighbour.answering:
                owed = self._reconciler(neighbour).owed(sent_before=math.inf)
                for _ in range(_GOODBYES):
                    self._send(neighbour, Kind.BYE, now, owed)

    def datagrams_to_send(self) -> list[tuple[bytes, Address]]:
        datagrams, self._outbox = self._outbox, []
        return datagrams

    def next_event(self) -> Event | None:
        return self._events.popleft() if self._events else None

    def get_timer(self) -> float:
        return self._next_tick

    def handle_timer(self, now: float) -> None:
        """Catch up with the clock. Harmless if nothing is due."""
        if self.firefly.advance(now):
            self._start_round()
        if now < self._next_tick:
            return
        elapsed = 1 + int((now - self._next_tick) / self.settings.tick)
        self._next_tick += elapsed * self.settings.tick
        self.ticks += 1
        self._welcomed.clear()
        self._freshness.prune(now)
        self.expiry_watch.tick(self.estimator.age(elapsed))
        if elapsed > PATIENCE:  # the process was paused: what we heard before proves nothing
            self._distrust_neighbours()
        overdue = self.neighbours.tick()
        for neighbour in overdue:
            if neighbour.unanswered == PATIENCE + 1:
                neighbour.forget_state()
                self._events.append(NeighbourChanged(neighbour.address, answering=False))
        oldest = self.estimator.oldest()
        self._judge(oldest, now)
        self.settling.count_wait(elapsed)
        self._gossip(overdue, oldest, now)

    def receive_datagram(self, data: bytes, address: Address, now: float) -> None:
        self.handle_timer(now)
        try:
            self._receive(data, address, now)
        except BadFrame as error:
            self.drops[error.reason] += 1
            self._events.append(Dropped(address, error.reason, error.detail))

    def _start_round(self) -> None:
        self.awaiting_reading = True
        self.estimator.start_round()
        self._distrust_neighbours()
        self._events.append(RoundStarted(self.firefly.round))

    def _distrust_neighbours(self) -> None:
        self.settling.restart()
        for neighbour in self.neighbours:
            neighbour.forget_state()

    def _is_whole_mesh(self) -> bool:
        return self.settings.expected_nodes == 1 and not any(True for _ in self.neighbours)

    def _judge(self, oldest: int, now: float) -> None:
        self.settling.observe(self.estimator.revision)
        if self.awaiting_reading or self.state in (State.STARTING, State.ISOLATED):
            self.settling.restart()
        elif self.settling.tick(self.estimator.digest(), oldest, self.neighbours):
            since = now - (self.settling.settled_for - 1) * self.settings.tick
            self.result = Settled(self.estimator.estimate(), self.firefly.round, since)
            self._events.append(self.result)

    def _gossip(self, overdue: list[Neighbour], oldest: int, now: float) -> None:
        wants_lifetimes = (
            not self.settling.settled_for or oldest * _REFRESH_FRACTION > self.settings.ttl
        )
        ask = Kind.ASK_LIFETIMES if wants_lifetimes else Kind.ASK
        # A retry carries no values, so that a congested link is not loaded further.
        for neighbour in overdue:
            self._send(neighbour, ask, now, greet=True)
        for neighbour in self.neighbours.next_partners():
            if neighbour.unanswered is None:
                neighbour.unanswered = neighbour.waited = 0
                owed = self._owed(neighbour, now)
                # TTLs would not apply to a state that is known to differ.
                self._send(neighbour, ask, now, owed, wants_lifetimes and not owed)

    def _receive(self, data: bytes, address: Address, now: float) -> None:
        nonce, plaintext = self._ring.open(data)
        frame = frames.decode(plaintext)
        if self._freshness.is_own(nonce):
            raise BadFrame(Drop.REPLAYED, "our own frame")
        echo_age = self._freshness.echo_age(frame.echo, now)
        if echo_age is None:
            if frame.greeting is None or frame.kind in (Kind.WELCOME, Kind.TELL):
                raise BadFrame(Drop.STALE)
            self._welcome(address, nonce, now)
            return
        self._freshness.accept_once(nonce, now)
        if frame.greeting is not None:
            self._check_settings(frame, frame.greeting, address, nonce, now)
        if frame.round > max(_PLAUSIBLE_ROUND, self.firefly.round + _PLAUSIBLE_LEAD):
            raise BadFrame(Drop.BAD_ROUND)
        values = self.estimator.parse(frame.values) if frame.values else None
        ttls = [lifetimes.parse(piece, self.settings.ttl) for piece in frame.lifetimes]
        neighbour = self.neighbours.admit(address)

        # Nothing below may reject the frame.
        if self.firefly.hear(frame.round, frame.phase / PHASE_STEPS, now):
            self._start_round()
        if in_order := neighbour.note_nonce(nonce, values is not None, now):
            self._note_heard(neighbour, frame, now)
        round_trip = max(echo_age / self.settings.tick - frame.held / HELD_STEPS_PER_TICK, 0)
        neighbour.note_round_trip(round_trip)
        if frame.round == self.firefly.round:
            # The round trip bounds the frame's time in flight. Charging it to the TTL keeps
            # delay from prolonging a dead node's values.
            transit = max(1, math.ceil(round_trip))
            reconciler = self._reconciler(neighbour)
            reconciler.note_acks(int.from_bytes(frame.echo), int.from_bytes(frame.acks))
            if values is not None:
                reconciler.merge(values, transit)
                self.settling.observe(self.estimator.revision)
            for piece in ttls:
                self.estimator.refresh(piece, transit)
            if in_order and frame.kind != Kind.PART:
                neighbour.digest, neighbour.calm = frame.digest, frame.calm
                neighbour.settled_for = frame.settled_for
                reconciler.compare(frame.digest)
        self._respond(neighbour, frame, now)

    def _welcome(self, address: Address, nonce: int, now: float) -> None:
        """Hand out a nonce to echo, and remember nothing about the asker."""
        crowded = len(self._welcomed) >= _WELCOMES_TO_STRANGERS_PER_TICK
        if address in self._welcomed or (crowded and address not in self.neighbours):
            raise BadFrame(Drop.GREETING_LIMIT)
        self._welcomed.add(address)
        self._send(
            Neighbour(address, False, echo=nonce, echo_at=now), Kind.WELCOME, now, greet=True
        )

    def _check_settings(
        self, frame: Frame, theirs: Agreed, address: Address, nonce: int, now: float
    ) -> None:
        differing = [
            f"{key} is {ours!r} here and {theirs.get(key)!r} there"
            for key, ours in self._agreed.items()
            if theirs.get(key) != ours
        ]
        if differing:
            if frame.kind == Kind.WELCOME:  # let the other end log it too
                stranger = Neighbour(address, False, echo=nonce, echo_at=now)
                self._send(stranger, Kind.TELL, now, greet=True)
            raise BadFrame(Drop.MISMATCH, "; ".join(differing))

    def _note_heard(self, neighbour: Neighbour, frame: Frame, now: float) -> None:
        was_answering = neighbour.answering
        neighbour.heard_at = now
        neighbour.unanswered = PATIENCE + 1 if frame.kind == Kind.BYE else None
        if neighbour.answering != was_answering:
            self._events.append(NeighbourChanged(neighbour.address, neighbour.answering))

    def _respond(self, neighbour: Neighbour, frame: Frame, now: float) -> None:
        if frame.kind in (Kind.ASK, Kind.ASK_LIFETIMES):
            with_lifetimes = frame.kind == Kind.ASK_LIFETIMES
            self._send(neighbour, Kind.REPLY, now, self._owed(neighbour, now), with_lifetimes)
        elif frame.kind == Kind.WELCOME:
            self._send(neighbour, Kind.ASK, now, self._owed(neighbour, now))
        elif frame.kind == Kind.REPLY:
            owed = self._owed(neighbour, now)
            if owed or not self.settling.calm(self.estimator.digest(), [neighbour]):
                self._send(neighbour, Kind.TELL, now, owed)

    def _reconciler(self, neighbour: Neighbour) -> Reconciler:
        if neighbour.reconciler is None:
            neighbour.reconciler = Reconciler(self.estimator)
        return neighbour.reconciler

    def _owed(self, neighbour: Neighbour, now: float) -> list[bytes]:
        in_flight_for = 2 * neighbour.round_trip * self.settings.tick
        return self._reconciler(neighbour).owed(sent_before=now - in_flight_for)

    def _send(
        self,
        neighbour: Neighbour,
        kind: Kind,
        now: float,
        values: list[bytes] | None = None,
        with_lifetimes: bool = False,
        greet: bool = False,
    ) -> None:
        digest = self.estimator.digest()
        header = (
            neighbour.echo.to_bytes(NONCE_BYTES) if neighbour.echo else b"",
            # A neighbour that is calm has seen our digest, which says more than any ack.
            b"" if neighbour.calm else neighbour.acks.to_bytes(ACK_BYTES).lstrip(b"\0"),
            int(
                min((now - neighbour.echo_at) / self.settings.tick, FRESH_TICKS)
                * HELD_STEPS_PER_TICK
            ),
            self.firefly.round,
            min(int(self.firefly.phase(now) * PHASE_STEPS), PHASE_STEPS - 1),
            digest,
            self.settling.calm(digest, self.neighbours),
            self.settling.settled_for,
        )
        *leading, last = frames.payloads(
            values or [], self.estimator.lifetimes() if with_lifetimes else []
        )
        # Any other frame from a node that has said goodbye would revive it.
        leading_kind = kind if kind == Kind.BYE else Kind.PART
        message = [Frame(leading_kind, *header, None, *payload) for payload in leading]
        message.append(Frame(kind, *header, self._agreed if greet else None, *last))
        for frame in message:
            nonce = self._freshness.next_nonce(now)
            self._outbox.append((self._ring.seal(nonce, frames.encode(frame)), neighbour.address))
            if frame.values:
                self._reconciler(neighbour).note_sent(nonce, frame.values, now)
