"""What an errand frame appends: acknowledgements, and at most one letter."""

from typing import Any, NamedTuple

from protocol.link.fields import array, fields, require

PIECE_BYTES = 1000
MAX_PARTS = 8
_MAX_NUMBER = (1 << 64) - 1


class Invite(NamedTuple):
    survey: int


class Decline(NamedTuple):
    survey: int
    refused: int  # 1 if the sender has no room for it, 0 if it has another parent


class RecordChunk(NamedTuple):
    survey: int
    number: int
    total: int  # how many there are; 0 in all but the last
    torn: int  # in the last: 1 if something below the sender was lost
    records: bytes


class VerdictChunk(NamedTuple):
    """Of a verdict."""

    origin: int  # the run of the lookout's daemon
    serial: int
    number: int
    total: int
    data: bytes


class JournalPiece(NamedTuple):
    kind: int
    data: bytes


SurveyMessage = Invite | Decline | RecordChunk | VerdictChunk | JournalPiece
_KINDS = (Invite, Decline, RecordChunk, VerdictChunk, JournalPiece)


class Envelope(NamedTuple):
    held_ms: int  # since the echoed nonce was heard, at least
    acks: tuple[int, ...]  # the counters in the nonces of frames that brought letters
    age_ms: int | None = None  # of the letter's survey, at most; None if there is no letter
    letter: SurveyMessage | None = None  # None also for a kind that a later release has added


def pack(envelope: Envelope) -> tuple[Any, ...]:
    if (letter := envelope.letter) is None:
        return envelope[:2]
    return *envelope[:3], (_KINDS.index(type(letter)), *letter)


def parse(appended: Any) -> Envelope:
    held_ms, acks, *rest = array(appended, 2)
    require(all(map(_is_number, (held_ms, *array(acks), *rest[:1]))))
    if not rest:
        return Envelope(held_ms, acks)
    require(len(rest) >= 2 and _is_number(array(rest[1], 1)[0]))
    return Envelope(held_ms, acks, rest[0], _letter(*rest[1]))


def _letter(code: int, *given: Any) -> SurveyMessage | None:
    if code >= len(_KINDS):
        return None
    kind = _KINDS[code]
    letter: SurveyMessage = kind._make(fields(given, len(kind._fields)))
    numbers: tuple[Any, ...] = letter
    if isinstance(letter, RecordChunk | VerdictChunk | JournalPiece):
        numbers = letter[:-1]
        require(type(letter[-1]) is bytes and len(letter[-1]) <= PIECE_BYTES)
    require(all(map(_is_number, numbers)))
    require(not isinstance(letter, VerdictChunk) or letter.number < letter.total <= MAX_PARTS)
    return letter


def _is_number(value: Any) -> bool:
    return type(value) is int and 0 <= value <= _MAX_NUMBER
