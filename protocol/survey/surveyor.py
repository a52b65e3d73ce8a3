"""Starting and joining surveys, within bounds."""

import math
from typing import NamedTuple

from protocol.dice import Dice
from protocol.events import SurveyEnded, VerdictCame
from protocol.link.link import Arrival, Link
from protocol.survey.board import Board
from protocol.survey.courier import MAX_QUEUED_BYTES, Courier
from protocol.survey.gathering import SURVEY_SECONDS, Gathering
from protocol.survey.letters import Decline, Invite, Part
from protocol.survey.records import WITHHELD, Survey, records_of
from protocol.survey.verdict import Verdict

# Of surveys that a node relays: at once, and within SURVEY_SECONDS.
MAX_OPEN, MAX_RECENT = 8, 256
# In seconds, between those that it starts.
SPACING = 0.5
# A torn survey is repeated, so that the nodes behind a crashed one are reached by another way.
_ATTEMPTS = 3


class _Joined(NamedTuple):
    parent: int | None
    at: float


class Surveyor:
    def __init__(self, link: Link, dice: Dice) -> None:
        self.name = ""  # empty unless this node shares its flows
        self.latest: Survey | None = None  # of our own, until it is taken
        self.courier = Courier(link)
        self.board = Board(link.run, self.courier)
        self._link, self._dice = link, dice
        self._open: dict[int, Gathering] = {}
        self._joined: dict[int, _Joined] = {}
        self._own: tuple[int, Survey] | None = None
        self._attempts: list[Survey] = []
        self._is_wanted = False
        self._started_at = -math.inf
        self._ticks = 0

    def request(self, now: float) -> None:
        """`SurveyEnded` follows. One that is under way serves this request too."""
        self._is_wanted = True
        self._advance(now)

    def publish(self, verdict: Verdict, began: float, now: float) -> None:
        """Raises ValueError."""
        self.board.publish(verdict, began, now)
        self._link.events.append(VerdictCame())
        self.courier.flush(now)

    def get_timer(self) -> float:
        if self._is_wanted and not self._own:
            return min(self.courier.due, self._started_at + SPACING)
        return self.courier.due

    def handle_timer(self, now: float) -> None:
        if self._ticks != self._link.ticks:
            self._ticks = self._link.ticks
            self._joined = {k: v for k, v in self._joined.items() if now - v.at <= SURVEY_SECONDS}
            self.courier.prune(now)
            self.board.tick(now)
        elif not self._open and now < self.get_timer():
            return
        self._advance(now)

    def receive(self, arrival: Arrival, now: float) -> None:
        """Raises BadFrame, before any change."""
        if delivery := self.courier.receive(arrival, now):
            sender, letter, began = delivery
            if isinstance(letter, Part):
                if self.board.hear(sender, letter, began, now):
                    self._link.events.append(VerdictCame())
            else:
                if gathering := self._open.get(letter.survey):
                    gathering.hear(sender, letter)
                if isinstance(letter, Invite) and now - began < SURVEY_SECONDS:
                    self._answer(sender, letter.survey, began, now)
        self._advance(now)

    def _answer(self, sender: int, number: int, began: float, now: float) -> None:
        joined = self._joined.get(number)
        has_room = len(self._open) < MAX_OPEN and len(self._joined) < MAX_RECENT
        may_queue = self.courier.queued_bytes < MAX_QUEUED_BYTES
        if not joined and has_room and may_queue:
            self._join(number, began, sender, now)
        elif not (joined and joined.parent == sender):
            # With a full queue it goes once, beside the acknowledgement.
            expires = began + SURVEY_SECONDS if may_queue else now
            self.courier.post(sender, Decline(number, int(not joined)), began, expires)

    def _join(self, number: int, began: float, to: int | Survey, now: float) -> None:
        self._joined[number] = _Joined(to if isinstance(to, int) else None, now)
        gathering = self._open[number] = Gathering(number, began, to, self.courier)
        station = self._link.station
        if not station.twins.spare:
            for record in records_of(self.name, station.ends, now) if self.name else [WITHHELD]:
                gathering.add(record)

    def _advance(self, now: float) -> None:
        if self._is_wanted and not self._own and now >= self._started_at + SPACING:
            self._own, self._started_at = (int.from_bytes(self._dice.bytes(8)), Survey(now)), now
            self._join(self._own[0], now, self._own[1], now)
        reachable = self.courier.reachable() if self._open else {}
        for number, gathering in list(self._open.items()):
            gathering.wait_only_for(reachable)
            if gathering.complete or now > gathering.expires:
                self._open.pop(number).close()
                if self._own and self._own[0] == number:
                    self._conclude(self._own[1], now)
        self.courier.flush(now)

    def _conclude(self, survey: Survey, now: float) -> None:
        self._own = None
        self._attempts.append(survey)
        is_short = survey.torn and survey.nodes < self._link.settings.expected_nodes
        has_time = now - self._attempts[0].began < SURVEY_SECONDS
        if not (is_short and has_time and len(self._attempts) < _ATTEMPTS):
            self.latest = max(reversed(self._attempts), key=lambda x: (not x.torn, x.nodes))
            self._attempts, self._is_wanted = [], False
            self._link.events.append(SurveyEnded())
