"""The margin against the plain cascade, and the check in AC against PYPOWER."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from pypower.idx_brch import BR_STATUS, PF, QF, RATE_A, RATE_B, RATE_C
from pypower.idx_bus import BUS_I, PD, VM
from pypower.idx_gen import GEN_BUS, PG, PMAX, QMAX

from launcher.grid.balance import shed
from launcher.grid.case import Case
from launcher.grid.contingencies import TripGroup, UsersList
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.newton import Conditions, Newton, Voltages
from launcher.grid.outages import BusBranchModel, DcPowerFlow, LineOutages
from launcher.lookahead.ac_check import AcCheck
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.margin import BLACKOUT, Threats
from launcher.lookahead.situation import Situation
from node.outputs.sentences import outage_in_words
from tests.support.n_minus_1 import rts_ends, rts_forecaster
from tests.support.outlooks import forecaster_of, plain_losses, situation_of, told_of, with_cells
from tests.support.shared import ROOT, shared


@pytest.mark.slow
@pytest.mark.parametrize(("case", "seeds"), [("ieee39", 5), ("ieee30", 5)])
def test_the_plain_cascade_turns_fatal_just_at_the_margin(case, seeds):
    signs = set()
    for seed in range(seeds):
        situation = situation_of(case, seed, (0.2, 0.8) if case == "ieee39" else (0.4, 1.6))
        margin, now = Threats(situation).margin(5), plain_losses(situation, 1)
        assert (margin.share < 0) == (max(now.values()) > BLACKOUT)
        edge = max(1 + margin.share, 1e-3)  # a bridge may be fatal at any load
        assert max(plain_losses(situation, edge * 1.005).values()) > BLACKOUT
        if margin.share > -1:
            assert max(plain_losses(situation, edge / 1.005).values()) <= BLACKOUT
        for outage in margin.worst:
            assert outage.lost_mw == pytest.approx(now[outage.line] * situation.demand_mw, abs=1e-3)
        if margin.worst:
            assert now[margin.worst[0].line] == pytest.approx(max(now.values()))
        signs.add(margin.share < 0)
    assert signs == {True, False}


def three_ways(ratings, emergency=(0, 0, 0)):
    """Bus 1 sends 300 MW to bus 2, over three circuits that are alike but for their ratings."""
    bus = [[n, kind, mw, 0, 0, 0, 1, 1, 0, 220] for n, kind, mw in ((1, 3, 0), (2, 1, 300))]
    gen = [[1, 300, 0, 900, -900, 1, 100, 1, 900, 0]]
    branch = [[1, 2, 0, 0.01, 0, *x, 0, 0, 0, 1] for x in zip(ratings, emergency, strict=True)]
    return Grid(Case("three ways", 100, *(np.array(x, float) for x in (bus, gen, branch))))


def test_the_most_overloaded_line_trips_first():
    told = told_of(three_ways([400, 140, 120]))
    assert [(x["line"], x["trips"]) for x in told["outages"] if x["lost_mw"]] == [
        ("1-2", ["1-2/3", "1-2/2"])
    ]
    assert told["margin"] == pytest.approx(120 / 150 - 1, abs=0.002)


def test_only_above_the_emergency_rating_does_a_cascade_go_on():
    tripping, holding = (told_of(three_ways([140] * 3, [x] * 3)) for x in (0, 165))
    assert tripping["margin"] == pytest.approx(140 / 150 - 1, abs=0.002)
    assert holding["margin"] == pytest.approx(165 / 150 - 1, abs=0.002)
    assert holding["outages"] == []
    loadings = [[x["loading"] for x in told["violations"]] for told in (tripping, holding)]
    assert loadings[0] == loadings[1] == pytest.approx([150 / 140] * 6, abs=0.002)


@pytest.mark.parametrize("seed", range(3))
def test_ratings_that_all_rise_alike_raise_the_margin(seed):
    situation = situation_of("ieee39", seed)
    raised = (replace(situation, limits=x * situation.limits) for x in np.linspace(1, 1.5, 6))
    margins = [Threats(each).margin(1).share for each in raised]
    assert margins == sorted(margins) and margins[0] < margins[-1]


@pytest.mark.parametrize("hour", [38, 39])
def test_its_higher_ratings_do_not_lower_the_margin_of_rts_gmlc(hour):
    case, margins = rts_forecaster().grid.case, []
    for rating in (RATE_A, RATE_B, RATE_C):
        branch = case.branch.copy()
        branch[:, [RATE_A, RATE_B, RATE_C]] = branch[:, [rating]]
        margins.append(Forecaster(Grid(replace(case, branch=branch))).of_ends(rts_ends(hour)))
    lowest, middle, highest = (each.margin.share for each in margins)
    assert lowest < middle <= highest


def test_a_generators_loss_counts_and_is_told_as_such():
    told = told_of(with_cells("ieee9", gen={(0, PMAX): 100, (2, PMAX): 100}))
    [outage] = [each for each in told["outages"] if each["kind"] == "generator"][:1]
    assert (outage["line"], outage["lost_mw"]) == ("generator at bus2", 115)
    assert outage_in_words(outage) == "if the generator at bus2 trips, 115 MW is lost"


@pytest.mark.parametrize("load", [0.8, 1, 1.1, 1.6])
def test_the_margin_shrinks_with_the_reserves_and_does_not_drop_at_once(load):
    """Without the plant at bus 1, the other's 100 MW serve four fifths of 125."""
    wiring = with_cells(str(ROOT / "deploy/examples/coast.m"), branch={(..., RATE_A): 900}).wiring
    case = Situation.of_case(wiring)
    situation = replace(case, dispatch=case.dispatch.times(load), flows=case.flows * load)
    assert Threats(situation).margin(1).share == pytest.approx(125 / (120 * load) - 1, abs=0.003)


def test_a_voltage_that_gives_way_in_a_corner_loses_only_that():
    told = told_of(load_grid("ieee24"))
    [outage] = [each for each in told["outages"] if each["line"] == "6-10"]
    assert (outage["collapse"], outage["lost_mw"]) == (True, 136)  # bus 6's demand
    assert told["margin"] > 0


def test_wind_that_its_last_link_cannot_carry_loses_only_its_own_corner():
    """After C2, C6 trips too, and 600 MW at bus 303 hang on one transformer."""
    forecaster = rts_forecaster()
    told = forecaster.told(forecaster.of_ends(rts_ends(256)))
    [outage] = [each for each in told["outages"] if each["line"] == "C2"]
    assert outage["collapse"] and outage["lost_mw"] < 0.05 * told["demand_mw"]
    assert told["margin"] > 0


@pytest.mark.parametrize(
    ("file", "lowest", "highest"),
    [
        ("cable_reactor.m", -1, 0),
        ("gen_on_pq_bus.m", -0.037, -0.017),
        ("gen_at_q_limit.m", -0.061, -0.041),
        ("unit_behind_transformer.m", 0.5, 9),
        ("two_infeeds.m", 0.5, 9),
        pytest.param("hvdc_trips.xiidm", -0.21, -0.19, marks=pytest.mark.peer),
    ],
)
def test_margins_from_the_field(file, lowest, highest):
    assert lowest < told_of(load_grid(str(shared("field/outages") / file)))["margin"] < highest


def test_what_a_slack_takes_back_is_no_demand():
    grid = load_grid(str(shared("field/outages/slack_takes_back.m")))
    told = told_of(with_cells(grid.case, branch={(..., RATE_A): 50}))
    assert told["demand_mw"] == 100 == max(each["lost_mw"] for each in told["outages"])


def test_only_ones_own_demand_counts_as_lost():
    """Two lines feed bus 6, which takes 136 MW. Bus 2 takes 97."""
    situation = Situation.of_case(load_grid("ieee24").wiring)
    lines = [situation.grid.line_ids.index(each) for each in ("2-6", "6-10")]
    situation = replace(situation, listed=UsersList((TripGroup("both", lines=tuple(lines)),)))
    for buses, lost in (([5], 1), ([1], 0), ([1, 5], 136 / 233)):
        own = situation.within(np.isin(np.arange(24), buses))
        check = AcCheck(Newton(own.grid.wiring), own, 0.2)
        assert Threats(own).losses()[-1] == pytest.approx(lost)
        assert bool(check.fatal(len(own.contingencies) - 1, 1)) == bool(lost)


def test_on_a_large_grid_the_most_severe_outages_stand_for_all(monkeypatch):
    situations = [situation_of("ieee118", seed) for seed in range(2)]
    whole = [Threats(each).margin(1).share for each in situations]
    monkeypatch.setattr("launcher.lookahead.margin._LINES_PLAYED", 0)
    assert [Threats(each).margin(1).share for each in situations] == pytest.approx(whole, abs=0.02)


@pytest.mark.parametrize("scale", [1, 1.5])
def test_the_notable_factors_rank_outages_as_whole_flows_do(scale):
    situation = situation_of("ieee39", 3)
    switched, flows, limits = situation.switched, situation.flows, situation.limits
    found = LineOutages(switched, flows, limits)
    lines = (np.isfinite(found.screen.loadings) & switched.closed).nonzero()[0]
    whole = switched.cascades(situation.dispatch, flows, limits).overloads(lines, scale)
    assert found.overloads(scale)[lines] == pytest.approx(whole, abs=5)
    assert whole.max() > 100


def test_an_outage_that_is_nearly_fatal_now_is_followed_up_though_the_solves_are_spent(monkeypatch):
    forecaster, situation = forecaster_of("ieee24"), situation_of("ieee24", 4)
    whole = forecaster.of_situation(situation)
    monkeypatch.setattr("launcher.lookahead.ac_check._SOLVES", [8] * 4)
    hasty = forecaster.of_situation(situation).margin.share
    assert hasty == pytest.approx(whole.margin.share, abs=0.01) and hasty < whole.dc_share - 0.05


def test_a_cascade_that_begins_on_a_line_which_the_table_leaves_out_is_played_in_ac():
    unrated = 4, 6, 7, 9, 10, 13, 16, 18, 19, 20, 22, 26, 38
    grid = with_cells("ieee30", branch={(unrated, x): 0 for x in (RATE_A, RATE_B, RATE_C)})
    situation = Situation.of_case(grid.wiring)
    threats, check = Threats(situation), AcCheck(Newton(grid.wiring), situation, BLACKOUT)
    in_dc = threats.margin(0)._replace(nearest=None)
    check.suspects = lambda _: []  # on so small a grid, a few of each kind would be nearly all
    margin = check.lowered(in_dc, threats)
    assert margin.share < 0 < in_dc.share and margin.worst[0].trips[0] in unrated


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

    grid = with_cells(case, gen={(..., QMAX): 9000})  # PYPOWER is run with no reactive limits
    wiring, closed = BusBranchModel(grid), np.arange(len(grid.limits)) != 2
    state = AcGrid(wiring).steady(DcPowerFlow(wiring, closed), grid.base)
    sizes, their_flows = by_pypower(grid, closed, state.flows)
    assert abs(state.voltages) == pytest.approx(sizes, abs=1e-5)
    assert state.flows[0] == pytest.approx(their_flows, abs=0.01)


@pytest.mark.peer
@pytest.mark.parametrize("case", ["ieee24", "ieee30"])
def test_the_judges_solver_and_ours_lose_the_same_demand_after_each_outage(case):
    from launcher.calibration.ac import AcGrid

    situation = Situation.of_case(load_grid(case).wiring)
    judge = AcGrid(situation.grid.wiring)
    theirs = judge._cascades(judge.steady(situation.switched, situation.dispatch))
    ours = replace(theirs, solver=Newton(situation.grid.wiring))
    outages = theirs.listed.studied.nonzero()[0]
    losses = [[each.run(x, 1.15, np.inf).lost_mw for x in outages] for each in (ours, theirs)]
    assert losses[0] == pytest.approx(losses[1], abs=0.1) and max(losses[0]) > 0


@pytest.mark.parametrize("solver", [Newton, pytest.param("judge", marks=pytest.mark.peer)])
def test_an_island_does_not_last_once_its_last_machine_is_at_its_limit(solver):
    if solver == "judge":
        from launcher.calibration.ac import AcGrid as solver

    def lasts(most_mvar):
        grid = with_cells("ieee39", gen={(4, QMAX): most_mvar})
        closed = np.array(grid.line_ids) != "19-20"
        islands = grid.islands(closed)
        given, start = Conditions.unlimited(39).limited(grid), Voltages(np.zeros(39), np.ones(39))
        state = closed, islands == islands[19], shed(grid.base, islands), start, given
        return solver(grid.wiring).solve_under(*state) is not None

    assert lasts(167) and not lasts(124)


def test_a_light_load_is_not_solved_with_machines_stuck_at_their_lower_limits():
    situation = situation_of("ieee39", [5, 43], (0.4, 1.2))
    base = forecaster_of("ieee39").of_situation(situation).study.bases[0]
    assert base.has_mvar_limits and base.voltages.sizes.min() > 0.95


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
    assert 0 < outlook.margin.share < 0.7
    assert outlook.margin.nearest.collapse


@pytest.mark.parametrize("seed", range(8))
def test_the_check_in_ac_never_raises_it_and_a_fatal_margin_names_its_outage(seed):
    situation = situation_of("ieee30", seed)
    outlook = forecaster_of("ieee30").of_situation(situation)
    margin = outlook.margin
    assert margin.share <= outlook.dc_share + 1e-12
    is_fatal = any(each.lost_mw > BLACKOUT * situation.demand_mw for each in margin.worst[:1])
    assert is_fatal == (margin.share < 0)
