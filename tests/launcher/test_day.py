from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from launcher.grid.curves import load_curve, synthetic_curve
from launcher.grid.day import Day
from launcher.grid.load import load_grid
from node.errors import UserError
from protocol.metric import contribution_of, r_cf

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
        (["noon"] * 96, "line 2: 'noon' has no time of day"),
    ],
)
def test_what_is_not_one_whole_day_is_refused(tmp_path, stamps, message):
    with pytest.raises(UserError, match=message):
        load_curve(written(tmp_path, stamps))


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
