import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from launcher.sim import meshes, truth
from protocol.gossip.estimators import slots
from protocol.gossip.estimators.slots import Slots, merge
from protocol.metric import Contribution
from tests.support.virtual import settled_network

T = 100
SIZE = 6


def vectors(choices):
    values = st.lists(st.sampled_from(choices), min_size=SIZE, max_size=SIZE)
    ttls = st.lists(st.integers(1, T), min_size=SIZE, max_size=SIZE)
    return st.builds(lambda v, t: (np.float32(v), np.int16(t)), values, ttls)


POSITIVE = vectors([0.5, 1, 2, 3, np.inf])
ANY = vectors([-2, -1, 0.5, 1, 2, 3, np.inf])


def same(a, b):
    return (a[0] == b[0]).all() and (a[1] == b[1]).all()


@given(ANY, ANY)
def test_merge_is_commutative_and_keeps_the_minimum(a, b):
    assert same(merge(*a, *b, T), merge(*b, *a, T))
    assert (merge(*a, *b, T)[0] == np.minimum(a[0], b[0])).all()


@given(ANY)
def test_merge_is_idempotent(a):
    assert same(merge(*a, *a, T), a)


@given(POSITIVE, POSITIVE, POSITIVE)
def test_merge_is_associative(a, b, c):
    assert same(merge(*merge(*a, *b, T), *c, T), merge(*a, *merge(*b, *c, T), T))


@given(ANY, ANY)
def test_a_ttl_comes_from_the_winning_value_unless_it_met_its_negative(a, b):
    values, ttl = merge(*a, *b, T)
    for k in range(SIZE):
        holders = [side[1][k] for side in (a, b) if side[0][k] == values[k]]
        assert ttl[k] == (T if a[0][k] == -b[0][k] else max(holders))


@given(ANY, ANY, st.integers(1, SIZE - 1))
def test_slices_merge_alone_and_in_any_order(a, b, cut):
    whole, sliced = Slots(SIZE, T), Slots(SIZE, T)
    for each in (whole, sliced):
        each.absorb(np.arange(SIZE), *a)
    whole.absorb(np.arange(SIZE), *b)
    for part in (np.arange(cut, SIZE), np.arange(cut)):
        sliced.absorb(part, b[0][part], b[1][part])
    assert same((whole.values, whole.ttl), (sliced.values, sliced.ttl))


def hear(node, value, ttl):
    node.absorb(np.array([0]), np.float32([value]), np.int16([ttl]))


def owner_of(value):
    node = Slots(1, T)
    node.replace_own(np.float32([value]))
    return node


def test_an_adopted_negative_value_takes_the_senders_decayed_ttl():
    node = owner_of(5)
    hear(node, -1, 8)
    assert (node.values[0], node.ttl[0]) == (-1, 4)


def test_an_expired_value_gives_way_to_the_nodes_own():
    node = owner_of(5)
    hear(node, 1, 3)
    assert [node.age(1), node.age(1)] == [(False, False), (True, True)]
    assert (node.values[0], node.ttl[0]) == (5, T)


def test_an_owner_retracts_a_retired_value_again():
    node = owner_of(2)
    hear(node, 1, 2)  # hides the 2, so there is nothing to retract at first
    node.replace_own(np.float32([5]))
    node.age(1)
    hear(node, 2, 50)
    assert (node.values[0], node.ttl[0]) == (-2, T)


def test_a_relay_retracts_again_after_the_owner_has_left():
    node = owner_of(5)
    hear(node, -2, 2)
    node.age(1)
    assert node.values[0] == 5
    hear(node, 2, 50)
    assert node.values[0] == -2


def negatives_die_out():
    network = settled_network(meshes.ring(10), ttl=5000, speed_budget=0)
    network.change(3, Contribution(20, 0.3))
    network.run(1)
    assert any((e.estimator.slots.values < 0).any() for e in network.engines())
    return network.run_until(lambda: truth.is_right(network), 60) is not None


def test_negative_values_die_out_long_before_the_ttl():
    assert negatives_die_out()


def test_the_check_above_fails_when_negative_values_do_not_decay(monkeypatch):
    monkeypatch.setattr(slots, "_DECAY_PER_TICK", 1)
    assert not negatives_die_out()


def test_the_sum_estimate_is_unbiased_even_for_small_m():
    rng = np.random.default_rng(1)
    draws = [slots.samples_for(rng.standard_exponential(8), 40.0) for _ in range(20_000)]
    assert np.mean([slots.estimate_sum(each) for each in draws]) == pytest.approx(40, rel=0.01)
