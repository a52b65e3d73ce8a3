"""Cascades on a grid small enough to work out on paper.

    gen ── a: limit 100 ── load 60 MW
     └─ b: 60 ── mid (load 30 MW) ── c: 45 ─┘        equal reactances

At loading 1 the flows are a = 50, b = 40, c = 10. Only gen has two outgoing lines, so
R_CF = (-100 log(5/9) - 60 log(4/9)) / 100 = 0.466582, and it falls as 1 / loading.

Without a, line b carries all 90 MW times the loading, and trips above 2/3: all is lost.
Without b, line a carries it, and trips above 10/9. Without c, nothing trips below 5/3.
"""

import json

import pytest

from launcher.grid.balance import Dispatch
from launcher.grid.cascade import cascade, heaviest_loading, targeted_line
from launcher.grid.flow import Grid
from launcher.grid.readers.matpower import parse_case
from tests.support.plots import plotted, run_plotting
from tests.support.processes import run

CASE = """
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0; 2 1 30 0 0 0 1 1 0; 3 1 60 0 0 0 1 1 0];
mpc.gen = [1 90 0 0 0 1 100 1];
mpc.branch = [1 3 0 0.1 0 100 0 0 0 0 1; 1 2 0 0.1 0 60 0 0 0 0 1; 2 3 0 0.1 0 45 0 0 0 0 1];
"""


def attacked(source, loading, line):
    grid = Grid(parse_case(source, "paper.m"))
    return cascade(grid, Dispatch(grid.base.generation * loading, grid.base.demand * loading), line)


def threshold(tmp_path, source, *arguments):
    (tmp_path / "paper.m").write_text(source)
    return json.loads(run("threshold", "paper.m", "--json", *arguments, cwd=tmp_path).stdout)


def test_the_cascades_worked_out_above():
    grid = Grid(parse_case(CASE, "paper.m"))
    assert (targeted_line(grid, grid.base_flows), heaviest_loading(grid)) == (0, pytest.approx(1.5))
    assert attacked(CASE, 2 / 3, 0) == (pytest.approx(0), 0)
    assert attacked(CASE, 0.7, 0) == (1, 1)
    assert attacked(CASE, 1.1, 1) == (pytest.approx(0), 0)
    assert attacked(CASE, 1.2, 1) == (1, 1)


def test_an_island_serves_what_its_own_generator_can():
    # With 20 of the 90 MW made at the far load, and c limited to 25: without a, c carries 40 and
    # trips while b holds. Then mid is served in full, and the far load gets 20 of its 60.
    source = CASE + "mpc.gen = [1 70 0 0 0 1 100 1; 3 20 0 0 0 1 100 1]; mpc.branch(2, 6) = 80;"
    assert attacked(source + "mpc.branch(3, 6) = 25;", 1, 0) == (pytest.approx(40 / 90), 1)


@pytest.mark.slow
def test_the_threshold_is_r_cf_at_the_tipping_point(tmp_path):
    (case := tmp_path / "paper.m").write_text(CASE)
    done = run_plotting("threshold", case, "--json", "--plot", tmp_path / "plot.png")
    found = json.loads(done.stdout)
    assert found["threshold"] == pytest.approx(0.466582 / (2 / 3), abs=1e-4)
    (panel,) = plotted(tmp_path / "plot.png")
    assert panel.curves[0].tolist() == [[x["r_cf"], 100 * x["lost"]] for x in found["sweep"]]
    assert set(panel.curve("threshold 0.700")[0]) == {found["threshold"]}
    assert set(panel.curve("20% of demand")[1]) == {20}


@pytest.mark.slow
def test_the_worst_line_can_be_worse_than_the_targeted_one(tmp_path):
    source = CASE + "mpc.branch(:, 6) = [70; 200; 200];"  # only the loss of b overloads anything
    assert "no threshold: no loading" in threshold(tmp_path, source)["verdict"]
    assert threshold(tmp_path, source, "--worst", "--steps", 4)["loading"] == pytest.approx(
        7 / 9, 1e-4
    )


def test_a_radial_grid_has_no_threshold(tmp_path):
    found = threshold(tmp_path, CASE + "mpc.branch(3, 11) = 0;")
    assert (found["threshold"], "even the lightest" in found["verdict"]) == (None, True)
