import pytest

from launcher.sim import meshes, truth
from launcher.sim.network import UDP_IPV4_HEADER_BYTES
from protocol.engine import State
from protocol.link import frames
from protocol.link.sealing import KeyRing
from protocol.metric import Contribution
from tests.support.virtual import loaded, path, settle, settled_network


def sent(network):
    return sum(h.sent_bytes + UDP_IPV4_HEADER_BYTES * h.sent_datagrams for h in network.hosts)


def value_bytes(network):
    """A list that collects the size of the values in each later datagram."""
    sizes, ring = [], KeyRing(network.keys, network.settings.name)
    network.on_send = lambda _, __, data: sizes.append(
        len(frames.decode(ring.open(data)[1]).values)
    )
    return sizes


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "budget"), [("sums", 4000), ("census", 385)])
def test_quiet_traffic_on_ieee_118_is_within_budget_and_keeps_values_alive(estimator, budget):
    network = meshes.from_case("ieee118").network(1, estimator=estimator)
    network.start_all()
    settle(network)
    before, results = sent(network), [each.result for each in network.engines()]
    for found in (each.estimate for each in results if estimator == "census"):
        assert (found.exact, found.nodes) == (True, 118)
        assert found.r_cf == pytest.approx(0.743517, abs=1e-5)
        assert found.total_mw == pytest.approx(9592.455, abs=1e-3)
    network.run(network.settings.ttl)
    assert (sent(network) - before) / 118 / network.settings.ttl <= budget
    assert [each.result for each in network.engines()] == results
    assert {each.state for each in network.engines()} == {State.SETTLED}


@pytest.mark.parametrize("estimator", ["sums", "census"])
def test_only_what_differs_is_sent(estimator):
    network = loaded(meshes.ring(30)).network(1, estimator=estimator, samples=300, speed_budget=0)
    sizes = value_bytes(network)
    network.start_all()
    settle(network)
    whole_state = sum(sizes)
    sizes.clear()
    network.run(30)
    assert not any(sizes)
    network.change(4, Contribution(60, 0.5))
    settle(network)
    assert 0 < sum(sizes) < whole_state / 4


def test_a_slow_link_is_not_sent_the_same_values_while_they_are_in_flight():
    def cost(delay):
        network = settled_network(path(2), samples=1000, ttl=500)
        network.links.delay = delay
        network.run(40)
        sizes = value_bytes(network)
        network.change(0, Contribution(1e5, 1))
        network.run_until(lambda: truth.is_right(network), 200)
        return sum(sizes)

    assert cost(4) < 2 * cost(0.01)
