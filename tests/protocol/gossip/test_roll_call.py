"""The proof of a brisk round publishes nothing false. Each of its rules is broken once."""

import numpy as np
import pytest

from launcher.sim import meshes, truth
from launcher.sim.audit import Audit
from launcher.sim.faults import Fault
from protocol.events import Settled
from protocol.gossip.brisk.roll_call import RollCall
from protocol.gossip.estimators.census import Census
from protocol.health import is_healthy
from protocol.link.ends import LineEnds
from protocol.metric import Contribution
from tests.support.virtual import loaded, path, record, settle, settled_network

GUARDED = pytest.mark.parametrize("guarded", [True, False])


def audited(graph, **settings):
    network = loaded(graph).network(1, **({"estimator": "census", "round": 1e6} | settings))
    audit = Audit(network)
    network.start_all()
    audit.note_faults()
    return network, audit


def test_it_covers_a_mesh_that_is_far_wider_than_settle_allows():
    network, audit = audited(path(30), settle=12, ttl=1000)
    assert settle(network) < 6
    network.run(12)
    network.hosts[29].reading_delay = 8
    results = record(network, Settled)
    network.change(0, Contribution(900, 2))
    assert 8 < settle(network) < 13
    assert {event.estimate.nodes for _, _, event in results} == {30}
    assert not audit.false_settles


@GUARDED
def test_a_part_of_the_mesh_that_the_tree_has_lost_is_noticed(monkeypatch, guarded):
    # As when a child is given up on, though it can be reached another way.
    def deaf_to_children(self, neighbours):
        return all(each.brisk_notes.root == self.root for each in neighbours)

    give_answer = RollCall.give_answer

    def of_those_that_answer(self, digest, owned, neighbours):
        answer = give_answer(self, digest, owned, neighbours)
        self.answer = answer if guarded else answer._replace(balance=0)
        return self.answer

    network, _ = audited(path(6))
    network.run(15)
    monkeypatch.setattr(RollCall, "may_answer", deaf_to_children)
    monkeypatch.setattr(RollCall, "give_answer", of_those_that_answer)
    root = min(network.hosts, key=lambda each: each.engine.method._brisk.roll_call._id)
    network.hosts[0 if root.index > 2 else 5].reading_delay = 5
    results = record(network, Settled)
    network.change(root.index, Contribution(900, 2))
    network.run(8)
    assert ({event.estimate.nodes for _, _, event in results} == {6}) == guarded


@GUARDED
def test_a_node_that_restarts_in_the_first_round_is_not_counted_twice(monkeypatch, guarded):
    if not guarded:
        monkeypatch.setattr(Census, "ownership", lambda _: (0, 0))
    counts = set()
    for node in range(5):
        network = loaded(meshes.complete(6)).network(1, estimator="census")
        results = record(network, Settled)
        network.hosts[5].reading_delay = 6
        network.start_all()
        network.run(3)
        Fault(network.now, "restart", (node,)).apply(network, None)
        settle(network)
        counts |= {event.estimate.nodes for _, _, event in results}
    assert counts == ({6} if guarded else {6, 7})


@GUARDED
def test_a_meter_that_has_just_gone_wrong_is_never_published_as_good(monkeypatch, guarded):
    if not guarded:
        monkeypatch.setattr(LineEnds, "is_in_question", lambda *_: False)
    network = meshes.from_case("ieee14").fleet(1, estimator="census")
    network.start_all()
    assert settle(network) < 5
    network.run(15)
    Fault(network.now, "wrong_sign", (0,)).apply(network, None)

    def shows_a_wrong_value_as_good():
        good = (each.result.estimate.r_cf for each in network.engines() if is_healthy(each))
        return any(each != pytest.approx(truth.whole_r_cf(network)) for each in good)

    assert bool(network.run_until(shows_a_wrong_value_as_good, 16)) != guarded
    assert not (guarded and any(map(is_healthy, network.engines())))


@pytest.mark.parametrize("seed", range(6))
def test_twins_that_start_together_are_not_both_counted_as_good(seed):
    network = meshes.from_case("ieee9").fleet(seed, samples=100)

    def check(host, event):
        if isinstance(event, Settled) and is_healthy(host.engine):
            held = host.engine.estimator.slots.values
            twins = (network.hosts[x].engine.estimator.slots.own for x in (3, 9))
            assert not all((own == held)[own < np.inf].any() for own in twins)

    network.on_event = check
    network.start_all()
    network.clone(3)
    network.run(20)
    assert all(map(is_healthy, network.engines()))


def test_a_first_result_waits_for_daemons_that_are_still_starting():
    network = loaded(path(3)).network(1, estimator="census", settle=48)
    results = record(network, Settled)
    network.start(0)
    network.start(1)
    network.run(30)
    network.start(2)
    assert settle(network) < 5
    network.run(20)
    assert {event.estimate.nodes for _, _, event in results} == {3}


def test_a_node_that_a_trip_finds_still_joining_is_soon_in_the_result():
    network = loaded(path(3)).network(1, estimator="census", settle=48)
    network.start(0)
    network.start(1)
    network.run(30)
    network.start(2)
    network.run(2)
    network.change(0, Contribution(900, 2))
    network.run(2)
    assert not is_healthy(network.engines()[0])
    assert settle(network) < 12
    assert all(map(is_healthy, network.engines()))


def test_the_slow_proof_is_there_when_the_roll_call_fails(monkeypatch):
    network = settled_network(meshes.ring(6))
    monkeypatch.setattr(RollCall, "may_answer", lambda *_: False)
    network.change(0, Contribution(900, 2))
    assert network.settings.settle <= settle(network) < 2 * network.settings.settle
