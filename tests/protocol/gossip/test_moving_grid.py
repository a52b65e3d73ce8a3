"""What nodes publish while things change, not only after they stop."""

from dataclasses import replace

import pytest

from launcher.bench.simulated import MOVEMENTS, watch_movement
from launcher.sim import meshes
from launcher.sim.audit import Audit
from launcher.sim.faults import Fault
from launcher.sim.network import address_of
from launcher.sim.trials import run_trial
from node.outputs.warnings import mesh_warnings
from protocol.events import Settled
from protocol.gossip.gossip import Gossip
from protocol.gossip.rounds import Rounds, RoundSchedule
from protocol.gossip.snapshot import Snapshot
from protocol.gossip.timing import late_after
from protocol.health import is_healthy, is_partial
from protocol.link import frames
from protocol.link.sealing import KeyRing
from protocol.metric import Contribution
from tests.support.virtual import loaded, path, record, settle, settled_network

pytestmark = pytest.mark.slow

ESTIMATORS = pytest.mark.parametrize("estimator", ["sums", "census"])
# Those of IEEE 118, so that its bounds apply to the small grids here.
TIMING = {"settle": 48, "ttl": 200}
SLOW = {"speed_budget": 0}  # for the rules that brisk gossip falls back on


def audited(network):
    audit = Audit(network)
    network.start_all()
    audit.note_faults()
    return audit


def strike(network, kind, *nodes):
    Fault(network.now, kind, nodes).apply(network, None)


def flaws(audit):
    return audit.false_settles + audit.staleness.outdated


def rounds(network):
    return {engine.firefly.round for engine in network.engines()}


def in_round_1(graph, **settings):
    """Settled, and past round 0 with its own rules."""
    network = loaded(graph).network(1, **({"samples": 100, "round": 300} | TIMING | settings))
    audit = audited(network)
    network.run(network.settings.round + 1)
    settle(network)
    return network, audit


def check_bounds(case, looping, estimator, name, loss, **settings):
    network = meshes.from_case(case).metered_network(1, estimator=estimator, **settings)
    network.links.loss = loss
    audit, movement = audited(network), MOVEMENTS[name]
    if movement.kind == "crash_loop":
        movement = replace(movement, nodes=(looping,))
    found = watch_movement(network, movement, 400)
    assert found["longest"] <= (180 if loss else 150)
    assert found["oldest reading"] <= (280 if loss else 240)
    assert movement.nodes or found["healthy %"] == 100
    assert not flaws(audit)


@ESTIMATORS
@pytest.mark.parametrize("name", list(MOVEMENTS)[1:])
def test_results_keep_coming(estimator, name):
    # Each movement and each estimator meets both a sound network and a lossy one.
    loss = 0.3 * ((list(MOVEMENTS).index(name) + (estimator == "sums")) % 2)
    # Ten trips would black IEEE 14 out. Its bus 7 is all that joins bus 8 to the rest.
    check_bounds(
        "ieee30" if "trips" in name else "ieee14", 6, estimator, name, loss, samples=100, **TIMING
    )


@pytest.mark.parametrize(
    ("case", "estimator", "name", "loss"),
    [
        ("ieee57", "census", "loads wander by 2%", 0),
        ("ieee30", "sums", "a restart every 60 ticks", 0.3),
    ],
)
def test_results_keep_coming_with_a_node_configs_defaults(case, estimator, name, loss):
    check_bounds(case, 5, estimator, name, loss, settle=60)


def test_a_slow_source_on_a_mesh_that_faults_have_widened(monkeypatch):
    monkeypatch.setattr("launcher.sim.trials._SPEED_BUDGETS", [0])
    assert run_trial(90046, "census", "ieee118").passed


def test_the_audit_does_not_blame_a_result_for_an_offer_that_is_not_in_it(monkeypatch):
    monkeypatch.setattr("launcher.sim.trials._SPEED_BUDGETS", [0])
    # Every node restarts, so round 2 comes twice, and an old offer's samples would all lose.
    assert run_trial(146, "sums").passed


def test_a_mesh_that_takes_every_change_at_once_fails_those_bounds(monkeypatch):
    monkeypatch.setattr(Gossip, "_may_retract_for", lambda *_: True)
    monkeypatch.setattr(Snapshot, "want", lambda *_: None)
    network = meshes.from_case("ieee14").metered_network(1, estimator="census", **TIMING, **SLOW)
    network.start_all()
    assert watch_movement(network, Fault(0, "wander", level=0.1), 300)["longest"] > 150


@pytest.mark.parametrize("honest", [True, False])
def test_healthy_goes_false_at_the_bound_and_the_audit_would_see_otherwise(monkeypatch, honest):
    network = loaded(meshes.ring(6)).metered_network(1, samples=100, **TIMING, **SLOW)
    audit = audited(network)
    network.run(10)
    network.change(0, Contribution(500, 2))  # too late for the pending result
    monkeypatch.setattr(RoundSchedule, "may_fire", lambda *_: False)
    if not honest:
        monkeypatch.setattr(Gossip, "late", False)
    network.run(late_after(network.settings) - 30)
    assert all(map(is_healthy, network.engines()))
    network.run(35)
    assert [is_healthy(each) for each in network.engines()] == [not honest] * 6
    assert ("late" in " ".join(mesh_warnings(network.engines()[3]))) == honest
    assert bool(audit.staleness.outdated) != honest


@ESTIMATORS
def test_a_grid_at_rest_stays_healthy_on_one_result(estimator):
    network = settled_network(meshes.ring(6), estimator=estimator, **TIMING)
    network.links.loss = 0.3
    assert network.run_until(lambda: not all(map(is_healthy, network.engines())), 600) is None
    assert rounds(network) == {0}


def test_reading_age_covers_a_reading_that_was_old_when_it_was_offered():
    network = loaded(path(4)).network(1, samples=16)
    network.hosts[3].reading_delay = 1e6
    network.start_all()
    network.run(1)
    network.hosts[3].engine.offer(Contribution(5, 1), taken_at=-500)
    settle(network)
    assert all(-510 < each.result.readings_from <= -500 for each in network.engines())


@ESTIMATORS
@pytest.mark.parametrize("event", ["change", "leave"])
def test_a_lone_change_or_a_clean_stop_is_a_retraction(estimator, event):
    network, audit = in_round_1(meshes.ring(8), estimator=estimator, ttl=10_000, **SLOW)
    before = network.engines()[0].result.estimate
    network.change(3, Contribution(500, 2)) if event == "change" else strike(network, "leave", 3)
    assert settle(network) < 75
    assert network.engines()[0].result.estimate != before
    assert (rounds(network), flaws(audit)) == ({1}, [])


def test_changes_at_neighbours_bring_a_round_in_which_all_read():
    network, _ = in_round_1(meshes.ring(8), **SLOW)
    network.run(20)
    for node in (3, 4):
        network.change(node, Contribution(500, 2))
    assert settle(network) < 70
    assert rounds(network) == {2}


def test_a_clean_stop_does_not_spoil_a_pending_result():
    network, audit = in_round_1(meshes.ring(8), estimator="census", **SLOW)
    network.run(640 - network.now)
    results = record(network, Settled)
    strike(network, "leave", 3)
    network.run(25)
    assert [event.estimate.nodes for _, _, event in results] == [8] * 7
    settle(network)
    assert ({each.result.estimate.nodes for each in network.engines()}, flaws(audit)) == ({7}, [])


def test_a_clean_stop_that_cuts_nodes_off_does_not_wait_for_the_ttl():
    network, _ = in_round_1(path(6), estimator="census", ttl=10_000)
    network.leave(2)
    settle(network, limit=200)
    assert [each.result.estimate.nodes for each in network.engines()] == [2, 2, 3, 3, 3]


@ESTIMATORS
@pytest.mark.parametrize("at", [1, 10, 40, 100, 302, 330, 400])
def test_a_crash_shows_within_130_ticks_whenever_it_comes(estimator, at):
    network = loaded(meshes.ring(8)).network(
        1, estimator=estimator, samples=100, round=300, settle=48, ttl=10_000
    )
    audit = audited(network)
    network.run(at)
    strike(network, "crash", 3)
    settle(network, limit=130)
    assert not flaws(audit)


@pytest.mark.parametrize("guarded", [True, False])
def test_a_node_that_restarts_in_mid_round_is_never_counted_twice(monkeypatch, guarded):
    network, audit = in_round_1(meshes.ring(6), estimator="census", **SLOW)
    if not guarded:
        monkeypatch.setattr(Rounds, "_ran_before", lambda *_: True)
    network.run(630 - network.now)
    results = record(network, Settled)
    strike(network, "restart", 2)
    settle(network)
    assert {event.estimate.nodes for _, _, event in results} == ({6} if guarded else {6, 7})
    assert bool(audit.false_settles) != guarded


def test_a_restarted_node_publishes_nothing_until_its_own_lines_are_in():
    network, _ = in_round_1(meshes.ring(6))
    results = record(network, Settled)
    network.start(2)
    settle(network)
    assert [event.round for node, _, event in results if node == 2] == [2]


def test_the_audit_sees_a_running_node_that_stays_left_out(monkeypatch):
    network, audit = in_round_1(meshes.ring(8), samples=16, round=400, **SLOW)
    strike(network, "crash", 2)
    settle(network)
    monkeypatch.setattr(Snapshot, "want", lambda *_: None)
    strike(network, "restart", 2)
    network.run(230)
    assert "without node 2" in audit.staleness.outdated[0]


def test_sums_that_leave_a_running_node_out_are_partial():
    network, _ = in_round_1(meshes.ring(8), samples=16)
    network.run(597 - network.now)
    network.start(2)
    network.run_until(lambda: network.engines()[6].result.round == 2, 100)
    assert is_partial(network.engines()[6])
    settle(network)
    assert all(map(is_healthy, network.engines()))


@pytest.mark.parametrize("guarded", [True, False])
def test_the_sums_never_hold_half_of_a_dead_nodes_samples(monkeypatch, guarded):
    network, audit = in_round_1(path(4), samples=1000, **SLOW)
    if not guarded:
        monkeypatch.setattr(network.engines()[2].estimator, "divisible", False)
    network.run(599 - network.now)
    ring, pieces = KeyRing(network.keys, network.settings.name), []

    def die_in_mid_message(sender, _, data):
        if sender == 3 and frames.decode(ring.open(data)[1]).values:
            pieces.append(data)
            if len(pieces) == 5:
                network.links.cut.add((3, 2))
                network.at(network.now, lambda: strike(network, "crash", 3))

    network.on_send = die_in_mid_message
    network.run(5)
    settle(network)
    assert bool(audit.false_settles) != guarded


@pytest.mark.parametrize("guarded", [True, False])
def test_two_parts_that_began_one_round_apart_do_not_count_a_node_twice(monkeypatch, guarded):
    if not guarded:
        monkeypatch.setattr(Snapshot, "merge_start", lambda *_: None)
    network, _ = in_round_1(meshes.complete(5), estimator="census", round=300, **SLOW)
    results = record(network, Settled)
    # Node 0 adds to round 2 beside 1 and 2, restarts, and adds to a round 2 beside 3 and 4.
    network.partition({3, 4})
    for node in (3, 4):
        network.pause(node)
    network.run(25)
    assert rounds(network) == {2}
    network.links.cut.clear()
    network.partition({1, 2})
    for node in (1, 2):
        network.pause(node)
    strike(network, "restart", 0)
    for node in (3, 4):
        network.resume(node)
    network.run_until(lambda: rounds(network) == {2}, 100)
    network.run(3)
    strike(network, "heal")
    for node in (1, 2):
        strike(network, "resume", node)
    settle(network)
    assert (max(event.estimate.nodes for _, _, event in results) == 5) == guarded


@ESTIMATORS
@pytest.mark.parametrize("apart", [3, 25, 100])
def test_a_staggered_start_on_a_moving_grid_ends_with_a_whole_result(estimator, apart):
    network = loaded(path(6)).metered_network(1, estimator=estimator, samples=100, **TIMING)
    network.world.wander = 0.05
    audit = Audit(network)
    for node in range(6):
        network.run(apart)
        strike(network, "restart", node)

    def all_are_in():
        return all(is_healthy(each) and each.result.at > 6 * apart for each in network.engines())

    assert network.run_until(all_are_in, 160)
    assert not flaws(audit)


def test_a_first_reading_that_comes_late_is_in_the_first_result():
    network = loaded(path(3)).network(1, samples=100, **TIMING)
    network.hosts[1].contribution = None
    network.start_all()
    network.run(10)
    network.change(1, Contribution(5, 1))
    network.run_until(lambda: all(each.result for each in network.engines()), 100)
    assert all(map(is_healthy, network.engines()))


def test_a_pulse_waits_for_the_pending_result_and_early_rounds_do_not_hurry_a_series():
    network = loaded(meshes.ring(6)).metered_network(1, samples=100, round=200, **TIMING)
    network.start_all()
    found = watch_movement(network, Fault(0, "crash_loop", (2,), ticks=30, count=None), 900)
    firefly = network.engines()[0].firefly
    assert found["longest"] < 90
    assert firefly.round > 10
    assert firefly.step + firefly.phase(network.now) == pytest.approx(network.now / 200, abs=0.01)


def test_a_mesh_of_one_keeps_publishing_too():
    network = loaded(path(1)).metered_network(1, samples=16, **TIMING)
    network.start_all()
    assert watch_movement(network, Fault(0, "noise", level=0.2), 300)["longest"] < 100


def test_a_new_link_between_settled_nodes_disturbs_nothing():
    network, _ = in_round_1(path(4), round=1000)
    strike(network, "restart", 1)
    settle(network)
    network.engines()[0].set_neighbours([address_of(1), address_of(3)])
    network.run(30)
    assert all(each.answering for each in network.engines()[0].neighbours)
    assert {(each.firefly.round, each.firefly.step) for each in network.engines()} == {(2, 1)}
