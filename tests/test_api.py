"""`import gridfly`, beyond the examples in the manual."""

import json
import math

import pytest

import gridfly
from launcher.lookahead.line_ends import ends_of, format_ends
from tests.support.processes import run


@pytest.mark.parametrize(
    ("flow", "limit", "cause"),
    [
        (math.nan, 100, "flow_mw is nan"),
        (-math.inf, 100, "flow_mw is -inf"),
        (10, math.nan, "limit_mw is nan"),
        (10, 0, "limit_mw is 0"),
        (-10, -5, "limit_mw is -5"),
    ],
)
def test_a_line_that_cannot_be_is_refused_by_name(flow, limit, cause):
    with pytest.raises(ValueError, match=f"line 'b': {cause}"):
        gridfly.contribution_of([gridfly.Line("a", 30, 100), gridfly.Line("b", flow, limit)])


def test_a_daemon_that_is_not_there_is_named(tmp_path):
    with pytest.raises(gridfly.UserError, match=r"gone\.sock"):
        gridfly.read_status(tmp_path / "gone.sock")


def test_rows_are_judged_as_the_command_judges_their_file(tmp_path):
    grid = gridfly.load_grid("ieee39")
    ends = ends_of(grid.names, grid.lines_by_bus(grid.base_flows))
    (file := tmp_path / "survey.csv").write_text(format_ends(ends))
    printed = json.loads(run("lookahead", "ieee39", file, "--json").stdout)
    found = gridfly.judge_survey(grid, [tuple(each) for each in ends])
    assert found["margin"] == printed["margin"] < 0
    assert [x["line"] for x in found["outages"]] == [x["line"] for x in printed["outages"]]
    assert gridfly.judge_survey(grid, ends[:3])["problems"]


@pytest.mark.parametrize("row", [("bus1", "1-2", math.nan, 600), ("bus1", "1-2"), "bus1"])
def test_a_row_that_is_no_line_end_is_refused(row):
    with pytest.raises(gridfly.UserError):
        gridfly.judge_survey(gridfly.load_grid("ieee39"), [row])


def test_a_named_line_trips_and_the_mesh_follows():
    trip = {"at": 10, "kind": "trip", "line": "2-3"}
    start, tripped = gridfly.simulate("ieee14", [trip], estimator="tally").events
    grid = gridfly.load_grid("ieee14")
    closed = grid.all_lines()
    closed[grid.line_ids.index("2-3")] = False
    stations = grid.lines_by_bus(grid.flows(grid.base, closed))
    exact = gridfly.r_cf(gridfly.contribution_of(x, min_flow_fraction=0.01) for x in stations)
    assert tripped.r_cf == pytest.approx(exact)
    assert tripped.r_cf != pytest.approx(start.r_cf, rel=0.01)


def test_a_trip_of_an_unknown_line_names_the_nearest():
    with pytest.raises(gridfly.UserError, match="named '2-33'; the nearest is '2-3'"):
        gridfly.simulate("ieee14", [{"at": 10, "kind": "trip", "line": "2-33"}])


def test_a_mesh_that_has_not_yet_read_a_trip_has_not_recovered_from_it():
    cascade = {"at": 100, "kind": "cascade", "every": 10, "count": 1}
    simulation = gridfly.simulate("ieee14", [cascade], ticks=200)
    last_unsettled = max(n for n, x in enumerate(simulation.timeline, 1) if not x.all_settled)
    assert simulation.events[-1].ticks_to_settled == last_unsettled + 1 - 100 > 1
