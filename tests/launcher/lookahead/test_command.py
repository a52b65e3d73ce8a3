"""`gridfly lookahead`, and the tables that it reads."""

import json

import pytest

from launcher.lookahead.line_ends import LineEnd, format_ends, parse_ends
from launcher.lookahead.situation import Situation
from node.errors import UserError
from tests.support.outlooks import ends_in, forecaster_of
from tests.support.processes import run
from tests.support.shared import shared


def survey_at(scale):
    ends = ends_in(Situation.of_case(forecaster_of("ieee39").wiring))
    return format_ends(each._replace(flow_mw=each.flow_mw * scale) for each in ends)


@pytest.mark.slow
def test_each_file_gets_its_line_whatever_becomes_of_the_others(tmp_path):
    for name, text in {"light": survey_at(0.4), "bad": "node,line,flow_mw\na,b,c\n"}.items():
        (tmp_path / name).write_text(text)
    files = [tmp_path / "light", tmp_path / "bad", tmp_path / "none", "-"]
    done = run("lookahead", "ieee39", *files, "--json", input=survey_at(0.98))
    light, bad, none, heavy = map(json.loads, done.stdout.splitlines())
    assert done.returncode == 1
    assert (light["margin"] > 0, light["relief"]) == (True, [])
    assert bad["margin"] is none["margin"] is None
    assert "flow_mw" in bad["problems"][0]
    assert f"{files[2]}: no margin" in done.stderr
    assert heavy["margin"] < 0
    # Only roughly, since at a light load more of a plant's output may be hidden.
    assert (1 + heavy["margin"]) * 0.98 == pytest.approx((1 + light["margin"]) * 0.4, rel=0.12)
    assert heavy["outages"][0]["lost_mw"] > 0.2 * heavy["demand_mw"]
    assert heavy["outages"][0]["trips"]
    moves = heavy["relief"] + heavy["last_resort"]
    assert moves and sum(each["change_mw"] for each in moves) == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_with_no_file_it_speaks_of_the_cases_own_flows():
    done = run("lookahead", "ieee39")
    assert done.returncode == 0
    for words in ("one outage would cause a blackout now", "if line ", "advice from a model"):
        assert words in " ".join(done.stdout.split())


def test_names_stay_text_in_a_spreadsheet_and_come_back_as_they_were():
    names = ["=1+1", "-x", "@a", "'q", "'=b", 'a,"b"', "Køge", "+31"]
    ends = [LineEnd(name, name, -1.5, 2.0) for name in names]
    text = format_ends(ends)
    assert not any(line.startswith(tuple("=+-@")) for line in text.splitlines())
    assert parse_ends(text.encode(), "f") == ends


def test_a_table_may_be_as_a_spreadsheet_saves_it():
    data = "Node;Line;Flow (kW);Limit_MW\r\nKøge;1-2;1500,5;\r\nb;1-2;;3\r\n".encode("utf-16")
    assert parse_ends(data, "f") == [LineEnd("Køge", "1-2", pytest.approx(1.5005), None)]


@pytest.mark.parametrize(
    ("row", "said"), [("a,b,1,0", "above 0"), ("a,b,1e99,1", "out of range"), (",b,1,1", "node is")]
)
def test_a_bad_row_is_named(row, said):
    with pytest.raises(UserError, match=f"2.*{said}"):
        parse_ends(f"node,line,flow_mw,limit_mw\n{row}\n".encode(), "f")


def test_names_are_marked_for_a_spreadsheet_on_request_and_come_back_without_the_mark():
    ends = [LineEnd("bus1", "1-2", 5, 9), LineEnd("007", "'tis", 5, 9)]
    assert "bus1,'1-2," in format_ends(ends, for_a_spreadsheet=True)
    assert "bus1,1-2," in format_ends(ends)
    for marked in (True, False):
        assert parse_ends(format_ends(ends, marked).encode(), "survey") == ends


@pytest.mark.slow
def test_an_outage_that_is_fatal_at_any_load_gives_a_negative_margin():
    done = run("lookahead", shared("field/outages/cable_reactor.m"), "--json")
    found = json.loads(done.stdout)
    assert (found["margin"] < 0, found["outages"][0]["line"]) == (True, "1-3")
