"""What the tally appends to a frame. Receivers ignore fields after the last that they know."""

from typing import Any, NamedTuple

from protocol.errors import BadFrame, Drop
from protocol.tally.totals import MAX_COUNT, MAX_SUM_BYTES, Totals
from protocol.wire.frames import DIGEST_BYTES

# A number and a random tag. The higher wins.
WaveId = tuple[int, bytes]
NO_WAVE: WaveId = (0, bytes(DIGEST_BYTES))

INVITING = 1  # the sender waits for the receiver, which may become its child
CHILD = 2  # the receiver is the sender's parent
SEQUENCE_STEPS = 128
_MAX_NUMBER = 1 << 48


class Outcome(NamedTuple):
    wave: WaveId
    age_ms: int  # since the wave began, at most
    totals: Totals


class Message(NamedTuple):
    wave: WaveId
    flags: int
    sequence: int  # counts the frames on this link, so that a loss shows
    held_ms: int  # since the echoed nonce was heard, at least
    age_ms: int  # since the wave began, at most
    behind: int  # the wave's number, less that of the sender's latest result
    echo: Totals | None
    outcome: Outcome | None


def pack(message: Message) -> tuple[Any, ...]:
    """All but the wave's tag, which travels as the frame's digest."""
    echo, outcome = message.echo, message.outcome
    return (
        message.wave[0],
        *message[1:6],
        echo and _pack_totals(echo),
        outcome and (*outcome.wave, outcome.age_ms, _pack_totals(outcome.totals)),
    )


def parse(appended: Any, tag: bytes) -> Message:
    number, flags, sequence, held_ms, age_ms, behind, echo, outcome = _fields(appended, 8)
    _check(_MAX_NUMBER, number, behind)
    _check(MAX_COUNT, flags, sequence, held_ms, age_ms)
    if outcome is not None:
        its_number, its_tag, its_age_ms, totals = _fields(outcome, 4)
        _check(number, its_number)
        _check(MAX_COUNT, its_age_ms)
        if type(its_tag) is not bytes:
            raise BadFrame(Drop.MALFORMED, "tally")
        outcome = Outcome((its_number, its_tag), its_age_ms, _parse_totals(totals))
    if echo is not None:
        echo = _parse_totals(echo)
    return Message((number, tag), flags, sequence, held_ms, age_ms, behind, echo, outcome)


def _pack_totals(totals: Totals) -> tuple[Any, ...]:
    power, weighted = totals.power, totals.weighted
    return (
        int(totals.torn),
        *totals[1:4],
        power.to_bytes((power.bit_length() + 7) // 8),
        weighted.to_bytes((weighted.bit_length() + 7) // 8),
    )


def _parse_totals(packed: Any) -> Totals:
    flags, nodes, unread, lag_ms, power, weighted = _fields(packed, 6)
    _check(MAX_COUNT, flags, nodes, unread, lag_ms)
    if not type(power) is type(weighted) is bytes:
        raise BadFrame(Drop.MALFORMED, "tally")
    if max(len(power), len(weighted)) > MAX_SUM_BYTES or (not nodes and (power or weighted)):
        raise BadFrame(Drop.BAD_VALUE)
    return Totals(
        bool(flags & 1), nodes, unread, lag_ms, int.from_bytes(power), int.from_bytes(weighted)
    )


def _fields(packed: Any, count: int) -> tuple[Any, ...]:
    if type(packed) is not tuple or len(packed) < count:
        raise BadFrame(Drop.MALFORMED, "tally")
    return packed[:count]


def _check(most: int, *numbers: Any) -> None:
    for number in numbers:
        if type(number) is not int:
            raise BadFrame(Drop.MALFORMED, "tally")
        if not 0 <= number <= most:
            raise BadFrame(Drop.BAD_VALUE)
