"""Gossip at the speed of the links: how soon, at what cost, and on which links."""

from dataclasses import replace

import pytest

from launcher.bench.simulated import bytes_sent
from launcher.sim import meshes, truth
from launcher.sim.audit import Audit
from launcher.sim.faults import Fault
from launcher.sim.network import Links, address_of
from protocol.events import NeighbourChanged, Settled
from protocol.gossip.brisk import news
from protocol.gossip.brisk.budget import SAVED_SECONDS, Budget
from protocol.gossip.brisk.notes import BRISK, LOSS, BriskNotes, id_of
from protocol.gossip.brisk.pace import BriskPace
from protocol.gossip.brisk.path import Path
from protocol.gossip.exchange import Exchange
from protocol.health import is_changing, is_healthy
from protocol.link.frames import Kind
from protocol.metric import Contribution
from tests.support.virtual import loaded, record, settle, settled_network

pytestmark = pytest.mark.slow

ESTIMATORS = pytest.mark.parametrize("estimator", ["sums", "census"])


def grid(case="ieee14", links=None, **settings):
    """Settled and audited."""
    mesh = meshes.from_case(case)
    network = mesh.metered_network(1, **({"samples": 100, "round": 1e6} | settings))
    network.world.stations, network.links = mesh.stations, links or Links()
    network.audit = Audit(network)
    network.start_all()
    network.on_fault()
    settle(network)
    network.run(12)  # a node that has just started begins no round
    return network


def strike(network, kind, *nodes, **how):
    Fault(network.now, kind, nodes, **how).apply(network, None)


def seconds_to_publish(network, limit=200):
    began = network.now
    while network.now < began + limit:
        network.run(0.1)
        is_new = all(each.result.at > began for each in network.engines())
        if is_new and truth.is_settled(network) and truth.is_right(network):
            assert not network.audit.false_settles
            return network.now - began
    raise AssertionError(f"nothing was published in {limit} s")


def given_up(network):
    changes = record(network, NeighbourChanged)
    return lambda: [(node, x.address[1]) for node, _, x in changes if not x.answering]


@ESTIMATORS
@pytest.mark.parametrize("case", ["ieee14", pytest.param("ieee118", marks=pytest.mark.slow)])
def test_a_trip_takes_under_5_s_and_a_crash_under_10(estimator, case):
    network = grid(case, estimator=estimator, samples=200)
    strike(network, "trip", line="4-5")
    assert seconds_to_publish(network) < 5
    if estimator == "census":
        shown = {each.result.estimate.r_cf for each in network.engines()}
        assert [*shown] == [pytest.approx(truth.whole_r_cf(network))]
    strike(network, "crash", 1)
    assert seconds_to_publish(network) < 10
    strike(network, "restart", 1)
    assert seconds_to_publish(network) < 16
    assert all(map(is_healthy, network.engines()))
    strike(network, "leave", 1)
    assert seconds_to_publish(network) < 6


def test_a_small_line_is_news_when_it_opens():
    network = grid(estimator="census")
    strike(network, "trip", line="12-13")  # 1.5 MW
    assert seconds_to_publish(network) < 5


@pytest.mark.parametrize("after", [2, 20, 30, 40, 55])
@pytest.mark.parametrize("event", ["trip", "crash"])
def test_news_does_not_wait_for_the_slow_round_of_a_drifting_grid(event, after):
    network = grid(estimator="census", settle=48, ttl=200)
    network.world.wander = 0.05
    network.run_until(lambda: network.engines()[0].firefly.round, 200)
    network.run(after)
    strike(network, event, 1, line="4-5")
    before = network.engines()[0].firefly.round
    assert network.run_until(
        lambda: all(each.result.round > before for each in network.engines()),
        5 if event == "trip" else 10,
    )
    assert not network.audit.false_settles


def test_each_trip_of_a_quick_cascade_is_published_within_seconds():
    network = grid("ieee30", estimator="census")
    results = record(network, Settled)
    strike(network, "cascade", ticks=1, count=8)
    network.run(7)
    assert len([node for node, _, _ in results if node == 0]) >= 2
    network.run(5)
    assert network.engines()[0].result.estimate.r_cf == pytest.approx(truth.whole_r_cf(network))


def test_every_node_says_that_a_change_is_coming_before_it_has_come():
    network = grid(links=Links(delay=0.1))
    assert not any(map(is_changing, network.engines()))
    shown = [each.result for each in network.engines()]
    network.change(3, Contribution(500, 2))
    assert is_changing(network.engines()[3])
    network.run(0.7)
    assert all(map(is_changing, network.engines()))
    assert [each.result for each in network.engines()] == shown
    seconds_to_publish(network)
    assert not any(map(is_changing, network.engines()))


def test_drift_keeps_the_slow_pace():
    def cost(**settings):
        network = grid(estimator="census", **settings)
        network.world.wander, before = 0.05, bytes_sent(network)
        network.run(300)
        return (bytes_sent(network) - before).sum(), network.engines()[0].firefly.round

    (sent, rounds), (slow_sent, slow_rounds) = cost(), cost(speed_budget=0)
    assert slow_rounds > 3
    assert sent < 1.2 * slow_sent
    assert rounds < 1.5 * slow_rounds


@ESTIMATORS
def test_a_mesh_at_rest_sends_less_than_at_the_slow_pace(estimator):
    def cost(**settings):
        network = grid(estimator=estimator, round=300, **settings)
        before = bytes_sent(network)
        network.run(300)
        return (bytes_sent(network) - before).sum()

    assert cost() < cost(speed_budget=0)


SLOW_LINKS = {
    "600 ms": Links(delay=0.3),
    "9,600 bit/s": Links(bandwidth=1200),
    "30% loss": Links(loss=0.3),
}


@ESTIMATORS
@pytest.mark.parametrize("kind", SLOW_LINKS)
def test_speed_follows_the_link(estimator, kind):
    def trip(**settings):
        network = grid(links=replace(SLOW_LINKS[kind]), estimator=estimator, **settings)
        before, lost, queued = bytes_sent(network), given_up(network), [0]
        network.on_send = lambda node, *_: queued.append(
            network.hosts[node].uplink_free_at - network.now
        )
        strike(network, "trip", line="4-5")
        seconds = seconds_to_publish(network)
        network.run(100 - seconds)
        assert not lost()
        return seconds, (bytes_sent(network) - before).sum(), max(queued)

    (seconds, sent, queue), (slow_seconds, slow_sent, _) = trip(), trip(speed_budget=0)
    assert seconds < 0.8 * slow_seconds
    assert sent < 1.25 * slow_sent
    assert queue < 8


@pytest.mark.parametrize("windowed", [True, False])
def test_vectors_that_a_narrow_link_needs_minutes_for_do_not_drown_it(monkeypatch, windowed):
    if not windowed:
        monkeypatch.setattr(Exchange, "is_paced", lambda *_: False)
    network = meshes.from_case("ieee9").network(1, ttl=600)
    network.links.bandwidth, lost = 1200, given_up(network)
    network.start_all()
    network.run(250)
    assert (all(map(is_healthy, network.engines())) and not lost()) == windowed


@pytest.mark.parametrize("witnessed", [True, False])
def test_a_spell_of_long_delay_is_no_crash(monkeypatch, witnessed):
    probe = BriskPace._probe

    def judge_alone(self, neighbour, suspicion, now):
        probe(self, neighbour, suspicion, now)
        if suspicion.is_proven(neighbour.path, Path(), 1, False, now):
            self.give_up_on(neighbour, now)

    if not witnessed:
        monkeypatch.setattr(BriskPace, "_probe", judge_alone)
    network = grid(estimator="census", links=Links(loss=0.3))
    lost, network.links.delay = given_up(network), 3
    network.run(30)
    assert bool(lost()) != witnessed


def test_a_host_that_stalls_for_two_seconds_is_no_crash():
    network = grid(estimator="census")
    lost = given_up(network)
    for node in range(14):
        network.pause(node)
        network.run(2)
        network.resume(node)
        network.run(1.3)
    assert not lost()


@pytest.mark.parametrize("was_slow", [True, False])
def test_a_neighbour_that_has_been_slow_before_is_given_longer(was_slow):
    network = grid(estimator="census")
    lost = given_up(network)
    network.links.delay = 1 if was_slow else 0.01
    network.run(6)
    network.links.delay = 0.01
    network.run(4)
    network.pause(4)
    network.run(9)
    assert bool(lost()) != was_slow


def test_a_neighbour_that_others_still_hear_is_not_given_up_quickly():
    network = settled_network(meshes.complete(4))
    lost = given_up(network)
    network.links.cut |= {(0, 1), (1, 0)}
    network.run(18)
    assert not lost()
    network.run(10)
    assert sorted(lost()) == [(0, 1), (1, 0)]


def flap(network, what, ticks):
    """Returns the bytes a second of the node that sends most."""
    before = bytes_sent(network)
    for second in range(0, ticks, 2):
        if what == "meter":
            network.change(2, Contribution(500 if second % 4 else 5, 1))
        elif second % 20 in (0, 6):
            network.links.cut = set()
            network.partition(set() if second % 20 else {2})
        network.run(2)
    return (bytes_sent(network) - before).max() / ticks


@pytest.mark.parametrize("what", ["meter", "neighbour"])
@pytest.mark.parametrize("guarded", [True, False])
def test_flapping_costs_no_more_than_the_budget(monkeypatch, what, guarded):
    monkeypatch.setattr(news, "_BURST", 1000)
    if not guarded:
        monkeypatch.setattr(Budget, "spend", lambda *_: None)
    budget, ticks, settings = 30, 300, {"samples": 300, "settle": 48, "ttl": 200}
    slow = flap(settled_network(meshes.ring(6), speed_budget=0, **settings), "meter", ticks)
    sent = flap(settled_network(meshes.ring(6), speed_budget=budget, **settings), what, ticks)
    assert (sent <= slow + budget * (1 + SAVED_SECONDS / ticks)) == guarded


@pytest.mark.parametrize("rationed", [True, False])
def test_a_flapping_meter_leaves_the_budget_for_a_trip_elsewhere(monkeypatch, rationed):
    if not rationed:
        monkeypatch.setattr(news, "_BURST", 1000)
    network = loaded(meshes.ring(6)).network(1, samples=300, settle=48, speed_budget=700)
    network.start_all()
    flap(network, "meter", 120)
    waits = []
    for load in (900, 50, 900, 50):
        network.change(5, Contribution(load, 2))
        waits.append(settle(network))
    assert (max(waits) < 5) == rationed


def test_one_node_with_no_budget_keeps_its_pace_and_all_agree():
    network = loaded(meshes.ring(6)).network(1, samples=100, round=1e6)
    network.start_all()
    network.engines()[2].settings = replace(network.settings, speed_budget=0)
    assert settle(network) >= network.settings.settle
    before = network.hosts[2].sent_datagrams
    network.change(0, Contribution(900, 2))
    assert (ticks := settle(network)) > network.settings.settle
    assert network.hosts[2].sent_datagrams - before < 5 * ticks


@pytest.mark.parametrize(
    "forged",
    [
        BriskNotes(BRISK, root=1),
        BriskNotes(BRISK | LOSS, root=1, owned=7, balance=9),
        BriskNotes((1 << 32) - 1, *[(1 << 32) - 1] * 5),
        "a suspect",
    ],
    ids=["a root that nobody is", "a false answer", "all ones", "a suspect"],
)
def test_no_frame_makes_a_mesh_talk_fast_for_long(forged):
    network = settled_network(meshes.complete(4), estimator="census")
    gossip, about = network.engines()[0].method, None
    if forged == "a suspect":
        forged = about = BriskNotes(BRISK, suspect=id_of(network.engines()[2]._link.run))
    gossip.firefly.round += 1
    gossip._exchange.brisk_notes = lambda _: forged
    receiver = network.engines()[0].neighbours.get(address_of(1))
    gossip._exchange.send(receiver, Kind.ASK, network.now, greet=True, about=about)
    network.flush(0)
    network.crash(0)
    network.run(10)
    before = sum(each.sent_datagrams for each in network.hosts)
    network.run(20)
    assert sum(each.sent_datagrams for each in network.hosts) - before < 3 * 20 * 4
    settle(network)


def test_notes_that_are_out_of_range_are_dropped():
    network = settled_network(meshes.ring(3), estimator="census")
    network.engines()[0].method._exchange.brisk_notes = lambda _: BriskNotes(-1)
    network.change(0, Contribution(900, 2))
    network.run(1)
    assert network.engines()[1].drops["malformed"]
