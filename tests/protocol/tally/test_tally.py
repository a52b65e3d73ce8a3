"""The tally on the virtual network, with hops of 5 to 15 ms and a tick of 1 s."""

import contextlib
from dataclasses import replace
from functools import partial

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from launcher.bench.simulated import MOVEMENTS, bytes_sent, watch_movement
from launcher.bench.tally import (
    fault_times,
    loop_crashes,
    running_tally,
    seconds_until,
    snapshot_ages,
)
from launcher.fleet.graph import Graph
from launcher.sim import meshes, truth
from launcher.sim.network import address_of
from launcher.sim.trials import run_trial
from protocol.engine import State
from protocol.errors import BadFrame, Drop
from protocol.events import Settled
from protocol.health import is_healthy, is_partial, missing_nodes
from protocol.link import frames
from protocol.link.sealing import MAX_DATAGRAM, KeyRing
from protocol.metric import Contribution, r_cf
from protocol.tally import messages
from protocol.tally.contacts import Peer
from protocol.tally.messages import INVITING, Message, WaveResult
from protocol.tally.results import ResultStore
from protocol.tally.tally import Tally
from protocol.tally.totals import MAX_COUNT, NamedPlaces, Totals
from protocol.tally.wave import OwnShare, Wave
from tests.protocol.link.test_frames import ANYTHING
from tests.protocol.link.test_security import tap
from tests.support.shared import shared
from tests.support.virtual import loaded, path, record

RULE = pytest.mark.parametrize("kept", [True, False], ids=["kept", "dropped"])


def running(graph, **options):
    return running_tally(loaded(graph), 1, **options)


def counts(results):
    return {event.estimate.nodes for _, _, event in results}


def until(network, condition):
    assert seconds_until(network, condition, looks=500) < 10


def wave_at(network, node):
    return network.hosts[node].engine.method.wave


def starter_of(graph, node):
    """A running tally whose waves start at this node."""
    network, audit = running(graph)
    network.hosts[node].engine.method._start(network.now)
    network.hosts[node].engine.method._start(network.now)
    network.run(3)
    assert audit.latest_starter() == node
    return network, audit


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "oldest"), [(0, 1.5), (0.3, 4)])
def test_ieee_118_is_exact_fresh_and_cheap(loss, oldest):
    mesh = meshes.from_case("ieee118")
    network, audit = running_tally(mesh, 1, loss=loss)
    network.run(2)
    results, before = record(network, Settled), bytes_sent(network)
    assert np.quantile(snapshot_ages(network, audit, 10), 0.95) < oldest
    assert loss or (bytes_sent(network) - before).mean() / 10 <= 800
    (value,) = {event.estimate.r_cf for _, _, event in results}  # to the bit, on any tree
    assert value == pytest.approx(r_cf(mesh.contributions), rel=1e-9)
    assert (counts(results), audit.false_settles) == ({118}, [])


@pytest.mark.slow
def test_1354_nodes_cost_each_little_more():
    network, audit = running_tally(meshes.from_case(str(shared("cases/case1354pegase.m"))), 1)
    before = bytes_sent(network)
    assert max(snapshot_ages(network, audit, 5)) < 4
    assert (bytes_sent(network) - before).mean() / 5 < 800
    assert truth.is_right(network)
    assert not audit.false_settles


@pytest.mark.parametrize("name", list(MOVEMENTS)[1:])
def test_results_keep_coming_on_a_moving_grid(name):
    network, audit = running_tally(meshes.from_case("ieee14"), 1)
    movement = MOVEMENTS[name]
    found = watch_movement(network, replace(movement, nodes=(6,) * (movement.count is None)), 65)
    assert found["longest"] < 4
    assert found["oldest reading"] < 5
    assert not audit.false_settles + audit.outdated


@pytest.mark.parametrize("seed", range(2))
def test_crashes_show_within_5_s_and_partitions_and_heals_within_6(seed):
    for event, seconds in fault_times(meshes.from_case("ieee57"), seed).items():
        assert seconds <= (5 if "crash" in event else 6), event


@pytest.mark.slow
def test_three_crash_loops_leave_no_result_older_than_15_s():
    network, audit = running_tally(meshes.from_case("ieee30"), 1)
    rng = np.random.default_rng(1)
    for node in (5, 9, audit.latest_starter()):
        loop_crashes(network, node, rng)
    assert max(snapshot_ages(network, audit, 60)) < 15
    assert not audit.false_settles


@pytest.mark.parametrize("seed", [*range(8), 33])
def test_a_fault_schedule_passes(seed):
    verdict = run_trial(seed, "tally")
    assert verdict.passed, f"gridfly faults --estimator tally --schedules 1 --seed {seed}"
    assert verdict.results


def test_a_wave_that_takes_many_ticks_is_not_cut_short():
    network, audit = running(path(8))
    network.links.delay = 0.3
    network.run(20)
    before = audit.waves_published, max(wave_at(network, node).id[0] for node in range(8))
    network.run(40)
    started = max(wave_at(network, node).id[0] for node in range(8)) - before[1]
    assert 8 <= started <= audit.waves_published - before[0] + 1 < 20


def test_healthy_goes_false_within_15_ticks_of_the_last_result(monkeypatch):
    network, _ = running(meshes.ring(5))
    monkeypatch.setattr(Tally, "_start", lambda self, now: setattr(self, "_start_at", now + 1))
    network.run(12)
    assert all(is_healthy(each) and each.state == State.SETTLED for each in network.engines())
    network.run(3)
    assert not any(is_healthy(each) or each.state == State.SETTLED for each in network.engines())


def test_a_result_that_has_just_come_is_late_if_its_wave_began_28_ticks_ago():
    network, _ = running(path(8))
    network.links.delay = 1.3  # a wave takes 18 ticks, and its result 9 more to come down
    network.run(60)
    healthy_by_age = {}
    for _ in range(100):
        network.run(1)
        for each in network.engines():
            if network.now - each.result.at < 12 and each.result.estimate.nodes == 8:
                healthy_by_age[network.now - each.result.began] = is_healthy(each)
    assert {healthy for age, healthy in healthy_by_age.items() if age < 28} == {True}
    assert {healthy for age, healthy in healthy_by_age.items() if age > 29} == {False}


def test_a_node_that_has_just_started_tears_its_wave():
    """It has yet to meet the neighbours behind it, whose absence must not pass for a fact."""
    network, _ = starter_of(path(4), 0)
    network.crash(2)
    network.run(5)
    assert not network.hosts[0].engine.result.estimate.torn
    network.links.cut = {(2, 3), (3, 2)}
    results = record(network, Settled)
    network.start(2)
    network.run(8)
    torn = [x.estimate.torn for node, _, x in results if node == 0 and x.estimate.nodes == 3]
    assert (torn[0], torn[-1]) == (True, False)


@pytest.mark.parametrize("max_missing", [0, 1, 2])
def test_max_missing_keeps_a_partial_result_healthy(max_missing):
    network, _ = running(meshes.complete(5))
    engine = network.hosts[0].engine
    engine.settings = replace(engine.settings, max_missing=max_missing)
    for missing, lose in enumerate(
        [partial(network.crash, 4), partial(network.change, 3, None)], 1
    ):
        lose()
        network.run(5)
        assert (missing_nodes(engine), is_partial(engine)) == (missing, True)
        assert is_healthy(engine) == (missing <= max_missing)


def test_a_frame_that_is_overtaken_is_no_loss():
    def gaps(*sequences):
        peer = Peer(None, 1)
        return [each for each in sequences if peer.shows_a_gap(each, restarted=False)]

    assert gaps(126, 0, 127, 1, 2) == []
    assert gaps(126, 0, 1, 2, 5, 3, 6) == [1, 6]


def test_a_clean_stop_shows_at_the_next_wave():
    network, _ = starter_of(meshes.ring(6), 0)
    network.leave(3)
    assert seconds_until(network, partial(truth.is_right, network)) <= 1.2


def test_rounds_are_still_counted():
    network = loaded(path(4)).metered_network(1, estimator="tally", round=10)
    for node in range(4):
        network.start(node, phase=node / 5)
    network.run(25)
    assert {(each.firefly.round, each.result.round) for each in network.engines()} == {(3, 3)}


@RULE
def test_a_node_adds_nothing_to_a_wave_that_began_before_its_start(monkeypatch, kept):
    if not kept:
        monkeypatch.setattr(Tally, "_ran_before", lambda *_: True)
        monkeypatch.setattr(OwnShare, "note", lambda *_: None)  # which would see two twins
    # Node 3 echoes to the starter and restarts. Then the same wave comes round the long way.
    graph = Graph.from_links(4, [(0, 3), (0, 1), (1, 2)])
    network, audit = starter_of(graph, 0)
    results = record(network, Settled)
    network.pause(1)
    until(network, lambda: len(wave_at(network, 0).children) == 1 and not wave_at(network, 0).done)
    network.graph = Graph.from_links(4, [*graph.links(), (2, 3)])
    network.start(3)
    meet(network, 3)
    network.resume(1)
    network.run(3)
    assert (max(counts(results)), bool(audit.false_settles)) == ((4, False) if kept else (5, True))


def meet(network, node):
    """Greets its neighbours now, not at its next tick."""
    engine = network.hosts[node].engine
    engine.method._on_tick(1, network.now)
    network.deliver(node, b"", address_of(node))
    network.run(0.1)


@RULE
def test_only_a_neighbour_that_is_waited_for_becomes_a_child(monkeypatch, kept):
    if not kept:
        parse = messages.parse
        monkeypatch.setattr(
            messages, "parse", lambda *raw: (m := parse(*raw))._replace(flags=m.flags | INVITING)
        )
    # A link from the starter to node 2 comes up in mid-wave, while the wave is held at node 1.
    network, audit = starter_of(path(3), 0)
    network.pause(1)
    until(network, lambda: not wave_at(network, 0).done)
    network.hosts[2].engine.set_neighbours([address_of(0), address_of(1)])
    meet(network, 2)
    network.resume(1)
    network.run(1)
    assert any("was in reach and is lost" in each for each in audit.false_settles) != kept


@RULE
def test_a_child_that_echoes_from_two_addresses_counts_once(kept):
    first, second = (Peer(None, 1) for _ in range(2))
    wave = Wave((1, b""), 0, None, Totals(nodes=1), [first, second])
    wave.add_child(first, 7, Totals(nodes=3))
    wave.add_child(second, 7 if kept else 8, Totals(nodes=3))
    assert (wave.totals.nodes, wave.waiting) == (4 if kept else 7, [])


def crash_in_mid_wave(network):
    """Node 1 takes the wave on round the ring, and dies before it can echo."""
    network.pause(7)
    until(
        network, lambda: wave_at(network, 5).id == wave_at(network, 0).id > wave_at(network, 7).id
    )
    network.crash(1)
    network.resume(7)


@RULE
def test_a_lower_count_waits_for_the_next_wave(monkeypatch, kept):
    network, audit = starter_of(meshes.ring(8), 0)
    if not kept:
        monkeypatch.setattr(ResultStore, "needs_confirming", lambda *_: False)
    crash_in_mid_wave(network)
    results = record(network, Settled)
    network.run(5)
    assert (min(counts(results)) == 7) == kept
    assert all(event.estimate.torn for _, _, event in results if event.estimate.nodes < 7)
    assert not audit.false_settles


def test_the_audit_sees_a_torn_wave_that_is_not_marked(monkeypatch):
    network, audit = starter_of(meshes.ring(8), 0)
    monkeypatch.setattr("protocol.tally.wave.TORN", Totals())
    crash_in_mid_wave(network)
    network.run(5)
    assert "may raise the alarm" in audit.false_settles[0]


def test_waves_that_are_all_torn_still_give_results(monkeypatch):
    network, _ = starter_of(meshes.ring(5), 0)
    monkeypatch.setattr(network.hosts[2].engine.method, "_ran_before", lambda _: False)
    network.run(7)
    assert all(each.result.estimate.torn for each in network.engines())


@RULE
def test_a_fragment_that_rejoins_does_not_hand_its_result_to_the_rest(kept):
    network, _ = running(path(5))
    network.partition({4})
    network.run(6)
    fragment = network.hosts[4].engine.method
    for _ in range(5):  # so that its waves win
        fragment._start(network.now)
    network.run(1.5)
    if not kept:
        network.hosts[3].engine.method._results.joined = Everything()
    results = record(network, Settled)
    network.links.cut.clear()
    network.run(4)
    assert (1 in {event.estimate.nodes for node, _, event in results if node < 4}) != kept


class Everything(list):
    def __contains__(self, item):
        return True


@RULE
def test_a_link_that_works_one_way_is_given_up_for_good(monkeypatch, kept):
    if not kept:
        monkeypatch.setattr(Peer, "is_answered_by", lambda *_: True)
    network, _ = starter_of(path(3), 0)
    network.links.cut.add((1, 2))
    network.run(8)
    results = record(network, Settled)
    network.run(20)
    sound = [event for node, _, event in results if node == 0 and not event.estimate.torn]
    assert ([event.estimate.nodes for event in sound] == [2] * 20) == kept


def test_a_node_that_was_paused_does_not_add_its_old_reading():
    network, _ = running(path(3))
    network.pause(2)
    network.run(30)
    network.hosts[2].reads += 1  # its source has yet to answer
    network.resume(2)
    network.run(5)
    assert network.engines()[0].result.estimate.readings_missing


def test_reading_age_covers_the_oldest_reading():
    network = loaded(path(4)).network(1, estimator="tally")
    network.start_all()
    network.run(1)
    network.hosts[3].engine.offer(Contribution(5, 1), taken_at=-9)
    network.run(5)
    assert all(-9.5 < each.result.readings_from <= -9 for each in network.engines())


def test_recorded_frames_change_nothing():
    network = loaded(path(2)).network(1, estimator="tally")
    network.start_all()
    network.run(5)
    recorded = tap(network, 0)
    network.run(5.5)
    engine, recorded = network.hosts[0].engine, list(recorded)
    network.run(0.05)  # for those still on their way
    before = engine.result, engine.method.wave, engine.method.wave.totals
    for data in recorded:
        engine.receive_datagram(data, address_of(1), engine.method._now)
    assert (engine.result, engine.method.wave, engine.method.wave.totals) == before
    assert engine.drops[Drop.REPLAYED] == len(recorded) > 4


NAMES = NamedPlaces(
    ((10**13, "n" * 64, "l" * 64),) * 3,
    tuple((1, str(i) * 28) for i in range(10)),
    frozenset(range(32)),
)
LARGEST = Totals(True, *[MAX_COUNT] * 3, *[2**192 - 1] * 3, 1e9, NAMES)
MESSAGE = Message(
    (2**48, b"t" * 8), *[MAX_COUNT] * 4, 0, LARGEST, WaveResult((2**48, b"t" * 8), 9, LARGEST)
)


def test_the_largest_message_fits_a_datagram_and_sums_stay_in_range():
    network, _ = running(path(2))
    network.settings = replace(network.settings, min_flow_fraction=0.012345678912345)
    frame = frames.Frame(
        1, bytes(12), b"", 960, 2**47, 65535, b"t" * 8, 0, 0, network.settings.agreed()
    )
    greeting = frame, MESSAGE._replace(outcome=None)
    result = frame._replace(greeting=None), MESSAGE._replace(echo=None, name="n" * 64)
    for frame, message in (greeting, result):
        encoded = frames.encode(frame, messages.pack(message))
        assert len(KeyRing(network.keys, "m").seal(1, encoded)) <= MAX_DATAGRAM
        assert messages.parse(frames.decode_with_appended(encoded)[1], b"t" * 8) == message
    assert LARGEST.plus(LARGEST) == LARGEST


def test_further_totals_and_fields_are_ignored():
    *head, echo, outcome, name = messages.pack(MESSAGE)
    assert messages.parse((*head, (*echo, 1.5, "more"), outcome, name, "new"), b"t" * 8) == MESSAGE


@pytest.mark.slow
@given(st.lists(st.integers(0, 10), min_size=1, max_size=5), ANYTHING)
def test_a_message_with_any_field_replaced_is_valid_or_refused(place, value):
    def replaced(fields, steps):
        if not steps or type(fields) is not tuple:
            return value
        i = steps[0] % len(fields)
        return (*fields[:i], replaced(fields[i], steps[1:]), *fields[i + 1 :])

    packed = msgpack.unpackb(msgpack.packb(replaced(messages.pack(MESSAGE), place)), use_list=False)
    with contextlib.suppress(BadFrame):
        message = messages.parse(packed, b"t" * 8)
        assert messages.parse(messages.pack(message), b"t" * 8) == message
        for totals in filter(None, [message.echo, message.outcome and message.outcome.totals]):
            assert np.isfinite(totals.estimate(1).r_cf or 0)
