"""Gathering every line end, while frames are lost, nodes die and flows move."""

from functools import partial
from itertools import pairwise

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from launcher.bench.surveys import await_survey, start_survey, survey_from
from launcher.sim import truth
from protocol.errors import BadFrame
from protocol.events import Settled, SurveyEnded
from protocol.survey import messages, surveyor
from protocol.survey.surveyor import Survey
from tests.support.fleets import Fleet
from tests.support.virtual import record


def true_ends(fleet, without=()):
    by_name = zip(fleet.mesh.stations.names, truth.true_lines(fleet.network), strict=True)
    return {
        (name, line.id): (line.flow_mw, line.limit_mw)
        for node, (name, lines) in enumerate(by_name)
        for line in lines
        if node not in without
    }


@pytest.mark.parametrize("root", [0, 10, 29])
def test_any_node_gets_every_end(root):
    fleet = Fleet("ieee30")
    survey, took = survey_from(fleet.network, root)
    assert survey.ends == true_ends(fleet)
    assert (survey.nodes, survey.torn, survey.withheld) == (30, False, 0)
    assert took < 0.5


@pytest.mark.parametrize("seed", range(6))
def test_it_survives_loss_repeats_and_a_crash_at_any_moment(seed):
    fleet = Fleet("ieee30", seed=seed)
    network, hub = fleet.network, 3
    network.links.loss, network.links.duplication, network.links.jitter = 0.3, 0.2, 0.05
    start_survey(network, 0)
    network.at(network.now + 0.06 * seed, partial(network.crash, hub))
    survey = await_survey(network, 0)
    assert true_ends(fleet, [hub]).items() <= survey.ends.items() <= true_ends(fleet).items()


def test_what_is_cut_off_is_missing_and_nothing_is_borrowed_for_it():
    fleet = Fleet()
    fleet.network.partition({7})
    survey = survey_from(fleet.network, 0)[0]
    assert survey.ends == true_ends(fleet, [7])
    assert survey.nodes == 13


def test_no_reading_is_older_than_the_survey_says():
    fleet, flows = Fleet(), []
    for step in range(40):
        fleet.world.surge([0], 0.01 * step)
        flows.append((fleet.network.now, true_ends(fleet)["bus1", "1-2"]))
        survey = survey_from(fleet.network, 13)[0]
        replaced_at = [
            later for (_, flow), (later, _) in pairwise(flows) if flow == survey.ends["bus1", "1-2"]
        ]
        assert all(at >= survey.began - survey.lag for at in replaced_at), step
        fleet.run(0.13)


def test_a_node_without_share_flows_relays_and_reveals_nothing():
    fleet = Fleet()
    fleet.engine(6).share_flows(None)
    survey = survey_from(fleet.network, 0)[0]
    assert survey.ends == true_ends(fleet, [6])
    assert (survey.withheld, survey.nodes, "bus7" in survey.unread) == (1, 14, False)


def test_a_failed_reading_is_left_out_and_counted():
    fleet = Fleet()
    fleet.network.change(4, None)
    fleet.run(60)
    survey = survey_from(fleet.network, 0)[0]
    assert survey.ends == true_ends(fleet, [4])
    assert {name: lines for name, lines in survey.unread.items() if lines} == {"bus5": 4}


def test_a_spare_gateway_adds_nothing():
    fleet = Fleet()
    fleet.engine(4).share_flows(None)
    fleet.network.clone(4)
    fleet.engine(14).share_flows(None)
    fleet.run(30)
    assert survey_from(fleet.network, 0)[0].nodes == 14


def test_requests_without_end_start_two_surveys_a_second():
    fleet = Fleet()
    ended = record(fleet.network, SurveyEnded)
    for _ in range(1000):
        start_survey(fleet.network, 0)
        fleet.run(0.01)
    assert 15 <= len(ended) <= 21


@pytest.mark.slow
def test_when_all_survey_at_once_each_is_whole_or_says_it_is_not():
    fleet = Fleet("ieee30")
    for node in range(30):
        start_survey(fleet.network, node)
    for _ in range(300):
        fleet.run(0.01)
        assert all(len(x.surveyor._open) <= surveyor.MAX_OPEN + 1 for x in fleet.network.engines())
    surveys = [await_survey(fleet.network, node) for node in range(30)]
    assert all(each.torn or each.ends == true_ends(fleet) for each in surveys)
    assert fleet.exact()
    fleet.run(surveyor.SURVEY_SECONDS + 2)
    assert not any(x.surveyor.courier.queued_bytes for x in fleet.network.engines())
    assert survey_from(fleet.network, 5)[0].ends == true_ends(fleet)


def test_one_that_outgrows_its_bound_is_cut_and_says_so(monkeypatch):
    monkeypatch.setattr(surveyor, "MAX_SURVEY_BYTES", 1500)
    survey = survey_from(Fleet("ieee30").network, 0)[0]
    assert survey.torn
    assert 0 < len(survey.ends) < 1500 / 20


@pytest.mark.slow
def test_surveys_neither_delay_the_tally_nor_change_it():
    def results(with_surveys):
        fleet = Fleet("ieee30")
        fleet.network.links.jitter = 0
        fleet.run(3)
        found = []
        fleet.network.on_event = lambda host, event: found.append((host.index, event))
        for step in range(20):
            fleet.world.surge([0], 0.02 * step)
            if with_surveys:
                start_survey(fleet.network, step)
            fleet.run(0.53)
        return sorted(
            (node, round(x.at, 4), round(x.estimate.r_cf, 9))
            for node, x in found
            if isinstance(x, Settled)
        )

    alone = results(False)
    assert len(alone) >= 300
    assert results(True) == alone


def test_a_mesh_that_nobody_surveys_sends_no_errand():
    fleet = Fleet()
    fleet.run(30)
    assert not any(x.surveyor.courier._routes for x in fleet.network.engines())


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 9) | st.floats() | st.binary() | st.text(),
    lambda inner: st.lists(inner, max_size=7).map(tuple),
)


@given(ANYTHING | st.tuples(st.just(0), st.just(()), st.just(0), ANYTHING))
def test_an_errand_is_read_or_refused(appended):
    try:
        envelope = messages.parse(appended)
    except BadFrame:
        return
    assert envelope.held_ms >= 0


@pytest.mark.parametrize(
    "row",
    [("l", float("nan"), 1.0), ("l", 1.0, 0.0), ("l", "1", 1.0), (1, 1.0, 1.0), ("\x1b", 1.0, 1.0)],
)
def test_a_record_that_no_node_would_send_is_refused(row):
    survey = Survey(0)
    assert not survey.add(msgpack.packb(("a", 0, 0, [row])))
    assert not survey.ends
    assert survey.add(msgpack.packb(("a", 0, 0, [("l", 1.0, 1.0)])))
