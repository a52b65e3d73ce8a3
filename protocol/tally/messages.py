"""What the tally appends to a frame. Receivers ignore fields after the last that they know."""

from typing import Any, NamedTuple

import msgpack

from protocol.errors import Drop
from protocol.link.fields import MAX_COUNT, check_counts, check_name, fields, require
from protocol.link.frames import DIGEST_BYTES
from protocol.metric import MAX_LOADING
from protocol.result.uncertainty import ANY_SPREAD, NO_DOUBTS
from protocol.tally import alarm_inputs, extras
from protocol.tally.standing_in import StandIns
from protocol.tally.totals import MAX_SUM_BYTES, Totals, parse_pointers

# A number and a random tag. The higher wins.
WaveId = tuple[int, bytes]
NO_WAVE: WaveId = (0, bytes(DIGEST_BYTES))

INVITING = 1  # the sender waits for the receiver, which may become its child
CHILD = 2  # the receiver is the sender's parent
VOUCHING = 4  # the sender shares a line with the receiver, and does not stand in for it
COUNTED = 8  # the sender has added a reading for its station
WANTING = 16  # the sender or a node below it has news that this wave lacks
SUCCEED = 32  # the receiver is nearer the middle of the mesh, and is to start the next wave
SEQUENCE_STEPS = 128
_MAX_NUMBER = 1 << 48
# What the largest header and greeting leave of a datagram.
_TOTALS_BYTES = 900


class WaveResult(NamedTuple):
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
    outcome: WaveResult | None
    name: str | None = None  # the sender's, now and then; empty if it does not disclose it
    height: int | None = None  # with an echo: hops to the farthest node below, if all have told


def pack(message: Message) -> tuple[Any, ...]:
    """All but the wave's tag, which travels as the frame's digest."""
    echo, outcome = message.echo, message.outcome
    return (
        message.wave[0],
        *message[1:6],
        echo and _pack_totals(echo),
        outcome and (*outcome.wave, outcome.age_ms, _pack_totals(outcome.totals)),
        message.name,
        *([] if message.height is None else [message.height]),
    )


def parse(appended: Any, tag: bytes) -> Message:
    number, flags, sequence, held_ms, age_ms, behind, echo, outcome, name = fields(appended, 9)
    check_counts(number, behind, most=_MAX_NUMBER)
    check_counts(flags, sequence, held_ms, age_ms)
    if outcome is not None:
        its_number, its_tag, its_age_ms, totals = fields(outcome, 4)
        check_counts(its_number, most=number)
        check_counts(its_age_ms)
        require(type(its_tag) is bytes)
        outcome = WaveResult((its_number, its_tag), its_age_ms, _parse_totals(totals))
    if echo is not None:
        echo = _parse_totals(echo)
    if name is not None:
        check_name(name)
    height = next((x for x in appended[9:10] if type(x) is int and 0 <= x < MAX_COUNT), None)
    head = (number, tag), flags, sequence, held_ms, age_ms, behind
    return Message(*head, echo, outcome, name, height)


def fitted(totals: Totals) -> Totals:
    """Cut down to fit a datagram. Names go first, and no figure that health rests on ever does."""
    while len(msgpack.packb(_pack_totals(totals))) > _TOTALS_BYTES:
        pointers, stand_ins, doubts = totals.pointers, totals.stand_ins, totals.doubts
        pieces = totals.for_alarm.pieces
        if len(doubts.disputed) > 1:
            doubts = doubts._replace(disputed=doubts.disputed[:-1])
        elif pointers.absent or pointers.witnesses:
            pointers = pointers._replace(absent=pointers.absent[:-1], witnesses=frozenset())
        elif pointers.lines:
            pointers = pointers._replace(lines=pointers.lines[:-1])
        elif pieces.others:
            fewer = pieces.at_most(len(pieces.others) - 1)
            totals = totals._replace(for_alarm=totals.for_alarm._replace(pieces=fewer))
        elif any(doubts.twins):
            doubts = doubts._replace(twins=("",))
        elif doubts.disputed:
            doubts = doubts._replace(disputed=())
        elif (completed := stand_ins.completed()) != stand_ins:
            stand_ins = completed
        elif totals.bus_shares:
            totals = totals._replace(bus_shares=totals.bus_shares[:-1])
        elif stand_ins.shares:  # its station goes missing
            stand_ins = stand_ins._replace(shares=stand_ins.shares[:-1])
        else:  # all that are stood in for do. The rest always fits.
            assert not stand_ins.barred
            stand_ins = StandIns(barred=True)
        totals = totals._replace(pointers=pointers, stand_ins=stand_ins, doubts=doubts)
    return totals


def _pack_totals(totals: Totals) -> tuple[Any, ...]:
    sums = totals.power, totals.weighted, totals.stressed
    doubts, suspected = totals.doubts, b""
    # 0.3 drops the alarm's inputs. This is how it says that a good result proves nothing.
    if totals.for_alarm.unchecked:
        suspected = extras.pack_spread(doubts.suspected)
        doubts = doubts._replace(suspected=ANY_SPREAD)
    return (
        int(totals.torn),
        *totals[1:4],
        *(None if each is None else each.to_bytes((each.bit_length() + 7) // 8) for each in sums),
        float(totals.max_loading),
        *totals.pointers.pack(),
        totals.roster,
        extras.pack(totals.stood_in, totals.stand_ins, doubts),
        extras.pack_bus_shares(totals.bus_shares),
        alarm_inputs.pack(totals.for_alarm, suspected),
    )


def _parse_totals(packed: Any) -> Totals:
    flags, nodes, unread, lag_ms, power, weighted, stressed, loading, *names = fields(packed, 11)
    check_counts(flags, nodes, unread, lag_ms)
    power, weighted = _parse_sum(power), _parse_sum(weighted)
    stressed = None if stressed is None else _parse_sum(stressed)
    require(type(loading) is float)
    is_possible = (stressed or 0) <= power and 0 <= loading <= MAX_LOADING
    require(is_possible and (nodes or not (power or weighted)), Drop.BAD_VALUE)
    counts = bool(flags & 1), nodes, unread, lag_ms
    sums = power, weighted, stressed, loading
    roster, more = packed[11:13] if len(packed) >= 13 else (None, None)
    check_counts(0 if roster is None else roster)
    by_bus = extras.parse_bus_shares(next((x for x in packed[13:14] if type(x) is tuple), ()))
    (stood_in, stand_ins, doubts), inputs = extras.parse(more), alarm_inputs.DROPPED
    if len(packed) > 14 and type(packed[14]) is tuple:
        inputs, suspected = alarm_inputs.parse(packed[14])
        if inputs.unchecked:
            doubts = doubts._replace(suspected=extras.parse_spread(suspected))
    pointers, doubts = parse_pointers(*names), NO_DOUBTS if doubts == NO_DOUBTS else doubts
    return Totals(*counts, *sums, pointers, roster, stood_in, stand_ins, doubts, by_bus, inputs)


def _parse_sum(packed: Any) -> int:
    require(type(packed) is bytes)
    require(len(packed) <= MAX_SUM_BYTES, Drop.BAD_VALUE)
    return int.from_bytes(packed)
