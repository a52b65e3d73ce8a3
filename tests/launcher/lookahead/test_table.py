"""The N-1 table, against a whole power flow for each outage and against PYPOWER."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from pypower.idx_brch import BR_STATUS, BR_X, PF, PT, QF, QT, RATE_A
from pypower.idx_bus import BUS_TYPE, PD, PQ, QD, VM, VMIN
from pypower.idx_gen import GEN_STATUS, PG, PMAX, QMAX, QMIN
from scipy.sparse import csc_matrix, identity
from scipy.sparse import random as random_matrix

from launcher.grid.ac_outages import AcOutages
from launcher.grid.balance import shed
from launcher.grid.bridges import Bridges
from launcher.grid.load import load_grid
from launcher.grid.many_solves import ManySolves
from launcher.grid.newton import Newton
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import LineEnd
from launcher.lookahead.outage_study import OutageStudy
from launcher.lookahead.situation import Situation
from launcher.lookahead.verdicts import verdict_of
from launcher.lookahead.violations import ViolationTable
from tests.support.outlooks import ends_in, forecaster_of, situation_of, told_of, with_cells
from tests.support.shared import shared

ALL = ...


def test_many_solves_are_those_of_a_dense_solver():
    rng = np.random.default_rng(0)
    matrix = csc_matrix(random_matrix(600, 600, 0.003, random_state=0) + 2 * identity(600))
    columns, solve = rng.normal(size=(600, 5)), ManySolves(matrix)
    truth = np.linalg.solve(matrix.toarray(), columns)
    assert solve._backward, "or else only the dense top is tried"
    assert solve(columns) == pytest.approx(truth)
    assert solve.in_precision("f4")(columns.astype("f4")) == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize("case", ["ieee24", "ieee118"])
def test_what_a_bridge_cuts_off_is_what_a_search_finds(case):
    grid = load_grid(case)
    closed = np.arange(len(grid.ends)) != 3
    bridges = Bridges(grid.ends, closed, len(grid.names), root=11)
    cut_off = bridges.cut_off(np.arange(len(closed)))
    for line in closed.nonzero()[0]:
        islands = grid.islands(closed & (np.arange(len(closed)) != line))
        assert (cut_off[:, line] == (islands != islands[11])).all()
    assert (bridges.is_bridge == cut_off.any(axis=0)).all() and bridges.is_bridge.any()


def with_a_tie_of_no_impedance():
    return with_cells("ieee39", branch={(6, BR_X): 0, (6, BR_X - 1): 0})


@pytest.mark.parametrize("case", ["ieee24", "ieee30", "ieee39", "stiff"])
def test_the_screen_and_the_batches_find_what_newton_finds_for_each_outage(case, monkeypatch):
    grid = with_a_tie_of_no_impedance() if case == "stiff" else load_grid(case)
    study = Forecaster(grid).of_case().study
    newtons, solved_after = [], study.bases[0].solved_after
    study.bases[0].solved_after = lambda x: newtons.append(x) or solved_after(x)
    fast = ViolationTable(study.bases)
    assert len(newtons) <= 4
    monkeypatch.setattr(AcOutages, "_batchable", lambda *_: False)
    whole = ViolationTable(study.bases)
    assert fast.unsolved == whole.unsolved and whole.overloads and whole.voltages
    for kind, slack in (("overloads", 0.003), ("voltages", 0.0005)):
        ours, truth = ({x[:2]: x for x in getattr(table, kind)} for table in (fast, whole))
        for key in ours.keys() & truth.keys():
            assert ours[key].value == pytest.approx(truth[key].value, abs=slack)
        assert len(ours.keys() ^ truth.keys()) <= 1
        assert [x.excess for x in ours.values()] == sorted(x.excess for x in ours.values())[::-1]


def test_a_voltage_that_sags_only_with_the_square_of_a_wide_angle_is_listed():
    situation = situation_of("ieee24", 38)
    study = OutageStudy(Newton(situation.grid.wiring), situation)
    line, bus = situation.grid.line_ids.index("15-24"), 23
    [row] = [each for each in study.table.voltages if each[:2] == (line, bus)]
    assert row.value == pytest.approx(study.bases[0].solved_after(line)[1][bus], abs=0.001)
    assert row.value < 0.94 < 0.99 < row.before


STIFF = """function mpc = stiff
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 2 90 0 0 0 1 1 0 230 1 1.1 0.9;
  3 1 0 80 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 90 0 999 -999 1 100 1 999 0; 2 0 0 45 -45 1 100 1 99 0];
mpc.branch = [1 2 0 0.001 0 95 0 0 0 0 1; 2 3 0 0.01 0 500 0 0 0 0 1; 1 3 0 0.01 0 500 0 0 0 0 1];
"""


def test_mvar_that_a_machine_cannot_give_overload_a_line_though_no_voltage_moves(tmp_path):
    """Without 1-3, bus 2 must send 80 MVAr on, and its machine has 45."""
    (case := tmp_path / "stiff.m").write_text(STIFF)
    [row] = told_of(load_grid(str(case)))["violations"]
    assert (row["outage"], row["line"]) == ("1-3", "1-2")
    assert row["loading"] == pytest.approx(np.hypot(90, 80 - 45) / 95, abs=0.005)


def test_each_row_is_what_pypower_finds():
    """No machine has reactive limits here, and the line has no losses to make up."""
    grid = with_cells("ieee24", gen={(ALL, QMAX): 1e4, (ALL, QMIN): -1e4}, branch={(ALL, 2): 0})
    told, case, rows = told_of(grid), grid.case, 0
    for line, name in enumerate(grid.line_ids):
        branch = case.branch.copy()
        branch[line, BR_STATUS] = 0
        data = {"version": "2", "baseMVA": 100, "bus": case.bus, "gen": case.gen, "branch": branch}
        if name == "7-8":  # it cuts a bus off
            continue
        found, _ = runpf(data, ppoption(VERBOSE=0, OUT_ALL=0))
        flows, volts = found["branch"], found["bus"][:, VM]
        loadings = np.hypot(flows[:, [PF, PT]], flows[:, [QF, QT]]).max(axis=1) / grid.limits
        theirs = {grid.line_ids[x]: loadings[x] for x in (loadings > 1).nonzero()[0]}
        ours = {x["line"]: x["loading"] for x in told["violations"] if x["outage"] == name}
        assert ours == pytest.approx(theirs, abs=0.002)
        theirs = {grid.names[x]: volts[x] for x in (abs(volts - 1) > 0.0505).nonzero()[0]}
        ours = {x["bus"]: x["voltage"] for x in told["voltage_violations"] if x["outage"] == name}
        assert ours == pytest.approx(theirs, abs=0.001)
        rows += len(ours)
    assert rows > 2 and len(told["violations"]) > 1


def test_a_line_that_mvar_overload_now_has_a_null_outage_and_is_not_repeated_for_each():
    told = told_of(with_cells("ieee24", branch={(9, RATE_A): 140}))  # it carries 90 MW
    rows = [each for each in told["violations"] if each["line"] == "6-10"]
    [now] = [each for each in rows if each["outage"] is None]
    assert 1.1 < now["loading"] == now["before"] < 1.2
    assert (now["limit_mva"], now["emergency_mva"]) == (140, 200)
    assert 1 < len(rows) < 8


def test_an_outage_with_no_solution_is_listed():
    told = told_of(load_grid("ieee24"))
    assert told["unsolved"] == ["6-10"]  # the cable trips, and its reactor stays in
    counts = (len(told[key]) for key in ("violations", "voltage_violations", "unsolved"))
    assert told["violation_count"] == sum(counts)


def test_a_voltage_is_held_against_the_models_own_range():
    rows = told_of(with_cells("ieee24", bus={(2, VMIN): 0.995}))["voltage_violations"]
    [now] = [each for each in rows if each["outage"] is None]
    assert (now["bus"], now["limit"]) == ("bus3", 0.995) and now["voltage"] < 0.995


def test_one_bus_that_sags_deeply_is_listed_and_does_not_end_the_look_in_ac():
    told = told_of(with_cells("ieee24", branch={(9, BR_STATUS): 0}, bus={(5, PD): 100, (5, QD): 0}))
    now = {x["bus"]: x["voltage"] for x in told["voltage_violations"] if x["outage"] is None}
    assert now["bus6"] < 0.8


def test_with_no_ac_solution_the_table_is_from_dc_and_says_so():
    told = told_of(with_cells("ieee39", bus={(ALL, QD): 900}))
    assert "the table is from DC flows" in told["notes"][-1]
    worst = told["violations"][0]
    assert (worst["outage"], worst["line"]) == ("21-22", "23-24") and worst["loading"] > 1.5
    assert {"10-32", "generator at bus32"} <= {each["outage"] for each in told["violations"]}


def test_each_island_has_its_rows():
    grid = with_cells("ieee24", branch={((6, 13, 14, 15, 16), BR_STATUS): 0})
    grid.limits = abs(grid.base_flows) * 1.1 + 20
    lines = {each["line"] for each in told_of(grid)["violations"]}
    islands = grid.islands(grid.all_lines())
    assert {islands[grid.ends[grid.line_ids.index(x), 0]] for x in lines} == {0, 1}


def test_a_derated_line_has_its_emergency_rating_lowered_too():
    grid = load_grid("ieee24")
    assert [grid.trip_limits(grid.limits * x)[0] for x in (0.5, 1, 1.1, 2)] == pytest.approx(
        [125, 250, 250, 350]
    )


def test_reserves_make_up_a_loss_only_as_far_as_they_reach():
    def lost_mw(**cells):
        situation = Situation.of_case(with_cells("ieee9", **cells).wiring)
        closed, dispatch = situation.contingencies.after(10)  # the generator at bus2
        return situation.demand_mw - shed(dispatch, situation.grid.islands(closed)).demand.sum()

    assert lost_mw() == pytest.approx(0)
    assert lost_mw(gen={(0, PMAX): 100, (2, PMAX): 100}) == pytest.approx(115)
    # A plant that is not running gives nothing.
    assert lost_mw(gen={(0, PMAX): 200, (2, PG): 0}) == pytest.approx(115)


def test_a_generators_outage_takes_its_voltage_control_too():
    told = told_of(with_cells("ieee9", bus={(5, PD): 60, (5, QD): 90}))
    assert "generator at bus3" in {each["outage"] for each in told["voltage_violations"]}


def test_a_plant_beside_a_load_may_give_more_than_the_meters_suggest():
    known = Situation.of_case(with_cells("ieee39", gen={(9, PG): 500}).wiring)
    lost = [
        situation.contingencies.after(len(situation.contingencies) - 1)[1].demand[38]
        for situation in (known, replace(known, is_metered=True))
    ]
    assert lost == pytest.approx([1104, 1.25 * 1104])


def test_the_one_infeed_of_a_grid_does_not_trip():
    cells = {"gen": {((1, 2), GEN_STATUS): 0}, "bus": {((1, 2), BUS_TYPE): PQ}}
    listed = Situation.of_case(with_cells("ieee9", **cells).wiring).contingencies
    assert listed.studied.sum() == 9
    # One that is a plant like the others does, however little reserve they have left.
    tight = with_cells("ieee9", gen={((1, 2), PMAX): 165})
    assert Situation.of_case(tight.wiring).contingencies.studied.sum() == 12


def test_a_line_with_no_rating_is_watched_only_if_most_have_none():
    def lines(unrated):
        grid = with_cells("ieee39", branch={(tuple(unrated), RATE_A): 0})
        return {each["line"] for each in told_of(grid)["violations"]}

    assert "3-4" not in lines([5]) and "3-4" in lines(range(40))


def test_the_mesh_carries_the_worst_row_of_the_worst_few_lines_and_the_count():
    told = told_of(load_grid("ieee39"))
    verdict = verdict_of(told, 1, 10)
    assert verdict["violations"][0] == told["violations"][0]
    assert len({each["line"] for each in verdict["violations"]}) == 5 == len(verdict["violations"])
    assert verdict["violation_count"] == told["violation_count"] > 40
    assert verdict["unsolved"] == told["unsolved"] != []


def test_meters_give_the_table_of_the_state_that_they_show():
    forecaster = forecaster_of("ieee39")
    ends = ends_in(Situation.of_case(forecaster.wiring))
    lighter = [LineEnd(x.node, x.line, 0.8 * x.flow_mw, x.limit_mw) for x in ends]
    worst = [forecaster.table(forecaster.estimated(x))["violations"][0] for x in (ends, lighter)]
    assert worst[1]["loading"] / worst[0]["loading"] == pytest.approx(0.8, abs=0.02)


def test_a_machine_gives_no_more_than_its_reactive_limit():
    grid = load_grid(str(shared("field/outages/gen_at_q_limit.m")))
    assert "1-3" in told_of(grid)["unsolved"]
    assert "1-3" not in told_of(with_cells(grid.case, gen={(1, QMAX): 900}))["unsolved"]


@pytest.mark.peer
def test_an_hvdc_link_trips():
    told = told_of(load_grid(str(shared("field/outages/hvdc_trips.xiidm"))))
    rows = {x["line"]: x["loading"] for x in told["violations"] if x["outage"] == "DC"}
    assert rows == pytest.approx({"L1": 1.25, "L2": 1.25}, abs=0.02)
