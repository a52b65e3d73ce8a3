import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from launcher.bench.simulated import estimates
from launcher.sim import meshes
from launcher.sim.trials import run_trial
from protocol.errors import BadFrame, Drop
from protocol.events import Settled
from protocol.gossip.estimators import entries
from protocol.gossip.estimators.census import Census
from protocol.gossip.estimators.entries import GONE, Entry
from protocol.metric import Contribution, r_cf
from tests.support.virtual import path, record, settle, settled_network

T = 50


def census(k=3):
    return Census(k, T, np.random.default_rng(0))


def results(network):
    return {engine.result.estimate for engine in network.engines()}


ENTRIES = st.builds(
    lambda tag, p_mw: Entry(tag, 0, (tag * 7 % 11 + 1) / 4, p_mw if tag % 2 else tag, 1.0),
    st.integers(0, 30),
    st.just(0.0),
)


@given(st.lists(ENTRIES, max_size=30), st.randoms())
def test_what_is_held_does_not_depend_on_order_repeats_or_when_it_is_trimmed(heard, dice):
    at_once, piecemeal = census(), census()
    at_once.merge([(each, T) for each in heard], {}, 1)
    for entry in dice.sample(heard * 2, 2 * len(heard)):
        piecemeal.merge([(entry, T)], {}, 1)
        piecemeal.held()
    assert piecemeal.digest() == at_once.digest()
    assert len(at_once.held()) <= 2 * (3 + 1)


@given(st.permutations([Entry(1, 0, 1, 10, 1), Entry(1, 1, 1, 20, 1), Entry(1, 2, 1, 5, 1)]))
def test_the_newest_version_wins_in_any_order(versions):
    node = census()
    for entry in versions:
        node.merge([(entry, T)], {}, 1)
    assert node.held() == [Entry(1, 2, 1, 5, 1)]


def test_an_old_version_of_a_node_that_has_left_is_refused_and_answered():
    node, view = census(), {}
    node.merge([(Entry(1, 1, 1, GONE, 0), T)], {}, 1)
    node.merge([(Entry(1, 0, 1, 10, 1), T)], view, 1)
    assert node.held() == []
    assert [entry.p_mw for entry, _ in node.parse(node.differences(view)[0])] == [GONE]


@pytest.mark.parametrize(
    ("draw", "p_mw", "r_n", "ttl", "reason"),
    [
        (np.nan, 1, 1, T, Drop.BAD_VALUE),
        (0, 1, 1, T, Drop.BAD_VALUE),
        (1, np.inf, 1, T, Drop.BAD_VALUE),
        (1, -5, 1, T, Drop.BAD_VALUE),
        (1, 1, np.nan, T, Drop.BAD_VALUE),
        (1, 1, 1, T + 1, Drop.BAD_TTL),
    ],
)
def test_impossible_entries_are_refused(draw, p_mw, r_n, ttl, reason):
    with pytest.raises(BadFrame) as refusal:
        entries.parse(struct.pack("<QIfddH", 1, 0, draw, p_mw, r_n, ttl), T)
    assert refusal.value.reason == reason


@pytest.mark.parametrize(("k", "exact"), [(8, True), (7, False)])
def test_it_is_exact_up_to_k_nodes_idle_ones_included(k, exact):
    load = [Contribution(10 * i, i / 8) for i in range(8)]
    (found,) = estimates(load, "census", k, draws=1)
    assert found.exact == exact
    assert (found.r_cf, found.r_cf_stderr) == (pytest.approx(r_cf(load)), 0)  # all with P > 0 fit
    assert not exact or (found.nodes, found.is_partial(8), found.is_partial(9)) == (8, False, True)


def test_above_k_it_is_unbiased_with_an_honest_standard_error():
    load = meshes.from_case("ieee300").contributions
    found = list(estimates(load, "census", 100, draws=200))
    errors = np.array([each.r_cf - r_cf(load) for each in found])
    assert abs(errors.mean()) < 0.02 * r_cf(load)
    assert 0.9 <= np.mean(abs(errors) <= [2 * each.r_cf_stderr for each in found]) <= 0.99
    assert np.mean([each.nodes for each in found]) == pytest.approx(300, rel=0.02)
    assert not any(each.is_partial(300) for each in found)


def test_a_restarted_node_is_never_counted_twice():
    network = settled_network(meshes.ring(6), estimator="census")
    published = record(network, Settled)
    for _ in range(3):
        network.start(2)
        network.run(25)
    settle(network)
    assert {event.estimate.nodes for _, _, event in published} == {6}


@pytest.mark.parametrize("k", [100, 4])
def test_changes_and_leaves_do_not_wait_for_the_ttl(k):
    network = settled_network(path(12), estimator="census", samples=k, ttl=10_000)
    for node in range(12):
        network.change(node, Contribution(0.01 * (node + 1) ** 3, 0.5 + node))
        network.run(2)
    settle(network, limit=150)
    before = results(network)
    network.leave(11)
    settle(network, limit=150)
    assert len(results(network)) == 1
    assert results(network) != before


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(104, 110), 358])
def test_a_fault_schedule_ends_right_with_no_false_settle(seed):
    verdict = run_trial(seed, "census")
    assert verdict.passed, f"gridfly faults --estimator census --schedules 1 --seed {seed}"
