import random
from collections import Counter

import pytest

from launcher.sim.meshes import from_case
from protocol.events import RoundStarted, Settled
from protocol.firefly import Firefly
from tests.support.virtual import path, record, settle, settled_network

PERIOD = 900


def positions(network):
    return [
        (host.engine.firefly.round + host.engine.firefly.phase(network.clock(host))) * PERIOD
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


@pytest.mark.parametrize("seed", range(5))
def test_ieee_118_aligns_within_40_ticks_despite_drift_and_loss(seed):
    network = scattered_ieee_118(seed)
    assert spread(network) > PERIOD / 2
    network.run(40)
    assert spread(network) <= 0.01 * PERIOD


def test_each_node_refreshes_once_a_round_and_a_restart_disturbs_nobody():
    network = scattered_ieee_118(9)
    network.run(100)
    refreshes = record(network, RoundStarted)
    lead = max(positions(network))
    network.start(68, phase=0.7)
    network.run(40)
    assert spread(network) <= 0.01 * PERIOD
    assert max(positions(network)) == pytest.approx(lead + 40, abs=0.1)
    assert {node for node, _, _ in refreshes} == {68}

    refreshes.clear()
    network.run(PERIOD)
    counts = Counter((node, event.round) for node, _, event in refreshes)
    assert counts == {(node, 2): 1 for node in range(118)}
    assert spread(network) <= 0.01 * PERIOD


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
