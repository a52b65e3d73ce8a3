import pytest

from launcher.sim import meshes, truth
from launcher.sim.audit import Audit
from launcher.sim.trials import run_trial
from node.outputs.warnings import mesh_warnings
from protocol import engine
from protocol.engine import State
from protocol.events import Settled
from protocol.gossip import settle
from protocol.gossip.brisk.briskness import Briskness
from protocol.gossip.snapshot import Snapshot
from protocol.health import is_healthy, is_partial
from protocol.link import neighbours
from protocol.metric import Contribution
from tests.support import virtual
from tests.support.processes import run
from tests.support.virtual import loaded, path, record, settled_network


def states(network):
    return {each.state for each in network.engines()}


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3, 4, 5, 44, 362))]
)
def test_a_fault_schedule_ends_right_with_no_false_settle(seed):
    verdict = run_trial(seed)
    assert verdict.passed, f"gridfly faults --schedules 1 --seed {seed}: {verdict}"
    assert verdict.results


@pytest.mark.slow
def test_the_faults_command_reports_its_counts():
    done = run("faults", "--schedules", 2, "--topology", "star")
    assert done.returncode == 0
    assert done.stdout.splitlines()[-1].split()[:3] == ["all", "2", "2"]


def test_the_audit_catches_a_mesh_that_settles_on_mere_quiet(monkeypatch):
    monkeypatch.setattr(settle.TerminationDetector, "calm", lambda self, *_: self._quiet)
    monkeypatch.setattr(settle, "_VOUCHING_MARGIN", -1000)
    network = loaded(path(12)).network(1, samples=16, settle=3)
    network.links.loss = 0.3
    audit = Audit(network)
    network.start_all()
    network.run(60)
    assert audit.false_settles


@pytest.mark.slow
def test_a_trial_fails_if_a_result_is_outdated(monkeypatch):
    monkeypatch.setattr(Snapshot, "want", lambda *_: None)
    monkeypatch.setattr(Briskness, "urge", lambda *_, **__: False)
    assert not (verdict := run_trial(5, "census", "ring")).passed
    assert "long been out of date" in verdict.outdated[0]


def test_the_ttl_is_the_backstop_when_nobody_asks_for_a_round(monkeypatch):
    monkeypatch.setattr(Snapshot, "want", lambda *_: None)
    network = settled_network(meshes.ring(6), speed_budget=0)
    network.crash(2)
    assert virtual.settle(network) > network.settings.ttl / 2
    assert {each.firefly.round for each in network.engines()} == {0}


def test_a_partition_is_partial_on_both_sides_and_heals():
    network = settled_network(meshes.ring(8), samples=500)
    network.partition({0, 1, 2, 3})
    virtual.settle(network)
    assert all(map(is_partial, network.engines()))
    network.links.cut.clear()
    virtual.settle(network)
    assert not any(map(is_partial, network.engines()))


def test_silence_is_not_agreement():
    network = settled_network(path(3), round=100)
    lone = network.hosts[0].engine
    before = lone.result
    network.partition({0})
    network.run(300)
    assert (lone.state, lone.result, is_partial(lone)) == (State.ISOLATED, before, True)


def test_a_node_without_a_reading_relays_and_makes_the_result_partial():
    network = settled_network(path(3))
    network.change(1, None)
    virtual.settle(network)
    assert all(each.result.estimate.readings_missing for each in network.engines())
    network.change(1, Contribution())
    virtual.settle(network)
    assert not any(map(is_partial, network.engines()))


def test_a_paused_node_does_not_wake_up_settled():
    network = settled_network(path(3))
    network.pause(2)
    network.run(200)
    sleeper = network.hosts[2]
    sleeper.engine.handle_timer(network.clock(sleeper))
    assert sleeper.engine.state != State.SETTLED
    network.resume(2)
    virtual.settle(network)
    assert sleeper.engine.drops["stale"]


@pytest.mark.slow
def test_a_short_ttl_is_named_and_nothing_is_published():
    network = loaded(path(12)).network(1, samples=16, ttl=8, speed_budget=30)
    results = record(network, Settled)
    network.start_all()
    network.run(250)
    assert not results
    for each in network.engines():
        warnings = " ".join(mesh_warnings(each))
        assert "ttl = 8 is too short" in warnings
        assert "nothing has settled" in warnings


def test_a_crash_is_not_mistaken_for_a_short_ttl():
    network = settled_network(meshes.ring(12))
    network.links.loss = 0.3
    for node in (0, 1, 2, 3):
        network.crash(node)
    accused = network.run_until(
        lambda: any(each.expiry_watch.ttl_too_short for each in network.engines()), 400
    )
    assert accused is None
    assert states(network) == {State.SETTLED}


def test_delay_does_not_prolong_a_dead_nodes_values():
    network = settled_network(meshes.ring(5), ttl=200)
    network.links.delay = 3
    network.crash(0)
    assert network.run_until(lambda: truth.is_right(network), 260)


def test_a_newcomer_is_learned_and_forgotten():
    network = settled_network(path(2))
    host = network.hosts[0].engine
    network.join(Contribution(10, 1), knows=[0])
    virtual.settle(network)
    assert [each.configured for each in host.neighbours] == [True, False]
    network.crash(2)
    network.run(neighbours.LEARNED_EXPIRY + 20)
    assert [each.configured for each in host.neighbours] == [True]


def test_the_table_of_learned_neighbours_is_bounded(monkeypatch):
    monkeypatch.setattr(neighbours, "MAX_LEARNED", 3)
    network = settled_network(path(2))
    for _ in range(6):
        network.join(Contribution(), knows=[0])
    network.run(30)
    host = network.hosts[0].engine
    assert len(list(host.neighbours)) == 1 + 3
    assert host.drops["table_full"]


def test_vectors_larger_than_a_burst_converge():
    network = settled_network(path(3), samples=30_000)
    assert states(network) == {State.SETTLED}


def test_a_mesh_of_one_settles_alone():
    assert settled_network(path(1)).hosts[0].engine.state == engine.State.SETTLED


@pytest.mark.slow
def test_a_node_that_restarts_before_its_source_has_answered_is_missed(monkeypatch):
    note, shown = Audit._note_event, []

    def note_and_look(self, host, event):
        note(self, host, event)
        if isinstance(event, Settled) and self._network.hosts[7].engine.method.rounds.onlooker:
            shown.append(is_healthy(host.engine))

    monkeypatch.setattr(Audit, "_note_event", note_and_look)
    assert run_trial(503026, "sums", "star").passed
    assert shown and not any(shown)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed, estimator",
    [
        pytest.param(801040, "sums", id="part of an offer comes through newcomers, which leave"),
        pytest.param(802042, "census", id="slow sources at both ends of a ring that has opened"),
    ],
)
def test_rare_schedules(seed, estimator):
    assert run_trial(seed, estimator, "ring").passed
