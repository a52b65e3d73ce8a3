import csv
import io
import json
import os
import time
from types import SimpleNamespace

import pytest

from node.errors import UserError
from node.schema.files import validate
from node.sources.registry import Measured, open_source
from node.sources.series.source import parse_series
from node.sources.tables import watched_file
from node.sources.tables.entries import parse_lines
from protocol.metric import contribution_of
from tests.support.processes import run
from tests.support.shared import FEEDERS_CSV, FEEDERS_R_N, shared

HEADER = "line,flow_mw,limit_mw\n"


def continental(text):
    return text.replace(",", ";").replace(".", ",")


def columns(text, arrange):
    return "".join(",".join(arrange(row.split(","))) + "\n" for row in text.splitlines())


def as_json(text):
    rows = csv.DictReader(io.StringIO(text))
    return [{k: v if k == "line" else float(v) for k, v in row.items()} for row in rows]


FORMS = {
    "plain": lambda text: text.encode(),
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.replace("\n", "\né", 1).encode("cp1252"),
    "cp1251": lambda text: text.replace("\n", "\nЛиния ", 1).encode("cp1251"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "decimal commas": lambda text: continental(text).encode(),
    "excel's separator hint": lambda text: ("sep=;\n" + continental(text)).encode(),
    "tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "upper case": lambda text: text.upper().encode(),
    "written-out headers": lambda text: text.replace("_mw", " (MW)").encode(),
    "other order": lambda text: columns(text, lambda row: row[::-1]).encode(),
    "extra columns": lambda text: columns(text, lambda row: ["x", *row, "y"]).encode(),
    "title and blank rows": lambda text: (
        "Report, May\n\n" + text.replace("\n", "\n,,\n")
    ).encode(),
    "units row": lambda text: text.replace("\n", "\n,MW,MW\n", 1).encode(),
    "empty units row": lambda text: text.replace("\n", "\n,-,-\n", 1).encode(),
    "true minus": lambda text: text.replace("-", "\u2212").encode(),
    "json": lambda text: json.dumps(as_json(text)).encode(),
    "json object": lambda text: json.dumps({"lines": as_json(text)}).encode("utf-16"),
}


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(watched_file, "_AT_REST_SECONDS", 0)
    return tmp_path / "flows.csv"


def source_for(file, kind="file", **keys):
    return open_source(validate(Measured, {"source": {"kind": kind, "path": file, **keys}}, file))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sample", ["ours", "east"])
async def test_each_form_gives_the_clean_files_result(file, sample, form):
    text, p_mw, r_n = FEEDERS_CSV, 100, FEEDERS_R_N
    if sample == "east":
        text, p_mw, r_n = shared("examples/east.csv").read_text(), 40, 0.742616
    file.write_bytes(FORMS[form](text))
    own = contribution_of((await source_for(file).read(0)).lines)
    assert (own.p_mw, round(own.r_n, 6)) == (p_mw, r_n)


@pytest.mark.parametrize(
    ("rows", "flow"),
    [
        ("a;1.234;20,5", 1234),
        ("a;1,234;20,5", 1.234),
        ("a;1.234;20.5", 1.234),
        ("a;1.234,5;2000", 1234.5),
        ("a;1\u00a0234,5;2000", 1234.5),
        ("a;0,125;20", 0.125),
        ("a;(60);90", -60),
    ],
)
def test_the_rest_of_the_file_tells_a_decimal_mark_from_a_thousands_mark(rows, flow):
    assert parse_lines(HEADER.replace(",", ";") + rows, "f")[0].flow_mw == flow


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (HEADER + "a,30,45\nb,1", "line 3: only 2 of 3 cells"),
        (HEADER + "a,30,", "line 2: limit_mw is empty"),
        (HEADER + "a,nan,45", "'nan' is not a number"),
        (HEADER + "a,1e99,45", "check the unit"),
        (HEADER + "a,30,0", "give the line's rating"),
        (HEADER + "a,30,5,45,0", "5 cells under 3 headers"),
        (HEADER + 'a,"1,234",2000', "decimal or a thousands mark"),
        ("line;flow_mw;limit_mw\na;1.234;2000", "decimal or a thousands mark"),
        (HEADER + "a,1,2\na,1,2", "listed twice"),
        (HEADER + "a,1,2\nTotal,1,2", "looks like a sum"),
        (HEADER + ",kW,kW\na,1,2", "both in mw and in kW"),
        ("line,flow_mvar,limit_mw\na,1,2", "the flow is in 'mvar', but must be in active"),
        ("line,flow_mw,flow_mw,limit_mw\na,1,1,2", "flow_mw appears twice"),
        ('[{"line": "a", "flow_mw": 1, "limit_mw": 2}', "not valid JSON"),
        ('[{"line": "a", "flow_mw": true, "limit_mw": 2}]', "'True' is not a number"),
        ('{"lines": []}', "no rows of data"),
    ],
)
def test_an_ambiguous_or_broken_table_is_refused_with_its_cause(text, message):
    with pytest.raises(UserError, match=message):
        parse_lines(text, "f")


async def test_a_file_cut_at_any_byte_is_refused_or_has_the_right_lines(file):
    source = source_for(file, expect=["Quay", "Hill", "Infeed"])
    file.write_text(FEEDERS_CSV)
    whole = (await source.read(0)).lines
    for length in range(len(FEEDERS_CSV) - 1):
        file.write_text(FEEDERS_CSV[:length])
        with pytest.raises(UserError):
            await source.read(0)
        file.write_text(FEEDERS_CSV)
        assert (await source.read(0)).lines == whole


async def test_a_file_in_the_writing_is_refused_but_one_replaced_whole_is_read(file, monkeypatch):
    def meanwhile(action):
        monkeypatch.setattr(watched_file, "_AT_REST_SECONDS", 60)
        monkeypatch.setattr(watched_file, "time", SimpleNamespace(time=time.time, sleep=action))

    file.write_text(HEADER + "Quay,50,100\n")
    meanwhile(lambda _: file.write_text(FEEDERS_CSV))
    with pytest.raises(UserError, match="still being written"):
        await source_for(file).read(0)
    file.with_name("next").write_text(FEEDERS_CSV)
    meanwhile(lambda _: file.with_name("next").replace(file))
    assert len((await source_for(file).read(0)).lines) == 3


async def test_a_missing_stale_or_special_file_is_no_reading(file):
    with pytest.raises(UserError, match="No such file"):
        await source_for(file).read(0)
    file.write_text(FEEDERS_CSV)
    os.utime(file, (0, 0))
    with pytest.raises(UserError, match="not rewritten for over 60 s"):
        await source_for(file, stale_after=60).read(0)
    file.unlink()
    os.mkfifo(file)
    with pytest.raises(UserError, match="not a regular file"):
        await source_for(file).read(0)


async def test_a_series_plays_one_step_a_round_in_time_order_and_repeats(file):
    file.write_text("timestamp,line,flow,limit\n2026-01-02 00:15,a,2,9\n2026-01-02 00:00,a,1,9\n")
    source = source_for(file, "series")
    assert [(await source.read(n)).lines[0].flow_mw for n in range(3)] == [1, 2, 1]


def test_a_step_that_lacks_a_line_is_refused():
    with pytest.raises(UserError, match="'2' has no row for line 'b'"):
        parse_series("timestamp,line,flow,limit\n1,a,1,9\n1,b,1,9\n2,a,1,9\n", "f")


def test_measure_shows_users_text_as_text(file):
    file.write_text(HEADER + "[red]é\x1b[2J,1.5,2\n")
    assert "[red]é\\x1b[2J" in run("measure", file).stdout
    assert run("measure", file, env=os.environ | {"PYTHONIOENCODING": "ascii"}).returncode == 0


def test_a_config_takes_a_mark_crlf_and_the_american_spelling(lab):
    config = lab.config("a", 47, [48])
    text = config.read_text().replace("neighbours", "neighbors").replace("\n", "\r\n")
    config.write_bytes(text.encode("utf-8-sig"))
    assert "1 neighbour(s)" in run("check", config).stdout
