"""Histories as they are exported."""

import gzip
import shutil
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from launcher.grid.load import load_grid
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import read_ends
from launcher.replay.run import Replay
from launcher.replay.samples import SampleReader
from launcher.replay.tags import Channel, Tag, Tags
from node.errors import UserError
from protocol.metric import contribution_of, r_cf
from protocol.settings import Settings, Thresholds
from tests.support.histories import CASE, flows_at, long, replayed, saved, wide
from tests.support.outlooks import forecaster_of
from tests.support.shared import shared

SCALES = 1.5, 1.4, 1.45


def workbook(path, rows):
    book = openpyxl.Workbook()
    book.active.append(["Remarks"])
    tab = book.create_sheet("flows")
    for row in ["Exported flows"], rows[0]:
        tab.append(row)
    for time, *cells in rows[1:]:
        tab.append([datetime.fromisoformat(time), *map(float, cells)])
    book.save(path := path.with_suffix(".xlsx"))
    return path


def parquet(path, rows):
    import pyarrow.parquet

    times, *columns = zip(*rows[1:], strict=True)
    typed = [list(map(datetime.fromisoformat, times)), *(list(map(float, x)) for x in columns)]
    pyarrow.parquet.write_table(pyarrow.table(typed, names=rows[0]), path)
    return path


def packed(path, rows):
    path.write_bytes(gzip.compress(saved(path, rows).read_text().encode("utf-16")))
    return path


def german(path, rows):
    def row(time, *cells):
        at = datetime.fromisoformat(time)
        return [f"{at:%d.%m.%Y}", f"{at:%H:%M}", *(x.replace(".", ",") for x in cells)]

    return saved(path, [["Date", "Time", *rows[0][1:]], *(row(*x) for x in rows[1:])], ";")


def in_kilowatts(path, rows):
    body = [[time, *(f"{float(x) * 1000:.1f}" for x in cells)] for time, *cells in rows[1:]]
    return saved(path, [["Flows"], rows[0], ["", *["kW"] * len(rows[0][1:])], *body, ["Total"]])


FORMS = {
    "long": lambda path, rows: saved(path, long(rows)),
    "long, by tag": lambda path, rows: saved(
        path, [long(rows)[0], *sorted(long(rows)[1:], key=lambda each: each[1])]
    ),
    "newest first": lambda path, rows: saved(path, [rows[0], *rows[:0:-1]]),
    "semicolons and decimal commas": german,
    "a title, units and a total": in_kilowatts,
    "gzip of UTF-16": packed,
    "workbook": workbook,
    "parquet": parquet,
}


@pytest.mark.parametrize(
    "form", [pytest.param(x, marks=[pytest.mark.peer] * (x == "parquet")) for x in FORMS]
)
def test_each_form_gives_the_same_results(tmp_path, form):
    _, plain = replayed(saved(tmp_path / "plain.csv", wide(SCALES)))
    _, found = replayed(FORMS[form](tmp_path / "other", wide(SCALES)))
    assert len(found) == 3 and found[0]["violations"]
    for key in "time", "violations", "problems":
        assert [each[key] for each in found] == [each[key] for each in plain]
    assert [x["r_cf"] for x in found] == pytest.approx([x["r_cf"] for x in plain], rel=1e-12)


def test_one_end_gives_what_a_mesh_with_both_would_show(tmp_path):
    _, found = replayed(saved(tmp_path / "h.csv", wide(SCALES)))
    stations = map(forecaster_of(CASE).grid.lines_by_bus, flows_at(SCALES))
    exact = [r_cf(map(contribution_of, each)) for each in stations]
    assert [each["r_cf"] for each in found] == pytest.approx(exact, rel=1e-5)


def test_surveys_go_by_the_time_in_their_names(tmp_path):
    grid, files = forecaster_of(CASE).grid, []
    for minute, flows in zip((5, 0), flows_at([1, 0.9]), strict=True):
        by_bus = zip(grid.names, grid.lines_by_bus(flows), strict=True)
        rows = [[node, x.id, x.flow_mw, x.limit_mw / 2] for node, lines in by_bus for x in lines]
        path = tmp_path / f"survey-20260115T12{minute:02}00.csv"
        files.append(saved(path, [["node", "line", "flow_mw", "limit_mw"], *rows]))
    _, (early, late) = replayed(*files)
    assert (early["time"], late["time"]) == ("2026-01-15T12:00:00", "2026-01-15T12:05:00")
    whole = r_cf(map(contribution_of, grid.lines_by_bus(flows_at([1])[0])))
    assert late["r_cf"] == pytest.approx(whole / 2)


@pytest.mark.parametrize(
    ("name", "node", "quantity", "factor"),
    [
        ("1-2", "bus1", "flow_mw", 1),
        ("1-2 [kW]", "bus1", "flow_mw", 0.001),
        ("BUS2.1-2.MVAr", "bus2", "flow_mvar", 1),
        ("1-2_breaker", "bus1", "breaker", 1),
    ],
)
def test_a_tag_may_name_its_bus_and_its_quantity(name, node, quantity, factor):
    tags = Tags(forecaster_of(CASE).grid, {}, None)
    assert tags.of(name) == Tag(Channel(node, "1-2", quantity), factor)


@pytest.mark.parametrize("name", ["1-2 A", "1-2 %", "bus3.1-2", "1-2 forecast", "1-20"])
def test_what_only_looks_like_a_lines_flow_is_not_taken_for_it(name):
    assert Tags(forecaster_of(CASE).grid, {}, None).of(name) is None


def test_the_points_sheet_gives_tags_their_lines_scales_and_signs(tmp_path):
    rows = wide(SCALES)
    _, plain = replayed(saved(tmp_path / "plain.csv", rows))
    rows[0][1] = "PI:4711"
    for row in rows[1:]:
        row[1] = f"{float(row[1]) * -10:.3f}0"
    points = [["station", "line", "address", "scale"], ["bus2", "1-2", "PI:4711", "0.1"]]
    replay, found = replayed(saved(tmp_path / "h", rows), points=saved(tmp_path / "p", points))
    assert [x["r_cf"] for x in found] == pytest.approx([x["r_cf"] for x in plain])
    assert not replay.notes


def test_a_column_that_matches_nothing_is_named_once_with_the_nearest(tmp_path):
    rows = wide(SCALES)
    rows[0][rows[0].index("15-24")] = "15-224"
    replay, found = replayed(saved(tmp_path / "a", rows), saved(tmp_path / "b", long(rows)))
    assert replay.notes == ["left out: no line is named '15-224'; did you mean '15-24'?"]
    assert [(x["unread"], x["problems"]) for x in found] == [(["15-24"], [])] * 3


@pytest.mark.parametrize("turned", [(), ("3-24",), ("1-3", "15-21/2", "11-14")])
def test_turned_signs_are_found_and_mended_among_noisy_meters(tmp_path, turned):
    rows, rng = wide([1] * 6), np.random.default_rng(0)
    for row in rows[1:]:
        row[1:] = (f"{float(x) * rng.normal(1, 0.01) + rng.normal(0, 0.5):.4f}" for x in row[1:])
    _, plain = replayed(saved(tmp_path / "plain.csv", rows))
    for row in rows[1:]:
        for at in map(rows[0].index, turned):
            row[at] = f"{-float(row[at]):.4f}"
    replay, found = replayed(saved(tmp_path / "h.csv", rows))
    assert sorted(each.split("'")[1] for each in replay.notes) == sorted(turned)
    assert found == plain


def test_split_busbars_are_not_taken_for_turned_signs(tmp_path):
    folder, grid = shared("operated/grid2op"), load_grid(str(shared("operated/grid2op/grid36.m")))
    files = [
        shutil.copy(folder / f"point0{x}.csv", tmp_path / f"2026-03-0{x + 1}") for x in range(4)
    ]
    reader = SampleReader(Tags(grid, {}, None), None, None)
    replay = Replay(Forecaster(grid), reader, list(map(Path, files)), 900, None)
    found = list(replay.judged(Settings(1), Thresholds(), False, 1, None))
    assert not replay.notes and any(each["splits"] for each in found)
    for each, file in zip(found, files, strict=True):
        forecaster = Forecaster(grid)
        alone = forecaster.table(forecaster.estimated(read_ends(file)))
        assert each["violations"] == alone["violations"]


def test_a_value_is_held_only_for_the_stated_time_and_the_run_goes_on(tmp_path):
    rows = long(wide([1] * 5))
    for row in rows[1:]:
        if "12:00" not in row[0] and "12:20" not in row[0]:
            row[2:] = ("I/O Timeout", "Good") if row[1] == "1-2" else ("0", "Bad")
    replay, found = replayed(saved(tmp_path / "h.csv", rows), hold=300)
    assert [len(each["held"]) for each in found] == [0, 38, 0, 0, 0]
    assert [each["r_cf"] is None for each in found] == [False, False, True, True, False]
    assert found[1]["r_cf"] == found[0]["r_cf"]
    assert found[2]["problems"] == ["no flow is known at this time"]
    assert list(replay.found.examples.values())[:2] == ["I/O Timeout", "quality Bad"]


def test_an_open_breaker_overrules_its_meter(tmp_path):
    grid = forecaster_of(CASE).grid
    flows = grid.flows(grid.base, np.arange(len(grid.ends)) != 1)
    flows[1] = 40
    rows = [["time", *grid.line_ids, "1-3 breaker"], ["2026-01-15 12:00", *flows, "Open"]]
    _, [found] = replayed(saved(tmp_path / "h.csv", rows))
    assert (found["open_lines"], found["bad_meters"]) == (["1-3"], [])


def test_tags_with_times_of_their_own_are_judged_together(tmp_path):
    rows = long(wide(SCALES))
    _, plain = replayed(saved(tmp_path / "plain.csv", rows))
    for at, row in enumerate(rows[1:]):
        row[0] = f"{row[0][:-2]}{1 + at % 38:02}"
    _, found = replayed(saved(tmp_path / "h.csv", rows))
    assert [x["time"][11:16] for x in found] == ["12:05", "12:10", "12:15"]
    assert [x["r_cf"] for x in found] == [x["r_cf"] for x in plain]


@pytest.mark.parametrize("form", [list, long])
def test_the_hour_that_repeats_comes_twice_and_in_its_order(tmp_path, form):
    rows = wide([1] * 6)
    _, plain = replayed(saved(tmp_path / "plain.csv", rows))
    clock = "01:30", "02:00", "02:30", "02:00", "02:30", "03:00"
    for row, time in zip(rows[1:], clock, strict=True):
        row[0] = f"2026-10-25 {time}"
    replay, found = replayed(saved(tmp_path / "h.csv", form(rows)))
    assert [(x["time"][11:16], x["r_cf"]) for x in found] == [
        (time, x["r_cf"]) for time, x in zip(clock, plain, strict=True)
    ]
    assert set(np.diff(replay.summary.figure("elapsed"))) == {1800}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "no row of headers names a line"),
        (b"time,15_24x\n2026-01-15,1\n", "did you mean '15-24'"),
        (b"time,1-2\nmonday,1\n", "no flow with a date"),
        (b"time,1-2\n2026-01-15,1,5\n", "line 2: 3 cells under 2 headers"),
        (b"time;1-2\n2026-01-15;1.234\n", "line 2: '1.234' could have a decimal or a thousands"),
        (b"time,1-2,1-2 MW\n2026-01-15,1,1\n", "are one meter"),
        (gzip.compress(b"time,1-2\n" * 99)[:-12], "was it copied whole"),
        (b"\x7fELF\0\0\0", "not a text file"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, data, cause):
    (path := tmp_path / "h").write_bytes(data)
    with pytest.raises(UserError, match=cause):
        replayed(path)
