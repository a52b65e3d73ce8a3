"""A user's own contingencies, planned outages, remedies, and the table as it is printed."""

import csv
import json
from copy import copy

import numpy as np
import pytest
from click.testing import CliRunner
from pypower.idx_brch import BR_STATUS, RATE_A

from launcher.commands.lookahead import command
from launcher.grid.load import load_grid
from launcher.lookahead.contingency_file import read_contingencies
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import ends_of, format_ends
from launcher.lookahead.remedies import Remedies
from launcher.lookahead.situation import Situation
from launcher.lookahead.what_if import switched
from node.errors import UserError
from protocol.metric import Telemetry
from tests.support.outlooks import forecaster_of, told_of, with_cells

STUDY = """contingency,type,element,study
# A cable is switched with its reactor.
6-10 and reactor,line,6-10,
6-10 and reactor,reactor,bus6,
,line,6-10,no
both 15-21,,15-21,
both 15-21,,15-21/2,
busbar 16,bus,16,
,generator,*,no
"""


def lookahead(*words):
    return CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False).stdout


def rows_of(told, outage):
    return {x["line"]: x["loading"] for x in told["violations"] if x["outage"] == outage}


def test_a_file_adds_what_trips_together_and_leaves_out_what_is_not_studied(tmp_path):
    (path := tmp_path / "study.csv").write_text(STUDY)
    grid = load_grid("ieee24")
    forecaster = Forecaster(grid, listed=read_contingencies(grid, path))
    outlook = forecaster.of_case()
    told, listed = forecaster.told(outlook), outlook.situation.contingencies
    assert {"6-10", "6-10 and reactor"}.isdisjoint(told["unsolved"])
    assert [listed[x].name for x in listed.studied.nonzero()[0][37:]] == [
        "6-10 and reactor", "both 15-21", "busbar 16",
    ]  # fmt: skip
    assert len(listed[len(listed) - 1].lines) == 4
    one_out = told_of(with_cells("ieee24", branch={(24, BR_STATUS): 0}))
    assert rows_of(told, "both 15-21") == pytest.approx(rows_of(one_out, "15-21/2"), abs=0.01)
    assert rows_of(told, "both 15-21")
    assert ("busbar 16", "group") in {(x["line"], x["kind"]) for x in told["outages"]}
    assert "6-10" not in {x["line"] for x in told["outages"]}
    assert forecaster.model != Forecaster(grid).model


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("a,line,15-22x,", "no line is named '15-22x'"),
        ("a,pump,1-2,", "'pump' is none of line, generator"),
        ("a,generator,bus3,", "no generator at bus3"),
        ("a,shunt,bus1,", "no shunt at bus1"),
        (",line,1-2,", "give a contingency"),
        ("a,line,1-2,no", "leave contingency empty"),
        (",line,1-2,maybe", "neither yes nor no"),
        ("a,line,*,", "only for study = no"),
        ("1-3,line,1-2,", "an element's name"),
    ],
)
def test_a_mistake_in_the_file_is_named_with_its_row(tmp_path, row, said):
    (path := tmp_path / "study.csv").write_text(f"contingency,type,element,study\n{row}\n")
    with pytest.raises(UserError, match=f"row 2: .*{said}"):
        read_contingencies(load_grid("ieee24"), path)


def test_a_planned_outage_is_judged_as_if_the_model_had_it_and_the_other_way_round():
    whole, without = (with_cells("ieee24", branch={(24, BR_STATUS): x}) for x in (1, 0))
    for before, after, switching in ((whole, without, ([24], [])), (without, whole, ([], [24]))):
        forecaster, truth = Forecaster(before), told_of(after)
        told = forecaster.told(forecaster.what_if(forecaster.of_case(), *switching))
        assert told["margin"] == pytest.approx(truth["margin"], abs=0.02)
        for outage in ("16-17", "2-6"):
            assert rows_of(told, outage) == pytest.approx(rows_of(truth, outage), abs=0.01)


def test_the_command_shows_before_and_after():
    told = json.loads(lookahead("ieee24", "--without", "15-21", "--json"))
    assert rows_of(told, "16-17")["15-21/2"] > 1.5 and not rows_of(told["before"], "16-17")
    assert told["open_lines"] == ["15-21"]
    assert ("close", "15-21") in {(x["action"], x["name"]) for x in told["remedies"]}


def test_a_planned_outage_that_the_voltage_cannot_bear_is_not_passed_by_dc():
    with pytest.raises(UserError, match="after this switching, the voltage gives way"):
        lookahead("ieee24", "--without", "6-10")


def test_a_planned_outage_says_what_it_cuts_off():
    forecaster = forecaster_of("ieee24")
    assert forecaster.what_if(forecaster.of_case(), [3, 7], []).notes == [
        "74.0 MW of demand is then cut off"
    ]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--with", "15-2l"], "--with: no line is named '15-2l'; did you mean"),
        (["--with", "1-2", "--without", "1-2"], "both"),
        (["--csv", "--json"], "only one"),
    ],
)
def test_bad_options_are_named(words, said):
    with pytest.raises(UserError, match=said):
        lookahead("ieee24", *words)


def test_csv_has_every_row_with_the_worst_first_and_names_stay_text(tmp_path):
    (lines := tmp_path / "lines.csv").write_text("line,from_bus,to_bus\n=cmd(),23,24\n")
    rows = list(csv.DictReader(lookahead("ieee39", "--csv", "--lines", lines).splitlines()))
    assert len(rows) == told_of(load_grid("ieee39"))["violation_count"]
    assert [each["type"] for each in rows[:2]] == ["unsolved", "loading"]
    loadings = [float(each["value"]) for each in rows if each["type"] == "loading"]
    assert loadings == sorted(loadings, reverse=True)
    assert not any(cell.startswith("=") for each in rows for cell in each.values())
    assert ",'21-22," in lookahead("ieee39", "--sheet")


def test_a_redispatch_clears_the_overloads_of_its_own_table():
    forecaster = Forecaster(with_cells("ieee24", branch={(9, RATE_A): 200, (22, RATE_A): 450}))
    outlook = forecaster.of_case()
    [step] = forecaster.remedies_for(outlook)
    after = outlook.study.after(outlook.situation.redispatched(step.changes)).table
    assert outlook.study.table.overloads and not after.overloads
    assert step.violations_left == len(after) and step.changes.sum() == pytest.approx(0)
    assert step.changes.clip(0).sum() < 200
    assert forecaster.remedies_for(outlook, [step])[0].changes is step.changes
    too_little = step._replace(changes=0.1 * step.changes)
    assert (forecaster.remedies_for(outlook, [too_little])[0].changes == step.changes).all()


@pytest.mark.parametrize("flaw", [None, "overload", "voltage", "unsolved", "fatal"])
def test_a_step_that_shortens_the_table_but_makes_something_worse_is_not_offered(flaw):
    study = forecaster_of("ieee24").of_case().study
    after = study.after(
        switched(study.situation, [14, 15], []) if flaw == "fatal" else study.situation
    )
    after.table = table = copy(study.table)
    table.overloads, table.voltages = table.overloads[:1], table.voltages[:1]
    if flaw in ("overload", "voltage"):
        rows = getattr(table, f"{flaw}s")
        rows[0] = rows[0]._replace(excess=rows[0].excess + 0.02)
    table.unsolved = table.unsolved + [0] * (flaw == "unsolved")
    assert Remedies(study, 0.2)._helps(after) == (flaw is None)


def test_a_planned_outage_keeps_the_notes_on_its_survey():
    outlook = forecaster_of("ieee24").of_case()
    outlook.notes.append("a meter is wrong")
    assert forecaster_of("ieee24").what_if(outlook, [0], []).notes == ["a meter is wrong"]


def test_coupling_a_split_bus_is_offered(tmp_path):
    grid = load_grid("ieee24")
    case, moved = grid.case, [grid.line_ids.index(x) for x in ("15-21", "15-24")]
    bus = np.vstack([case.bus, case.bus[14]])
    bus[-1, :4] = 25, 1, 0, 0
    split = with_cells(type(case)("", 100, bus, case.gen, case.branch), branch={((*moved,), 0): 25})
    lines = grid.lines_by_bus(Situation.of_case(split.wiring).flows)
    ends = [
        x.beside(Telemetry(busbar=1 + (x.node == "bus15" and x.line in ("15-21", "15-24"))))
        for x in ends_of(grid.names, lines)
    ]
    (survey := tmp_path / "survey.csv").write_text(format_ends(ends))
    told = json.loads(lookahead("ieee24", survey, "--json"))
    [remedy] = [each for each in told["remedies"] if each["action"] == "couple"]
    assert remedy["name"] == "bus15" and remedy["violations_left"] < told["violation_count"]
