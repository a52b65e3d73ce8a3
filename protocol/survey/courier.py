"""Letters to neighbours, repeated until they are acknowledged. They may come twice, in any order.

Neighbours are known by their runs. The tally alone decides which of them answer: no errand
keeps one alive or gives one up.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from protocol.link.asides import RUNS_ERRANDS
from protocol.link.freshness import counter_of, run_of
from protocol.link.link import Arrival, Link
from protocol.link.neighbours import Neighbour
from protocol.survey import letters
from protocol.survey.letters import Envelope, Letter
from protocol.survey.route import Posted, Route

MAX_QUEUED_BYTES = 8 << 20


class Delivery(NamedTuple):
    sender: int
    letter: Letter
    began: float  # its survey did, or earlier


class Courier:
    def __init__(self, link: Link) -> None:
        self.due = math.inf
        self._link = link
        self._routes: dict[int, Route] = {}

    @property
    def queued_bytes(self) -> int:
        return sum(route.queued_bytes for route in self._routes.values())

    def reachable(self) -> dict[int, Neighbour]:
        """By run, each at the address from which it was heard last."""
        able = [
            each
            for each in self._link.neighbours
            if each.answering and (heard := each.acquaintance.heard) and heard.flags & RUNS_ERRANDS
        ]
        return {run_of(each.echo): each for each in sorted(able, key=lambda each: each.echo)}

    def post(self, run: int, letter: Letter, began: float, expires: float) -> None:
        self._route(run).post(Posted(letter, began, expires))

    def withdraw(self, is_dead: Callable[[Posted], bool]) -> None:
        for route in self._routes.values():
            route.withdraw(is_dead)

    def prune(self, now: float) -> None:
        if self._routes:
            known = {run_of(each.echo) for each in self._link.neighbours}
            self._routes = {run: route for run, route in self._routes.items() if run in known}
            self.withdraw(lambda posted: posted.expires < now)

    def receive(self, arrival: Arrival, now: float) -> Delivery | None:
        """Raises BadFrame, before any change."""
        envelope, sender = letters.parse(arrival.appended), run_of(arrival.nonce)
        if sender not in self.reachable():  # it will try again
            return None
        route = self._route(sender)
        for counter in envelope.acks:
            route.note_ack(counter, now)
        if envelope.age_ms is None:
            return None
        route.acks.append(counter_of(arrival.nonce))
        # The round trip, which bounds the time in flight and in our socket.
        transit = max(arrival.echo_age - envelope.held_ms / 1000, 0)
        began = now - envelope.age_ms / 1000 - transit
        return envelope.letter and Delivery(sender, envelope.letter, began)

    def flush(self, now: float) -> None:
        """Letters for a silent neighbour wait."""
        self.due = math.inf
        for run, neighbour in self.reachable().items():
            route = self._routes.get(run)
            if route and (route.queued_bytes or route.acks):
                for posted in route.to_send(now):
                    route.note_sent(posted, self._send(neighbour, route, posted, now), now)
                if route.acks:
                    self._send(neighbour, route, None, now)
                self.due = min(self.due, route.due)

    def _route(self, run: int) -> Route:
        if run not in self._routes:
            self._routes[run] = Route()
        return self._routes[run]

    def _send(self, neighbour: Neighbour, route: Route, posted: Posted | None, now: float) -> int:
        envelope = Envelope(math.floor(1000 * (now - neighbour.echo_at)), tuple(route.acks))
        route.acks.clear()
        if posted:
            age_ms = math.ceil(1000 * (now - posted.began))
            envelope = envelope._replace(age_ms=age_ms, letter=posted.letter)
        return counter_of(self._link.send_errand(neighbour, letters.pack(envelope), now))
