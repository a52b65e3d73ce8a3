from datetime import UTC, datetime, timedelta
from random import Random
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from launcher.grid.curves import load_curve, synthetic_curve
from launcher.grid.load import load_grid
from launcher.grid.moving import Day
from node.errors import UserError
from protocol.metric import contribution_of, r_cf
from tests.support.shared import shared

MIDNIGHT = datetime(2026, 2, 1, tzinfo=UTC)


def quarters(count, start=MIDNIGHT):
    return [start + timedelta(minutes=15 * i) for i in range(count)]


def written(tmp_path, stamps):
    rows = [f"{stamp};{100 + i},5\n" for i, stamp in enumerate(stamps)]
    (tmp_path / "day.csv").write_text("Time;Load (MW)\n" + "".join(rows))
    return tmp_path / "day.csv"


def ramp(count):
    return pytest.approx((100.5 + np.arange(count)) / (100 + count / 2))


@pytest.mark.parametrize(
    "spell",
    [
        datetime.isoformat,
        lambda t: f"{t:%d/%m/%Y %H:%M}",
        lambda t: f"{t:%m/%d/%y %I:%M:%S %p}",
        lambda t: f"{t:%d.%m.%Y %H.%M}",
        lambda t: f"{t:%d %b %Y %Hh%M}",
        lambda t: f"{t:%H:%M}",
        lambda t: f"{t:%Y-%m-%d %H:%M}".removesuffix(" 00:00"),
        lambda t: f"{t:%Y%m%dT%H%M%S}",
        lambda t: f"{t:%Y%m%d%H%M}",
        lambda t: f"{t.timestamp():.0f}",
        lambda t: f"{t.timestamp() / 86400 + 25569:.5f}",
    ],
)
def test_common_date_spellings(tmp_path, spell):
    assert load_curve(written(tmp_path, map(spell, quarters(96)))).demand == ramp(96)


@pytest.mark.parametrize(("day", "rows"), [((3, 28, 23), 92), ((10, 24, 22), 100)])
def test_days_on_which_the_clocks_change(tmp_path, day, rows):
    moments = quarters(rows, datetime(2026, *day, tzinfo=UTC))
    stamps = [f"{t.astimezone(ZoneInfo('Europe/Amsterdam')):%d-%m-%Y %H:%M}" for t in moments]
    assert load_curve(written(tmp_path, stamps)).demand == ramp(rows)


def test_newest_first_hourly_and_several_days(tmp_path):
    assert load_curve(written(tmp_path, quarters(96)[::-1])).demand[::-1] == ramp(96)
    assert len(load_curve(written(tmp_path, quarters(96)[::4])).demand) == 96
    assert load_curve(written(tmp_path, quarters(192)), day=1).demand == ramp(96)


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (quarters(192), "holds 2 days; pick one"),
        (quarters(96)[:40] + quarters(96)[41:], "line 42: is not 15 minutes after"),
        (quarters(50), "not a whole day"),
        (quarters(96)[:8] + quarters(96)[12:], "line 10: is not 15 minutes after"),
        (quarters(96) + quarters(96)[50:51], "has the same time as another row"),
        (["noon"] * 96, "line 2: 'noon' has no time of day"),
    ],
)
def test_what_is_not_one_whole_day_is_refused(tmp_path, stamps, message):
    with pytest.raises(UserError, match=message):
        load_curve(written(tmp_path, stamps))


def table(tmp_path, header, rows):
    (tmp_path / "day.csv").write_text("\n".join([header, *rows]))
    return tmp_path / "day.csv"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date;Time;Load", "{t:%d/%m/%Y};{t:%H:%M};{mw}"),
        ("time,load", "{t:%H:%M}-{end:%H:%M},{mw}"),
        (
            '"Time (CET/CEST)","Day-ahead Total Load Forecast [MW] - BZN|NL",'
            '"Actual Total Load [MW] - BZN|NL"',
            '"{t:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}","7","{mw}"',
        ),
        (
            '"MTU (UTC)","Area","Actual Total Load (MW)","Day-ahead Total Load Forecast (MW)"',
            '"{t:%d/%m/%Y %H:%M} - {end:%d/%m/%Y %H:%M}","BZN|BE","{mw}","7"',
        ),
        (
            "DateTime(UTC)\tResolutionCode\tMapCode\tTotalLoad[MW]\tUpdateTime(UTC)",
            "{t:%Y-%m-%d %H:%M:%S}\tPT15M\tBE\t{mw}\t2026-03-01 04:00:00",
        ),
        (
            "Datetime;Resolution code;Most recent forecast;Total Load",
            "{t:%Y-%m-%dT%H:%M:%S}+01:00;PT15M;7;{mw}",
        ),
    ],
)
def test_published_layouts_in_any_order_and_from_any_hour(tmp_path, header, row):
    rows = [
        row.format(t=t, end=t + timedelta(minutes=15), mw=100.5 + i % 96)
        for i, t in enumerate(quarters(192))
    ]
    for chosen in (rows[:96], rows[48:144], rows[143:47:-1], Random(0).sample(rows[:96], 96)):
        assert load_curve(table(tmp_path, header, chosen)).demand == ramp(96)


def test_stamps_at_the_end_of_each_period(tmp_path):
    stamps = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(15, 1441, 15)]
    assert load_curve(written(tmp_path, stamps)).demand == ramp(96)


def test_a_file_of_several_areas_needs_one_to_be_picked(tmp_path):
    rows = [
        f"{t},{area},{100.5 + i * (area == 'BE')}"
        for i, t in enumerate(quarters(96))
        for area in ("BE", "NL")
    ]
    path = table(tmp_path, "DateUTC,CountryCode,Value", rows)
    with pytest.raises(UserError, match="--area: 'BE', 'NL'"):
        load_curve(path)
    assert load_curve(path, area="BE").demand == ramp(96)


def test_the_field_curves():
    def curve(name):
        return load_curve(shared(f"field/curve_{name}.csv")).demand

    assert curve("starts_at_noon") == pytest.approx(curve("starts_at_midnight"))
    assert curve("ranges") == pytest.approx(curve("starts_at_midnight"))
    assert len(curve("spring_blank")) == 23 * 4


def test_a_tenth_of_the_buses_follow_the_day_and_only_generators_make_up_for_it():
    grid = load_grid("ieee118")
    day = Day.random(grid, synthetic_curve(), np.random.default_rng(0))
    sent = np.array([sum(line.flow_mw for line in lines) for lines in day.lines_at(74)])
    loads_only = grid.base.generation == 0
    moved = loads_only & (abs(sent + grid.base.demand) > 1e-6)
    assert (len(day), len(day.buses)) == (96, 12)
    assert set(moved.nonzero()[0]) == {bus for bus in day.buses if loads_only[bus]}
    start = day.from_base_case_at(28).lines_at(0)
    assert r_cf(map(contribution_of, start)) == pytest.approx(0.743517, abs=1e-6)
