"""The margin against the plain cascade, and the check in AC against PYPOWER."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from pypower.idx_brch import BR_STATUS, PF, QF
from pypower.idx_bus import BUS_I, PD, VM
from pypower.idx_gen import GEN_BUS, PG

from launcher.grid.balance import Dispatch, shed
from launcher.grid.cascade import cascade
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.newton import Newton, Voltages
from launcher.grid.outages import BusBranchModel, DcPowerFlow
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.margin import BLACKOUT, Threats
from launcher.lookahead.situation import Situation
from tests.support.outlooks import forecaster_of, situation_of


def plain_losses(situation, scale):
    grid, closed, now = (
        situation.switched.wiring.grid,
        situation.switched.closed,
        situation.dispatch,
    )
    scaled = Dispatch(now.generation * scale, now.demand * scale)
    return {x: cascade(grid, scaled, x, closed)[0] for x in closed.nonzero()[0].tolist()}


@pytest.mark.slow
@pytest.mark.parametrize(("case", "seeds"), [("ieee24", 5), ("ieee30", 5)])
def test_the_plain_cascade_turns_fatal_just_at_the_margin(case, seeds):
    signs = set()
    for seed in range(seeds):
        situation = situation_of(case, seed, (0.4, 1.1))
        margin, now = Threats(situation).margin(5), plain_losses(situation, 1)
        assert (margin.share < 0) == (max(now.values()) > BLACKOUT)
        edge = max(1 + margin.share, 1e-3)  # a bridge may be fatal at any load
        assert max(plain_losses(situation, edge * 1.00001).values()) > BLACKOUT
        if margin.share > -1:
            assert max(plain_losses(situation, edge / 1.002).values()) <= BLACKOUT
        for outage in margin.worst:
            assert outage.lost_mw == pytest.approx(now[outage.line] * situation.demand_mw, abs=1e-3)
        if margin.worst:
            assert now[margin.worst[0].line] == pytest.approx(max(now.values()))
        signs.add(margin.share < 0)
    assert signs == {True, False}


def test_lines_trip_in_the_order_in_which_they_are_overloaded():
    situation = Situation.of_case(forecaster_of("ieee39").wiring)
    grid, worst = situation.switched.wiring.grid, Threats(situation).margin(1).worst[0]
    closed = grid.all_lines()
    closed[worst.line] = False
    first = (
        (abs(grid.flows(shed(grid.base, grid.islands(closed)), closed)) > grid.limits)
        .nonzero()[0]
        .tolist()
    )
    assert 0 < len(first) < len(worst.trips)
    assert sorted(worst.trips[: len(first)]) == first


def solved(grid, without=None):
    wiring, closed = BusBranchModel(grid), grid.all_lines()
    closed[without] = without is None
    newton, ones = Newton(wiring), np.ones(wiring.size)
    start = Voltages(DcPowerFlow(wiring, closed).angles(grid.base), ones)
    return newton, closed, newton.solve(closed, ones > 0, grid.base, start)


def by_pypower(grid, closed, flows):
    """At the same output of the generators, so that its one slack has nothing left to do."""
    case = grid.case
    output = case.bus[:, PD] + np.bincount(grid.ends.T.ravel(), flows.real.ravel())
    gen, branch = case.gen.copy(), grid.branches.copy()
    sites = np.searchsorted(case.bus[:, BUS_I], gen[:, GEN_BUS])
    gen[:, PG], branch[:, BR_STATUS] = (
        (output / np.bincount(sites, minlength=len(output)).clip(1))[sites],
        closed,
    )
    branch[:, :2] = case.bus[grid.ends, BUS_I]
    data = {"version": "2", "baseMVA": case.base_mva, "bus": case.bus, "gen": gen, "branch": branch}
    found, has_converged = runpf(data, ppoption(VERBOSE=0, OUT_ALL=0))
    assert has_converged
    return found["bus"][:, VM], found["branch"][:, PF] + 1j * found["branch"][:, QF]


@pytest.mark.parametrize("case", ["ieee24", "ieee39", "ieee118"])
@pytest.mark.parametrize("without", [None, 2])
def test_our_ac_flows_are_pypowers(case, without):
    grid = load_grid(case)
    newton, closed, voltages = solved(grid, without)
    flows = newton.model.flows(voltages.phasors, closed)
    sizes, their_flows = by_pypower(grid, closed, flows)
    assert voltages.sizes == pytest.approx(sizes, abs=1e-3)
    assert flows[0] == pytest.approx(their_flows, abs=0.5)


@pytest.mark.peer
@pytest.mark.parametrize("case", ["ieee24", "ieee39", "ieee118"])
def test_the_judges_ac_flows_are_pypowers(case):
    from launcher.calibration.ac import AcGrid

    grid = load_grid(case)
    wiring, closed = BusBranchModel(grid), np.arange(len(grid.limits)) != 2
    state = AcGrid(wiring).steady(DcPowerFlow(wiring, closed), grid.base)
    sizes, their_flows = by_pypower(grid, closed, state.flows)
    assert abs(state.voltages) == pytest.approx(sizes, abs=1e-5)
    assert state.flows[0] == pytest.approx(their_flows, abs=0.01)


def test_the_deepest_dips_are_those_of_whole_power_flows():
    grid = load_grid("ieee30")
    newton, closed, before = solved(grid)
    guessed = newton.dips(closed, np.ones(30, bool), grid.base, before)
    switched, true = DcPowerFlow(BusBranchModel(grid), closed), {}
    for line in (x for x in range(len(closed)) if not switched.splits(x)):
        true[line] = (1 - solved(grid, line)[2].sizes / before.sizes)[grid.ends[line]].max()
    assert guessed[list(true)] == pytest.approx(list(true.values()), rel=0.25, abs=0.002)
    assert max(true.values()) > 0.03


def test_a_collapse_that_dc_cannot_see_lowers_the_margin():
    case = load_grid("ieee9").case
    branch = case.branch.copy()
    branch[:, 5] = 9000  # no line will be overloaded
    forecaster = Forecaster(Grid(replace(case, branch=branch)), blackout=0.9)
    outlook = forecaster.of_situation(Situation.of_case(forecaster.wiring))
    assert outlook.dc_share > 5
    assert 0 < outlook.margin.share < 0.6
    assert outlook.margin.nearest.collapse


@pytest.mark.parametrize("seed", range(8))
def test_the_check_in_ac_never_raises_it_and_a_fatal_margin_names_its_outage(seed):
    situation = situation_of("ieee24", seed)
    outlook = forecaster_of("ieee24").of_situation(situation)
    margin = outlook.margin
    assert margin.share <= outlook.dc_share + 1e-12
    is_fatal = any(each.lost_mw > BLACKOUT * situation.demand_mw for each in margin.worst[:1])
    assert is_fatal == (margin.share < 0)
