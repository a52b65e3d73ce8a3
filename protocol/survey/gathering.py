"""One node's part in one survey: an echo wave whose records flow up as they come."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from protocol.survey.courier import MAX_QUEUED_BYTES, Courier
from protocol.survey.letters import PIECE_BYTES, Decline, Invite, Piece
from protocol.survey.records import MAX_SURVEY_BYTES, Survey

SURVEY_SECONDS = 30.0
# Two pieces in a row hold more than one could.
_MAX_PIECES = 2 * MAX_SURVEY_BYTES // PIECE_BYTES


@dataclass(slots=True)
class _Awaited:
    pieces: set[int] = field(default_factory=set)
    total: int = 0  # known from its last piece


class Gathering:
    """Its records go to a parent's run, or at the root into a survey."""

    def __init__(self, number: int, began: float, to: int | Survey, courier: Courier) -> None:
        self.expires = began + SURVEY_SECONDS
        self.torn = False
        self._number, self._began, self._to, self._courier = number, began, to, courier
        self._awaited = {run: _Awaited() for run in courier.reachable() if run != to}
        self._buffer = b""
        self._pieces = 0
        for run in self._awaited:
            courier.post(run, Invite(number), began, self.expires)

    @property
    def complete(self) -> bool:
        return not self._awaited

    def add(self, records: bytes) -> None:
        if isinstance(self._to, Survey):
            self.torn |= not self._to.add(records)
        elif len(self._buffer) + len(records) <= PIECE_BYTES:
            self._buffer += records
        elif self._pieces + 1 < _MAX_PIECES and self._courier.queued_bytes < MAX_QUEUED_BYTES:
            self._pass_up(self._to, is_last=False)
            self._buffer = records
        else:
            self.torn = True

    def hear(self, sender: int, letter: Invite | Decline | Piece) -> None:
        if (awaited := self._awaited.get(sender)) is None:
            return
        if not isinstance(letter, Piece):  # one that invites us has a parent already
            self.torn |= isinstance(letter, Decline) and bool(letter.refused)
            del self._awaited[sender]
        elif letter.number not in awaited.pieces and letter.number < _MAX_PIECES:
            awaited.pieces.add(letter.number)
            awaited.total = letter.total or awaited.total
            self.torn |= bool(letter.torn)
            self.add(letter.records)
            if len(awaited.pieces) == awaited.total:
                del self._awaited[sender]

    def wait_only_for(self, runs: Iterable[int]) -> None:
        for run in self._awaited.keys() - runs:
            del self._awaited[run]
            self.torn = True

    def close(self) -> None:
        self.wait_only_for(())
        if isinstance(self._to, Survey):
            self._to.torn = self.torn
        else:
            self._pass_up(self._to, is_last=True)

    def _pass_up(self, parent: int, is_last: bool) -> None:
        number, self._pieces = self._pieces, self._pieces + 1
        piece = Piece(self._number, number, self._pieces * is_last, int(self.torn), self._buffer)
        self._courier.post(parent, piece, self._began, self.expires)
