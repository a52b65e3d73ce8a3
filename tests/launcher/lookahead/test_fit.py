"""From line ends as a fleet gives them to the grid's situation, or to a refusal."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_brch import BR_X

from launcher.grid.balance import follow_demand
from launcher.grid.flow import Grid
from launcher.grid.outages import BusBranchModel, DcPowerFlow
from launcher.lookahead.fit import fit
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.situation import Situation
from tests.support.outlooks import ends_in, forecaster_of, situation_of


@pytest.fixture
def wiring():
    return forecaster_of("ieee39").wiring


def without(wiring, *names):
    grid = wiring.grid
    switched = DcPowerFlow(wiring, ~np.isin(grid.line_ids, names))
    dispatch = follow_demand(grid.base.generation, grid.base.demand, switched.islands)
    return Situation(switched, dispatch, switched.flows(dispatch), grid.limits)


def changed(ends, node, line, **values):
    assert (node, line) in {each[:2] for each in ends}
    return [each._replace(**values) if each[:2] == (node, line) else each for each in ends]


def assert_fits(found, situation, within=1e-3):
    assert found.problems == []
    assert found.situation.flows == pytest.approx(situation.flows, abs=within)
    assert found.open_lines == (~situation.switched.closed).nonzero()[0].tolist()


@pytest.mark.parametrize(
    "opened",
    [(), ("4-14",), ("4-14", "26-27", "21-22"), ("16-19",), ("1-2", "3-4", "14-15")],
    ids=["none", "one", "three", "an island", "two halves"],
)
def test_open_lines_are_found_without_breaker_signals(wiring, opened):
    situation = without(wiring, *opened)
    found = fit(wiring, ends_in(situation))
    assert_fits(found, situation)
    assert found.situation.demand_mw == pytest.approx(situation.demand_mw, rel=0.01)
    assert found.notes == []


@pytest.mark.parametrize(("case", "most"), [("ieee24", 0), ("ieee39", 2)])
def test_sound_but_noisy_meters_always_get_a_margin_and_few_open_lines_are_missed(case, most):
    right = wrong = opened = 0
    for seed in range(40):
        situation = situation_of(case, seed)
        found = fit(situation.switched.wiring, ends_in(situation, 0.01, seed))
        assert found.problems == []
        is_closed = situation.switched.closed
        opened += (~is_closed).sum()
        right += (~is_closed[found.open_lines]).sum()
        # Of two lines in series, either may be named: the flows are the same.
        wrong += (abs(situation.flows[found.open_lines]) > 1e-6).sum()
    assert right >= 0.8 * opened > 20
    assert wrong <= most


def test_a_silent_station_is_seen_from_its_far_ends(wiring):
    situation = without(wiring, "4-14")
    assert_fits(fit(wiring, [x for x in ends_in(situation) if x.node != "bus16"]), situation)


def test_a_line_with_no_reading_is_worked_out_and_named(wiring):
    situation = without(wiring)
    found = fit(wiring, [x for x in ends_in(situation) if x.line != "5-6"])
    assert_fits(found, situation, within=15)
    assert found.notes == ["no reading, so taken as closed: 5-6"]


@pytest.mark.parametrize("factor", [-1, 0, 0.6, 1000])
@pytest.mark.parametrize(("wrong", "right"), [("bus5", "bus6"), ("bus6", "bus5")])
def test_in_a_dispute_the_end_that_fits_is_taken(wiring, factor, wrong, right):
    ends = ends_in(situation := without(wiring))
    flow = next(x.flow_mw for x in ends if x[:2] == (wrong, "5-6"))
    found = fit(wiring, changed(ends, wrong, "5-6", flow_mw=flow * factor))
    assert_fits(found, situation)
    assert found.notes == [f"the ends of 5-6 disagree; that of {right} fits the other lines"]


def test_a_lone_meter_that_the_other_lines_contradict_is_overruled(wiring):
    situation = without(wiring)
    ends = [x for x in ends_in(situation) if x.node != "bus5"]
    found = fit(wiring, changed(ends, "bus6", "5-6", flow_mw=100))
    assert_fits(found, situation, within=15)
    assert found.notes[0].startswith("5-6 reads -100.0 MW, but by the model")


def test_limits_come_from_the_file_or_else_the_case_and_no_placeholder_counts(wiring):
    ends = [x._replace(limit_mw=None) for x in ends_in(without(wiring))]
    ends = changed(changed(ends, "bus1", "1-2", limit_mw=9999), "bus2", "1-2", limit_mw=590)
    found = fit(wiring, changed(ends, "bus1", "1-39", limit_mw=123))
    assert found.situation.limits.tolist() == [590, 123, *wiring.grid.limits[2:]]


def test_stations_may_hold_several_buses(wiring):
    situation = without(wiring, "4-14")
    holders = {"bus2": "Mill", "bus3": "Mill", "bus5": "Quay", "bus6": "Quay", "bus26": "Hill"}
    ends = [x._replace(node=holders.get(x.node, x.node)) for x in ends_in(situation)]
    found = fit(wiring, [x for x in ends if x.line not in ("2-3", "5-6")])
    assert_fits(found, situation, within=15)
    assert {f"bus{at + 1}": x for at, x in found.stations.items() if x[0] != "b"} == holders


def with_another_reactance(wiring):
    branch = wiring.grid.case.branch.copy()
    branch[wiring.grid.line_ids.index("16-17"), BR_X] *= 12
    return ends_in(without(BusBranchModel(Grid(replace(wiring.grid.case, branch=branch)))))


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda _, ends: ends[:30], "too many lines have no reading"),
        (lambda _, ends: [], "too many lines have no reading"),
        (lambda _, ends: [x._replace(flow_mw=0) for x in ends], "no power flows"),
        (lambda _, ends: [x._replace(flow_mw=abs(x.flow_mw)) for x in ends], "too many lines dis"),
        (lambda _, ends: [*ends, LineEnd("bus1", "new", 300, 600)], "no such line in service: new"),
        (lambda wiring, _: with_another_reactance(wiring), "at both ends, but by the model"),
        (
            lambda _, ends: [x for x in ends if x.node not in ("bus19", "bus20", "bus33", "bus34")],
            "too much power is not known, on 19-20, 19-33, 20-34",
        ),
    ],
)
def test_flows_that_cannot_be_trusted_get_no_margin_and_a_cause(wiring, spoil, said):
    outlook = forecaster_of("ieee39").of_ends(spoil(wiring, ends_in(without(wiring))))
    assert outlook.margin is None
    assert said in outlook.problems[0]
