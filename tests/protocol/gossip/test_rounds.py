import random
from collections import Counter

import pytest

from launcher.sim.meshes import from_case, ring
from protocol.events import RoundStarted, Settled
from protocol.link.firefly import Firefly
from tests.support.virtual import path, record, settle, settled_network

PERIOD = 900


def positions(network):
    return [
        (host.engine.firefly.step + host.engine.firefly.phase(network.clock(host))) * PERIOD
        for host in network.hosts
    ]


def spread(network):
    return max(positions(network)) - min(positions(network))


def scattered_ieee_118(seed):
    dice = random.Random(seed)
    network = from_case("ieee118").network(seed, samples=8, ttl=10_000, round=PERIOD)
    network.links.loss = 0.3
    for host in network.hosts:
        host.clock_rate = 1 + dice.uniform(-100e-6, 100e-6)
        network.start(host.index, phase=dice.random())
    return network


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_ieee_118_aligns_within_40_ticks_despite_drift_and_loss(seed):
    network = scattered_ieee_118(seed)
    assert spread(network) > PERIOD / 2
    network.run(40)
    assert spread(network) <= 0.01 * PERIOD


@pytest.mark.slow
def test_a_restart_brings_one_early_round_and_leaves_the_schedule_alone():
    network = settled_network(ring(12), round=PERIOD)
    network.run(PERIOD + 100 - network.now)
    refreshes = record(network, RoundStarted)
    lead = max(positions(network))
    network.start(5, phase=0.7)
    network.run(40)
    assert spread(network) <= 0.01 * PERIOD
    assert max(positions(network)) == pytest.approx(lead + 40, abs=0.1)

    network.run(PERIOD)
    counts = Counter((node, event.round) for node, _, event in refreshes if event.round > 1)
    assert counts == {(node, number): 1 for node in range(12) for number in (2, 3)}
    assert {engine.firefly.step for engine in network.engines()} == {2}
    assert spread(network) <= 0.01 * PERIOD


def test_two_steps_in_one_round_bring_a_new_round_with_the_later_one():
    early, due = Firefly(100, now=0), Firefly(100, now=0)
    early.fire(99)
    due.fire(100)
    assert ((early.round, early.step), (due.round, due.step)) == ((1, 0), (1, 1))
    assert early.hear(1, 0.01, 101, step=1)
    assert due.hear(1, 0.99, 101, step=0)
    assert (early.round, early.step) == (due.round, due.step) == (2, 1)


def test_a_pulse_fires_a_node_once_and_never_moves_it_back():
    firefly = Firefly(100, now=0)
    assert [firefly.hear(1, 0.0, 50), firefly.hear(1, 0.2, 51), firefly.hear(0, 0.9, 52)] == [
        True, False, False,
    ]  # fmt: skip
    assert (firefly.round, firefly.phase(52)) == (1, pytest.approx(0.21))


def test_nothing_settles_while_a_far_node_is_still_reading():
    network = settled_network(path(6), round=300)
    network.hosts[5].reading_delay = 100
    results = record(network, Settled)
    network.run(395 - network.now)
    assert not results
    settle(network)
    assert {event.round for _, _, event in results} == {1}


def test_nor_when_faults_have_put_it_beyond_the_reach_of_calm():
    network = settled_network(path(12), round=300, settle=24)
    network.hosts[11].reading_delay = 100
    results = record(network, Settled)
    network.run(395 - network.now)
    assert not results
    settle(network)
