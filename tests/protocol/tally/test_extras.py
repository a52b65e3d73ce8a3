"""Stand-ins, doubts and asides on the wire."""

import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.errors import BadFrame
from protocol.link import frames, piggyback
from protocol.link.sealing import MAX_PLAINTEXT
from protocol.result.power import Parting, Transfer
from protocol.result.uncertainty import Dispute, DisputedEnd, GridSums, SumBounds, Uncertainty
from protocol.settings import Settings, Thresholds
from protocol.tally import messages
from protocol.tally.alarm_inputs import AlarmInputs
from protocol.tally.islands import MAX_PIECES, Piece, Pieces
from protocol.tally.standing_in import MAX_FOLDED, MAX_PRESENT, MAX_SHARES, Share, StandIns
from tests.protocol.link.test_frames import ANYTHING
from tests.protocol.tally.test_tally import LARGEST, MESSAGE

KEY = 2**32 - 1
SPREAD = SumBounds((GridSums(1, -2, 3),) * 4, GridSums(-1, -1, -1), GridSums(2, 2, 2))
LEVELS, PIECE = Thresholds(0.1, 0.2, -0.3), Piece(2**64 - 1, KEY, 0.5)
FULL = LARGEST._replace(
    roster=KEY,
    stood_in=KEY,
    stand_ins=StandIns(
        tuple(Share(KEY - i, 1, 2, 5.0, 5.0, -5.0, 1.0, 0.5) for i in range(MAX_SHARES)),
        frozenset(range(KEY - 200, KEY - 200 + MAX_PRESENT)),
        frozenset(range(KEY - 100, KEY - 100 + MAX_FOLDED)),
        GridSums(3, 2, 1),
        0.5,
    ),
    doubts=Uncertainty(
        SPREAD,
        SPREAD._replace(low=GridSums()),
        tuple(
            Dispute(KEY - i, "l" * 64, (DisputedEnd("n" * 64, -1e7, 1e7),) * 2) for i in range(10)
        ),
        True,
        True,
        ("t" * 64,) * 3,
        (KEY, KEY),
    ),
    for_alarm=AlarmInputs(
        Transfer(1.5, 2.5),
        2**1024 - 1,
        LEVELS,
        Pieces(PIECE, (PIECE,) * MAX_PIECES),
        Parting(2.0, 1.0),
    ),
)
SWAP = piggyback.pack_swap([piggyback.SharedReading(KEY, -5.0, 9.0, 0.5, True)])
ASIDE = piggyback.pack((KEY, 7, 9, 3, 3, 2**64 - 1, None, b"", tuple(LEVELS), bytes(4)), SWAP)


def replaced(fields, steps, value):
    if not steps or type(fields) is not tuple or not fields:
        return value
    i = steps[0] % len(fields)
    return (*fields[:i], replaced(fields[i], steps[1:], value), *fields[i + 1 :])


def over_the_wire(packed):
    return msgpack.unpackb(msgpack.packb(packed), use_list=False)


def test_totals_with_everything_come_back_the_same():
    message = MESSAGE._replace(echo=FULL, outcome=None)
    assert messages.parse(over_the_wire(messages.pack(message)), b"t" * 8) == message


def test_they_are_cut_to_fit_a_datagram_and_keep_what_health_rests_on():
    fitted = messages.fitted(FULL)
    greeting = Settings(2, min_flow_fraction=0.012345678912345).agreed()
    frame = frames.Frame(1, bytes(12), b"", 960, 2**47, 65535, b"t" * 8, 0, 0, greeting)
    message = MESSAGE._replace(echo=fitted, outcome=None)
    assert len(frames.encode(frame, messages.pack(message))) <= MAX_PLAINTEXT
    assert fitted.doubts._replace(twins=(), disputed=()) == FULL.doubts._replace(
        twins=(), disputed=()
    )
    assert fitted.stand_ins.barred or fitted.stand_ins.present == FULL.stand_ins.present
    assert fitted.for_alarm[:3] == FULL.for_alarm[:3]


@settings(max_examples=400)
@given(st.lists(st.integers(0, 12), max_size=4), ANYTHING | st.binary(min_size=8, max_size=144))
@pytest.mark.parametrize("field", [12, 14], ids=["extras", "for the alarm"])
def test_extras_with_any_field_replaced_are_valid_or_refused(field, place, value):
    packed = messages.pack(MESSAGE._replace(echo=FULL, outcome=None))
    with contextlib.suppress(BadFrame):
        echo = messages.parse(
            over_the_wire(replaced(packed, [6, field, *place], value)), b"t" * 8
        ).echo
        for totals in (echo.plus(echo), echo.final(2**40)):
            again = messages.pack(MESSAGE._replace(echo=messages.fitted(totals)))
            found = messages.parse(over_the_wire(again), b"t" * 8).echo.estimate(1)
            assert np.isfinite(found.ranges()).all()


@given(st.lists(st.integers(0, 9), max_size=3), ANYTHING | st.binary(min_size=22, max_size=22))
def test_an_aside_with_any_field_replaced_is_valid_or_refused(place, value):
    with contextlib.suppress(BadFrame):
        aside = piggyback.parse(over_the_wire(replaced(ASIDE, place, value)))
        for line in aside.swap if aside else ():
            assert line.age is None or (np.isfinite(line.flow_mw) and line.limit_mw > 0)


def test_an_age_is_rounded_up_and_one_too_long_to_tell_is_no_value():
    ages = [0.01, 3276.0, 1e6, None]
    swap = piggyback.pack_swap(piggyback.SharedReading(1, 1.0, 1.0, age, False) for age in ages)
    assert [each.age for each in piggyback.parse(swap).swap] == [0.1, 3276.0, None, None]
