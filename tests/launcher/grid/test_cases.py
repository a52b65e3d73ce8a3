import json

import numpy as np
import pytest

from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.readers.matpower import parse_case
from node.errors import UserError
from tests.support.processes import run
from tests.support.shared import SHARED, shared

# A triangle of equal reactances: of 90 MW, two thirds go direct and one third goes round.
TRIANGLE = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  10 3  0 0 0 0 1 1 0;
   7 1  0 0 0 0 1 1 0;
  99 1 90 0 0 0 1 1 0;
];
mpc.gen = [10 90 0 Inf -Inf 1 100 1];
mpc.branch = [
  10 99 0 0.1 0 100  0 0 0 0 1;
  10  7 0 0.1 0 9900 0 0 0 0 1;
   7 99 0 0.1 0 Inf  0 0 0 0 1;
];
"""
UNUSED_BLOCK = """pinned = 0;
if pinned
  [BUS, PG, QG, ...
    QMAX] = idx_gen;
  k = find(isinf(mpc.gen(:, QMAX)) & ...
           mpc.gen(1:end, PG) > 0);
  for i = k, mpc.gen(i, PG) = 0; end
end
"""
EXPECTED = SHARED / "cases/expected.json"


def flows(source):
    return Grid(parse_case(source, "case.m")).base_flows.round(3).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", json.loads(EXPECTED.read_text()) if EXPECTED.exists() else [])
def test_public_cases_match_an_independent_power_flow(name):
    expected = json.loads(EXPECTED.read_text())[name]
    found = json.loads(run("rcf", shared(f"cases/{name}"), "--json").stdout)
    assert found["r_cf"] == pytest.approx(expected["r_cf"], abs=1e-6)
    assert found["total_mw"] == pytest.approx(expected["total_mw"], abs=1e-3)


def test_ieee_118_and_the_note_on_unrated_lines():
    done = run("rcf", "ieee118")
    assert "0.743517" in done.stdout
    assert "186 of 186 lines are unrated" in done.stderr


def test_awkward_public_cases():
    assert load_grid(str(shared("cases/case33bw.m"))).base.demand.sum() == pytest.approx(3.715)
    assert load_grid(str(shared("cases/case16ci.m"))).base.generation.sum() == pytest.approx(28.7)
    assert load_grid(str(shared("cases/case533mt_hi.m"))).case.base_mva == 50 / 3
    snem = load_grid(str(shared("cases/pglib_opf_case1803_snem.m")))
    assert any("101-10008, have zero reactance" in note for note in snem.notes)
    sent = np.subtract(*(np.bincount(end, snem.base_flows, 1803) for end in snem.ends.T))
    assert sent == pytest.approx(snem.base.generation - snem.base.demand, abs=1e-4)


def test_flows_and_limits_with_any_bus_numbering():
    grid = Grid(parse_case(TRIANGLE, "case.m"))
    assert grid.base_flows == pytest.approx([60, 30, 30])
    assert grid.limits == pytest.approx([100, 60, 60])
    assert grid.names == ["bus10", "bus7", "bus99"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("mpc.bus = [", "mpc.bus = [ % ends with ]; like this"),
        ("mpc.gen =", "%{\nmpc.bus = [];\n%{\nnested\n%}\nstill ];\n%}\nmpc.gen ="),
        ("10 3  0 0 0 0 1 1 0;", "10, 3, 0, 0, 0, 0, 1, 1, 0,"),
        ("99 1 90 0", "99 1 ... continued\n 180/2 0"),
        ("mpc.gen =", "mpc.bus_name = {'it''s 50% ];'; 'b}'};\nmpc.gen ="),
        ("mpc", "net"),
    ],
)
def test_other_spellings_give_the_same_flows(old, new):
    assert flows(TRIANGLE.replace(old, new)) == [60, 30, 30]


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("mpc.branch(1, 11) = 0;", [90, 90]),
        ("mpc.bus(:, [3 4]) = mpc.bus(:, [3, 4]) / 3;", [20, 10, 10]),
        ("[A, B, C, D, I, T, PD] = idx_bus; k = 2^-1; mpc.bus(3, PD) = 60 * k;", [20, 10, 10]),
        # A shift of 0.03 rad drives 0.03 / 0.3 p.u. round the loop.
        ("mpc.branch(1, 10) = 0.03 * 180 / pi;", [50, 40, 40]),
        ("mpc.bus(2, 2) = 4;", [90]),
        ("define_constants; mpc.branch(1, BR_STATUS) = 0;", [90, 90]),
        ("mpc.branch(2, 4) = 0;", [45, 45, 45]),
        ("mpc.branch(3, 4) = -1e-18;", [45, 45, 45]),
        ("mpc.branch(1, 11) = 0; mpc.switch = [10 99 0 0 1 50 1; 10 7 0 0 0 50 1];", [0, 0, 90]),
        (UNUSED_BLOCK, [60, 30, 30]),
        (
            "k = 2; if k == 1, x = f(); elseif (k > 1), mpc.bus(3, 3) = 30; else, g; end",
            [20, 10, 10],
        ),
        ("k = true; if ~k\n g\nelse\n if k, mpc.bus(3, 3) = 30; end\nend\nend", [20, 10, 10]),
    ],
)
def test_statements_after_the_matrices_are_carried_out(statement, expected):
    assert flows(TRIANGLE + statement) == expected


@pytest.mark.parametrize(
    ("statement", "note"),
    [
        (
            "mpc.bus([1 3], 2) = 2; mpc.gen(1, 2) = 10;",
            "slack moved to bus10 and made up 80 of 90 MW",
        ),
        ("mpc.gen(1, 2) = 70;", "the slack at bus10 made up 20 of 90 MW"),
        ("mpc.gen(1, 2) = 120;", "took back 30 MW"),
        (
            "mpc.bus(2, 2) = 4; mpc.bus(2, 3) = 7;",
            "7 MW of demand and generation at isolated buses",
        ),
        ("mpc.branch([1 3], 11) = 0;", "their 90 MW of demand are left out"),
        (
            "mpc.storage = [7 20 0];",
            "mpc.storage: not read, so any power that is given there is left out (20 MW",
        ),
        ("mpc.dcline = [10 7 1 25];", "the file has 25 MW on them"),
    ],
)
def test_power_that_is_made_up_or_left_out_gets_a_note(statement, note):
    assert note in " ".join(Grid(parse_case(TRIANGLE + statement, "case.m")).notes)
    assert len(Grid(parse_case(TRIANGLE, "case.m")).notes) == 1  # on its unrated lines


@pytest.mark.parametrize(
    ("rating", "limit"), [(999999, 120), (9999.9, 120), (1e10, 120), (999, 999)]
)
def test_ratings_that_stand_for_none(rating, limit):
    grid = Grid(parse_case(f"{TRIANGLE}mpc.branch(1, 6) = {rating};", "case.m"))
    assert grid.limits[0] == pytest.approx(limit)


def test_an_island_without_a_generator_carries_nothing():
    grid = Grid(parse_case(TRIANGLE + "mpc.branch([1 2], 11) = 0;", "case.m"))
    assert np.all(grid.base_flows == 0)
    assert "2 buses reach no generator and carry no flow" in grid.notes


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (TRIANGLE + "mpc = scale_load(2, mpc);", "line 15: cannot carry out"),
        (TRIANGLE + "if fixed\n mpc.baseMVA = 1;\nend", "line 15: cannot carry out"),
        (TRIANGLE + "if 0\n mpc.baseMVA = 1;", "line 15: this if has no end"),
        (TRIANGLE + "for k = 1:2\n mpc.baseMVA = 1;\nend", "line 15: cannot carry out"),
        (TRIANGLE + "mpc.switch = [10 7];", "mpc.switch needs the columns"),
        (TRIANGLE + "mpc.branch(2, :) = [];", "line 15: cannot carry out"),
        (TRIANGLE + "mpc.bus = mpc.bus';", "line 15: cannot carry out"),
        (TRIANGLE + "mpc.bus = mpc.bus * mpc.bus;", "line 15: cannot carry out"),
        (TRIANGLE + "return\nmpc.baseMVA = 1;", "line 15: cannot carry out"),
        (TRIANGLE.replace("99 1 90 0", "99 1 90"), "line 7: 8 cells"),
        (TRIANGLE.replace("99 1 90", "99 1 9_0"), "line 7: the cell '9_0'"),
        (TRIANGLE[:-4], "line 10: the closing ] is missing"),
        (TRIANGLE.replace("10  7", "10  8"), "row 2 of mpc.branch names a bus"),
        (TRIANGLE.replace("   7 1", "  10 1"), "row 2 of mpc.bus repeats"),
        (TRIANGLE.replace("99 1 90", "99 1 NaN"), "row 3 of mpc.bus holds Inf or NaN"),
        (TRIANGLE.replace("0.1 0 100", "-0.2 0 100"), "has no solution"),
        (TRIANGLE + "mpc.branch(1, 11) = 0; mpc.branch(2, 4) = 1e13;", "MW to rounding"),
        ("", "mpc.baseMVA is missing"),
    ],
)
def test_what_cannot_be_read_is_refused_by_line(source, message):
    with pytest.raises(UserError, match=f"case.m: .*{message}"):
        flows(source)
