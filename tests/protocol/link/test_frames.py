import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.errors import BadFrame, Drop
from protocol.gossip.estimators import lifetimes
from protocol.gossip.snapshot import MAX_STEPS, Notes, parse_notes
from protocol.link import frames
from protocol.link.frames import PAYLOAD_BYTES, Frame, Kind
from protocol.link.sealing import MAX_DATAGRAM, KeyRing
from protocol.settings import MAX_SAMPLES, MAX_TTL, Settings

KEY = bytes(range(32))
COUNTER = st.integers(0, 2**32 - 1)
GREETING = Settings(expected_nodes=1).agreed()
FRAMES = st.builds(
    Frame,
    kind=st.sampled_from(Kind),
    echo=st.just(b"") | st.binary(min_size=12, max_size=12),
    acks=st.binary(max_size=16),
    held=COUNTER,
    round=COUNTER,
    phase=st.integers(0, 65535),
    digest=st.binary(min_size=8, max_size=8),
    calm=COUNTER,
    settled_for=COUNTER,
    greeting=st.just(GREETING),
    values=st.binary(max_size=200),
    lifetimes=st.lists(st.binary(max_size=50), max_size=3).map(tuple),
)
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=4,
)


@given(FRAMES, st.integers(0, 2**96 - 1))
def test_a_frame_survives_encoding_and_sealing(frame, nonce):
    ring = KeyRing([KEY], "mesh")
    opened_nonce, plaintext = ring.open(ring.seal(nonce, frames.encode(frame)))
    assert (opened_nonce, frames.decode(plaintext)) == (nonce, frame)


@given(FRAMES, st.data())
def test_any_flipped_bit_or_truncation_is_refused(frame, data):
    ring = KeyRing([KEY], "mesh")
    sealed = bytearray(ring.seal(1, frames.encode(frame)))
    position = data.draw(st.integers(0, len(sealed) - 1))
    with pytest.raises(BadFrame):
        ring.open(bytes(sealed[:position]))
    sealed[position] ^= 1 << data.draw(st.integers(0, 7))
    with pytest.raises(BadFrame):
        ring.open(bytes(sealed))


@given(FRAMES, st.integers(0, len(Frame._fields) - 1), ANYTHING)
def test_a_field_decodes_to_its_own_type_or_the_frame_is_refused(frame, index, value):
    fields = list(frame)
    fields[index] = value
    with contextlib.suppress(BadFrame):
        decoded = frames.decode(msgpack.packb(fields))[index]
        assert decoded is None or isinstance(frame[index], type(decoded))
        assert (decoded is None) <= (Frame._fields[index] == "greeting")


@given(FRAMES)
def test_fields_appended_by_a_later_release_are_ignored(frame):
    assert frames.decode(msgpack.packb([*frame, "new"])) == frame


@given(st.lists(st.integers(1, MAX_TTL), min_size=1, max_size=40), st.integers(1, 60))
def test_lifetimes_survive_packing(pattern, repeats):
    ttl = np.int16(pattern * repeats)
    pieces = lifetimes.pack(ttl, MAX_TTL, lambda start, stop: start)
    parsed = [lifetimes.parse(piece, MAX_TTL) for piece in pieces]
    assert (np.concatenate([each.ttl for each in parsed]) == ttl).all()
    assert all(each.checksum == each.start for each in parsed)


def test_the_largest_frame_fits_a_datagram():
    greeting = Settings(1, estimator="census", samples=MAX_SAMPLES, ttl=MAX_TTL, settle=MAX_TTL)
    noise = np.random.default_rng(0).integers(1, 257, 5000).astype(np.int16)
    pieces = lifetimes.pack(noise, 256, lambda start, stop: 0)
    header = (
        Kind.ASK,
        bytes(12),
        bytes(16),
        960,
        2**47,
        65535,
        bytes(8),
        2**31,
        2**31,
        greeting.agreed(),
    )
    for payload in frames.payloads([bytes(PAYLOAD_BYTES), bytes(8)], pieces):
        sealed = KeyRing([KEY], "m").seal(1, frames.encode(Frame(*header, *payload)))
        assert len(sealed) <= MAX_DATAGRAM


def test_notes_fit_in_the_room_of_a_greeting_which_never_travels_with_values():
    largest = Notes(MAX_STEPS, 2**47, *[MAX_STEPS] * 4, 128)
    assert parse_notes(tuple(largest), 2**47) == largest
    assert len(msgpack.packb(largest)) < len(msgpack.packb(GREETING))


@given(ANYTHING.map(msgpack.packb))
def test_anything_appended_is_valid_notes_or_none_or_refused(packed):
    with contextlib.suppress(BadFrame):
        notes = parse_notes(msgpack.unpackb(packed, use_list=False), 5)
        assert notes is None or min(notes) >= 0


@pytest.mark.parametrize("changes", [{"step": 6}, {"age": -1}, {"lag": 2**32}, {"whole": 129}])
def test_impossible_notes_are_refused(changes):
    with pytest.raises(BadFrame):
        parse_notes(tuple(Notes(0, 5, 0, 0, 0, 0, 0)._replace(**changes)), 5)


def test_another_mesh_name_cannot_open_a_frame():
    with pytest.raises(BadFrame) as refusal:
        KeyRing([KEY], "north").open(KeyRing([KEY], "south").seal(1, b"frame"))
    assert refusal.value.reason == Drop.UNAUTHENTIC
