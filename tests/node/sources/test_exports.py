"""Files and pushes as control systems and historians write them."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from node.errors import UserError
from node.sources.series.source import parse_series
from node.sources.tables import watched_file
from node.sources.tables.entries import parse_lines
from tests.support.mocks import Meter
from tests.support.processes import free_port, request, run, wait_for
from tests.support.shared import shared
from tests.support.sources import measured, read_once, reading

HEADER = "line,flow_mw,limit_mw"
HISTORIAN = {
    "columns": {"line": "TagName", "flow": "Value", "quality": "OpcQ", "timestamp": "DateTime"},
    "ignore_other_rows": True,
    "points": [
        {"id": "hill", "tag": "BAY1.P", "limit_mw": 140, "scale": 0.001},
        {"id": "docks", "tag": "BAY2.P", "limit_point": "rating", "sign": -1},
        {"id": "rating", "tag": "BAY2.DLR"},
    ],
}
EXPORT = """DateTime;TagName;Value;OpcQ
05.01.2026 10:00:10;BAY1.P;70500,0;192
05.01.2026 10:00:00;BAY1.P;0;24
05.01.2026 10:00:10;BAY2.P;-20,5;192
05.01.2026 10:00:10;BAY2.DLR;55;192
05.01.2026 10:00:10;DOOR;open;0
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(watched_file, "_AT_REST_SECONDS", 0)

    def read(text, **keys):
        (tmp_path / "flows.csv").write_text(text)
        return read_once({"kind": "file", "path": "flows.csv", **keys}, tmp_path)

    return read


@pytest.mark.parametrize("header", ["quality", "Status", "Validity", "is_valid", "OPC Quality"])
@pytest.mark.parametrize(
    ("good", "bad"),
    [("Good", "Bad"), ("OK", "Uncertain"), ("TRUE", "false"), ("192", "24"), ("1", "0")],
)
async def test_a_value_counts_only_if_its_quality_is_good(read, header, good, bad):
    assert await read(f"{HEADER},{header}\na,20,50,{good}\n") == {"a": 20}
    assert "line 3: line 'b'" in await read(f"{HEADER},{header}\na,20,50,{good}\nb,0,50,{bad}\n")


async def test_an_unknown_quality_names_the_key_that_settles_it(read):
    text = f"{HEADER},status\na,20,50,gut\n"
    assert "good_quality" in await read(text)
    assert await read(text, good_quality=["gut"]) == {"a": 20}
    assert await read(text, columns={"quality": ""}) == {"a": 20}
    assert "line 'a'" in await read(text.replace("gut", "1"), good_quality=[0])


async def test_flags_blanks_and_open_lines(read):
    assert "marked 'invalid'" in await read(f"{HEADER},invalid\na,20,50,0\nb,0,50,1\n")
    assert "line 'b'" in await read(f"{HEADER},quality\na,20,50,Good\nb,0,50,\n")
    assert await read(f"{HEADER},status\na,0,50,open\n") == {"a": 0}
    assert "line 'a'" in await read(f"{HEADER},status\na,9,50,open\n")
    entry = {"line": "a", "flow_mw": 0, "limit_mw": 50}
    assert "line 'a'" in await read(json.dumps([entry | {"valid": False}]))
    assert "line 'a'" in await read(json.dumps({"quality": "bad", "lines": [entry]}))


@pytest.mark.parametrize(
    "text",
    [
        "line,flow (MW),rating (MVA)\na,70,140",
        "line,flow,limit\n-,MW,MVA\na,70,140",
        "line,flow,limit\n,kW,kW\na,70000,140000",
        "line,flow_kw,limit_mw\na,70000,140",
        "line,flow,unit,limit_mw\na,70000,kW,140",
        "line,flow,unit,limit,unit\na,70000,kW,140,MW",
        "line,flow,limit\na,70000 kW,140 MW",
        "line,flow_mw,limit_a,kv\na,70,734.80943,110",
    ],
)
def test_units_are_honoured(text):
    (line,) = parse_lines(text, "f")
    assert (line.flow_mw, line.limit_mw) == pytest.approx((70, 140))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "line,flow,unit,limit\na,70000,kW,140",
            "flow is in kW, so the unit of the limit is ambig",
        ),
        ("line,flow,unit,limit\na,70,A,140", "must be in active power"),
        ("line,flow,unit,limit\na,70,furlong,140", "columns.unit"),
        ("line,flow_mw,limit (A)\na,70,700", "needs voltage_kv"),
        ("line,flow (%),limit\na,70,140", "the flow is in '%'"),
    ],
)
def test_a_unit_that_leaves_doubt_is_refused(text, message):
    with pytest.raises(UserError, match=message):
        parse_lines(text, "f")


async def test_plausibility(read):
    assert await read(f"{HEADER}\na,690,140\n") == {"a": 690}
    assert "implausible" in await read(f"{HEADER}\na,-9999,140\n")
    assert "usual mark for no value" in await read(f"{HEADER}\na,-9999,3000\n")
    assert await read(f"{HEADER}\na,900,140\n", implausible_above=10) == {"a": 900}


async def test_a_historians_export_gives_the_latest_row_of_each_tag(read):
    assert await read(EXPORT, **HISTORIAN) == {"hill": 70.5, "docks": 20.5}
    assert "line 'hill'" in await read(EXPORT.replace("10:00:00", "10:00:20"), **HISTORIAN)
    assert "no row for 'BAY2.P'" in await read(EXPORT.replace("BAY2.P", "X"), **HISTORIAN)
    lagging = EXPORT.replace("10:00:10;BAY2.P", "09:00:00;BAY2.P")
    assert "the oldest is 'docks'" in await read(lagging, **HISTORIAN)


async def test_a_timestamp_with_a_zone_shows_a_dead_exporter(read):
    def text(seconds_ago):
        moment = datetime.now(UTC) - timedelta(seconds=seconds_ago)
        return f"{HEADER},at\na,1,2,{moment.isoformat()}\n"

    keys = {"columns": {"timestamp": "at"}, "max_age": 100}
    assert await read(text(5), **keys) == {"a": 1}
    assert "older than max_age" in await read(text(200), **keys)
    assert "in the future" in await read(text(-200), **keys)


async def test_sources_of_different_kinds_give_one_reading(tmp_path):
    (tmp_path / "ratings.csv").write_text("name,rating\nsummer,80\n")
    register = {"id": "a", "table": "input", "address": 0, "address_base": 0, "type": "int16"}
    async with Meter({1: {0: 30}}) as meter:
        parts = [
            {
                "kind": "modbus",
                "host": meter.host,
                "port": meter.port,
                "points": [register | {"limit_point": "summer"}],
            },
            {
                "kind": "file",
                "path": "ratings.csv",
                "columns": {"flow": "rating"},
                "points": [{"id": "summer"}],
            },
            {"kind": "push"},
        ]
        async with reading(
            {"kind": "combined", "parts": parts, "deadline": 20}, tmp_path
        ) as reader:
            assert await reader.outcome() == "nothing has been pushed yet"
            reader.source.accept(f"{HEADER}\nb,20,50")
            lines = (await reader.read()).lines
            assert [(x.id, x.flow_mw, x.limit_mw) for x in lines] == [("a", 30, 80), ("b", 20, 50)]
            reader.source.accept(f"{HEADER}\na,20,50")
            assert "line 'a' comes both from modbus" in await reader.outcome()
    with pytest.raises(UserError, match="max_age holds for all parts"):
        measured({"kind": "combined", "parts": [{"kind": "push", "max_age": 3}]})


def test_pushes_take_limits_from_the_config_and_a_bad_value_ends_the_reading(lab):
    lab.config("a", free_port(), source={"kind": "push", "points": [{"id": "a", "limit_mw": 50}]})
    lab.node("a")
    pushed = run("push", lab.folder / "a.sock", lab.write("flows.csv", "line,flow\na,120\n"))
    assert "P = 120.000 MW" in pushed.stdout
    assert "over twice its limit" in pushed.stderr
    wait_for(lambda: any("over twice its limit" in each for each in lab.status("a")["warnings"]))
    bad = b'push [{"line": "a", "flow": 0, "quality": "Bad"}]'
    assert "its quality is 'Bad'" in request(lab.folder / "a.sock", bad)["error"]
    wait_for(lambda: lab.status("a")["local"]["source"]["quality"] == "held")
    assert lab.status("a")["local"]["p_mw"] == 120


def test_measure_warns_of_a_nearly_idle_line_until_a_floor_leaves_it_out(lab):
    flows = lab.write("flows.csv", f"{HEADER}\na,50,100\nb,50,100\nopen,0.1,100\n")
    assert "line 'open' is nearly idle" in run("measure", flows).stderr
    floored = run("measure", flows, "--min-flow-fraction", 0.01)
    assert ("R_n = 0.602060" in floored.stdout, floored.stderr) == (True, "")


def series(header, stamps):
    rows = [f"{stamp},{line},{flow},100\n" for flow, stamp in stamps for line in "ab"]
    return [
        step[0].flow_mw for step in parse_series(f"{header},line,flow,limit\n" + "".join(rows), "f")
    ]


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        (
            "timestamp",
            ["2026-10-25 01:00", "2026-10-25 02:00", "2026-10-25 02:00", "2026-10-25 03:00"],
        ),
        (
            "timestamp",
            ["2026-10-25T02:00+02:00", "2026-10-25T02:30+02:00", "2026-10-25T02:00+01:00"],
        ),
        (
            "timestamp",
            [f"25.10.2026 {t}" for t in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")],
        ),
        ("date,time", ["31/01/2026,23:00", "01/02/2026,00:00", "01/02/2026,01:00"]),
        ("time", ["31.12.2026 23:00 - 01.01.2027 00:00", "01.01.2027 00:00 - 01.01.2027 01:00"]),
    ],
)
def test_a_series_is_played_in_true_order(header, stamps, newest_first):
    numbered = list(enumerate(stamps))
    assert series(header, numbered[::-1] if newest_first else numbered) == list(range(len(stamps)))


def test_a_step_that_repeats_when_no_clock_changes_is_refused():
    with pytest.raises(UserError, match="listed twice"):
        series("timestamp", enumerate(["2026-01-05 02:00", "2026-01-05 02:00"]))


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("quality.csv", ["line 'to hill'", "Bad"]),
        ("sentinel.csv", ["implausible"]),
        ("unit_column.csv", ["in kW", "ambiguous"]),
        ("rating_mva.csv", ["R_n = 0.532676", "MVA are taken as MW"]),
        ("units_row.csv", ["R_n = 0.532676", "MVA are taken as MW"]),
    ],
)
def test_measure_on_the_field_files(name, said):
    done = run("measure", shared(f"field/{name}"))
    assert all(words in done.stdout + done.stderr for words in said)
    assert done.returncode == (0 if "R_n" in said[0] else 1)


async def test_the_field_files_of_a_historian_and_an_autumn_night(read):
    keys = {
        "columns": {"line": "VarName", "flow": "VarValue"},
        "points": [{"id": "to hill", "limit_mw": 140}],
    }
    assert await read(shared("field/historian_long.csv").read_text(), **keys) == {"to hill": 70.5}
    assert len(parse_series(shared("field/series_autumn.csv").read_text(), "f")) == 4
