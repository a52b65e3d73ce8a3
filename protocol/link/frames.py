"""The plaintext of a datagram: one msgpack array."""

from enum import IntEnum
from typing import Any, NamedTuple

import msgpack

from protocol.errors import BadFrame, Drop
from protocol.link.fields import require
from protocol.settings import Agreed

NONCE_BYTES = 12
DIGEST_BYTES = 8
ACK_BYTES = 16
# What is left of a datagram beside the seal, the largest header, and a greeting or notes.
PAYLOAD_BYTES = 984
PHASE_STEPS = 1 << 16
HELD_STEPS_PER_TICK = 16
# Nobody is left to repeat a goodbye that is lost.
GOODBYES = 3
_MAX_COUNTER = 1 << 32
_MAX_ROUND = 1 << 48
# No honest mesh gets here (136 years of one-second rounds), except by counting up to it.
_PLAUSIBLE_ROUND = 1 << 32
_PLAUSIBLE_LEAD = 1 << 16


class Kind(IntEnum):
    PART = 0  # more of this message follows
    ASK = 1  # answer with what I lack
    ASK_LIFETIMES = 2  # the same, and with your TTLs
    REPLY = 3
    TELL = 4  # needs no answer
    WELCOME = 5  # answers a greeting that was not fresh
    BYE = 6
    ERRAND = 7  # of a survey, a verdict or the journal; only for those that say they take them


class Frame(NamedTuple):
    kind: int
    echo: bytes  # the latest nonce heard from the receiver; empty if none
    acks: bytes  # bit i: the frame i nonces before the echo came, with values
    held: int  # how long ago the echo was heard, in sixteenths of a tick
    round: int
    phase: int
    digest: bytes
    calm: int
    settled_for: int  # ticks, counting from 1; 0 while not settled
    greeting: Agreed | None = None
    values: bytes = b""
    lifetimes: tuple[bytes, ...] = ()


_FIELDS = len(Frame._fields)
_KINDS = len(Kind)


def encode(frame: Frame, appended: Any = None, aside: Any = None) -> bytes:
    tail = (appended, aside) if aside is not None else () if appended is None else (appended,)
    packed: bytes = msgpack.packb((*frame, *tail))
    return packed


def decode(plaintext: bytes) -> Frame:
    return decode_with_appended(plaintext)[0]


def decode_with_appended(plaintext: bytes) -> tuple[Frame, Any]:
    """The frame, and the field that follows it, unchecked, or None."""
    return decode_whole(plaintext)[:2]


def decode_whole(plaintext: bytes) -> tuple[Frame, Any, Any]:
    """The frame, its method's field and the link's aside. Those two are unchecked, or None."""
    try:
        fields = msgpack.unpackb(plaintext, use_list=False)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise BadFrame(Drop.MALFORMED, "not msgpack") from None
    require(type(fields) is tuple and len(fields) >= _FIELDS, Drop.MALFORMED, "too few fields")
    frame = Frame._make(fields[:_FIELDS])  # later releases may append fields
    kind, echo, acks, held, round_number, phase, digest, calm, settled_for = frame[:9]
    greeting, values, ttls = frame[9:]
    if not (
        type(kind) is type(held) is type(round_number) is type(phase) is int
        and type(calm) is type(settled_for) is int
        and type(echo) is type(acks) is type(digest) is type(values) is bytes
        and type(ttls) is tuple
        and all(type(piece) is bytes for piece in ttls)
        and 0 <= kind < _KINDS
        and len(echo) in (0, NONCE_BYTES)
        and len(acks) <= ACK_BYTES
        and len(digest) == DIGEST_BYTES
        and 0 <= held < _MAX_COUNTER
        and 0 <= calm < _MAX_COUNTER
        and 0 <= settled_for < _MAX_COUNTER
        and (_is_greeting(greeting) if greeting is not None else kind != Kind.WELCOME)
    ):
        raise BadFrame(Drop.MALFORMED, "header")
    require(0 <= round_number < _MAX_ROUND and 0 <= phase < PHASE_STEPS, Drop.BAD_ROUND)
    appended, aside = (*fields[_FIELDS : _FIELDS + 2], None, None)[:2]
    return frame, appended, aside


def check_round(theirs: int, ours: int) -> None:
    require(theirs <= max(_PLAUSIBLE_ROUND, ours + _PLAUSIBLE_LEAD), Drop.BAD_ROUND)


def phase_steps(phase: float) -> int:
    return min(int(phase * PHASE_STEPS), PHASE_STEPS - 1)


def _is_greeting(greeting: object) -> bool:
    return type(greeting) is dict and all(
        type(key) is str and type(value) in (str, int, float) for key, value in greeting.items()
    )


def payloads(values: list[bytes], lifetimes: list[bytes]) -> list[tuple[bytes, tuple[bytes, ...]]]:
    """Spread pieces over as few frames as hold them, values first. Never empty."""
    packed: list[tuple[bytes, tuple[bytes, ...]]] = [(piece, ()) for piece in values or [b""]]
    used = len(packed[-1][0])
    for piece in lifetimes:
        size = len(piece) + 3  # msgpack's length prefix
        if used + size > PAYLOAD_BYTES:
            packed.append((b"", ()))
            used = 0
        packed[-1] = (packed[-1][0], (*packed[-1][1], piece))
        used += size
    return packed
