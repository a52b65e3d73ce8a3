import struct
from dataclasses import replace

import numpy as np
import pytest

from launcher.sim.network import address_of
from protocol.engine import Engine, State
from protocol.errors import BadFrame, Drop
from protocol.events import Dropped
from protocol.gossip.estimators import lifetimes
from protocol.link import frames
from protocol.link.freshness import ReplayGuard
from protocol.link.sealing import KeyRing
from protocol.metric import Contribution
from tests.support.virtual import loaded, path, record, settle, settled_network

TTL = 70


def fingerprint(engine):
    return (
        engine.estimator.slots.values.tobytes(),
        engine.estimator.slots.ttl.tobytes(),
        (engine.firefly.round, engine.firefly.phase(0), engine.state, engine.result),
        [(each.address, each.heard_at, each.echo) for each in engine.neighbours],
    )


def tap(network, receiver):
    recorded = []
    network.on_send = lambda _, to, data: recorded.append(data) if to == receiver else None
    return recorded


def feed(network, datagrams, sender):
    """Hands datagrams to node 0. Returns whether anything changed, and what it sent."""
    engine = network.hosts[0].engine
    before = fingerprint(engine)
    for data in datagrams:
        engine.receive_datagram(data, sender, network.clock(network.hosts[0]))
    return fingerprint(engine) != before, engine.datagrams_to_send()


@pytest.mark.parametrize("difference", ["key", "name"])
def test_another_key_or_mesh_name_gets_no_reply_and_changes_nothing(difference):
    network = settled_network(path(2))
    settings = replace(network.settings, name="other" if difference == "name" else "gridfly")
    keys = [bytes(32)] if difference == "key" else network.keys
    outsider = Engine(settings, keys, np.random.default_rng(0), 0)
    outsider.set_neighbours([address_of(0)])
    outsider.handle_timer(1)
    sent = [data for data, _ in outsider.datagrams_to_send()]
    assert feed(network, sent, address_of(7)) == (False, [])
    assert network.hosts[0].engine.drops == {Drop.UNAUTHENTIC: len(sent)}


@pytest.mark.parametrize("when", ["at once", "much later", "after a full restart"])
@pytest.mark.parametrize("sender", [address_of(1), address_of(7)])
def test_recorded_frames_change_nothing(when, sender):
    network = loaded(path(2)).network(1, samples=100, round=40)
    recorded = tap(network, 0)
    network.start_all()
    network.run(400)
    network.leave(1)
    network.run(1)
    recorded = list(recorded)
    network.start(1)
    if when == "much later":
        network.run(200)
    elif when == "after a full restart":
        network.start_all()
    settle(network)
    changed, replies = feed(network, recorded, sender)
    assert len(recorded) > 200
    assert not changed
    assert len(replies) <= 1  # a greeting may get a nonce to echo, once a tick


def test_a_frame_held_back_for_long_is_refused():
    network = settled_network(path(2))
    network.links.cut.add((1, 0))
    withheld = tap(network, 0)
    network.change(1, Contribution(5, 5))
    network.run(3)
    withheld = list(withheld)
    network.run(100)
    assert withheld
    assert not feed(network, withheld, address_of(1))[0]


def slot(value=1.0, index=0, ttl=TTL):
    return {"values": struct.pack("<fHH", value, index, ttl)}


def forged(network, changes):
    """Node 1's latest frame, altered by someone who holds the key."""
    sent = tap(network, 0)
    network.run(2)
    ring = KeyRing(network.keys, network.settings.name)
    nonce, plaintext = ring.open(sent[-1])
    frame = frames.decode(plaintext)._replace(**({"round": 1} | changes))
    return ring.seal(nonce + 1000, frames.encode(frame))


def test_a_well_formed_forgery_is_accepted_so_the_refusals_below_mean_something():
    network = settled_network(path(2), ttl=TTL)
    assert feed(network, [forged(network, slot())], address_of(1))[0]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        (slot(value=np.nan), Drop.BAD_VALUE),
        (slot(value=0.0), Drop.BAD_VALUE),
        (slot(value=-np.inf), Drop.BAD_VALUE),
        (slot(ttl=TTL + 1), Drop.BAD_TTL),
        (slot(ttl=65535), Drop.BAD_TTL),
        (slot(ttl=0), Drop.BAD_TTL),
        (slot(index=60_000), Drop.MALFORMED),
        ({"values": b"short"}, Drop.MALFORMED),
        ({"values": bytes(2000)}, Drop.SIZE),
        ({"lifetimes": lifetimes.pack(np.int16([1]), 500, lambda *_: 0)}, Drop.BAD_TTL),
        ({"lifetimes": (b"not deflate",)}, Drop.MALFORMED),
        ({"round": 2**63}, Drop.BAD_ROUND),
        ({"round": 2**40}, Drop.BAD_ROUND),
        ({"round": -1}, Drop.BAD_ROUND),
        ({"phase": 70_000}, Drop.BAD_ROUND),
        ({"calm": 1.5}, Drop.MALFORMED),
    ],
)
def test_authentic_frames_are_still_validated(changes, reason):
    network = settled_network(path(2), ttl=TTL)
    assert feed(network, [forged(network, changes)], address_of(1)) == (False, [])
    assert network.hosts[0].engine.drops[reason] == 1


def test_a_mismatch_is_named_at_both_ends_and_nothing_is_mixed():
    network = settled_network(path(2))
    result = network.hosts[0].engine.result
    drops = record(network, Dropped)
    network.settings = replace(network.settings, log_base=2.0)
    network.join(Contribution(500, 3), knows=[0])
    network.run(50)
    assert {(node, e.detail) for node, _, e in drops if e.reason == Drop.MISMATCH} == {
        (0, "log_base is 10.0 here and 2.0 there"),
        (2, "log_base is 2.0 here and 10.0 there"),
    }
    assert network.hosts[0].engine.result is result
    assert network.hosts[2].engine.state == State.ISOLATED


def test_keys_rotate_node_by_node_without_a_drop():
    network = settled_network(path(4))
    old, new = network.keys[0], bytes(range(32))
    for ring in ([old, new], [new, old], [new]):
        for engine in network.engines():
            engine.set_keys(ring)
            network.run(30)
            assert all(each.state == State.SETTLED for each in network.engines())
    assert not any(each.drops[Drop.UNAUTHENTIC] for each in network.engines())


def test_a_frame_that_has_dropped_out_of_the_list_of_those_seen_is_still_a_replay():
    guard = ReplayGuard(1, 1)
    for nonce in range(1, 1000):
        guard.accept_once(nonce, 0)
    for nonce in (1, 500, 999):
        with pytest.raises(BadFrame):
            guard.accept_once(nonce, 0)
