"""A lookout's flight recorder, and its files in a replay."""

import gzip

import pytest

from launcher.local.recorder import FlightRecorder
from launcher.lookahead.line_ends import LineEnd, ends_of
from protocol.metric import Telemetry
from tests.support.histories import CASE, flows_at, replayed
from tests.support.outlooks import forecaster_of

START = 1_800_000_000.125


def survey(scale):
    grid = forecaster_of(CASE).grid
    return ends_of(grid.names, grid.lines_by_bus(flows_at([scale])[0]))


def record(folder, surveys, news, **options):
    recorder = FlightRecorder(folder, **options)
    for at, (ends, its) in enumerate(zip(surveys, news, strict=True)):
        recorder.note(START + 2 * at, ends, its)
        recorder.wait()
    return recorder


def kept(folder, kind):
    """The numbers of the surveys."""
    replay, _ = replayed(*folder.glob(f"{kind}-*"))
    return [round((time.instant - START) / 2) for time, _ in replay.ends()]


def test_it_keeps_every_survey_round_an_event_and_few_between(tmp_path):
    record(tmp_path, [survey(1)] * 70, [0] * 30 + [1] * 5 + [2] * 35, every=60)
    assert kept(tmp_path, "event") == list(range(15, 50))
    assert kept(tmp_path, "routine") == [0, 30, 60]


def test_replayed_it_gives_the_lookouts_verdicts_with_all_that_its_surveys_lacked(tmp_path):
    whole = survey(1)
    surveys = [
        whole,
        [x for x in survey(1.3) if x.node != "bus3"],
        [x._replace(flow_mw=-x.flow_mw) if x.line == "1-2" else x for x in whole],
        [*whole, LineEnd("=bus1", '-x,"y', 500.0, 600.0)],
        [
            x._replace(node="=" + x.node).between(x.node, "").beside(Telemetry(busbar=1))
            for x in whole
        ],
    ]
    record(tmp_path, surveys, range(len(surveys)))
    replay, found = replayed(tmp_path, margin_threshold=0.05)
    forecaster = forecaster_of(CASE)
    for ends, judged, (_, read) in zip(surveys, found, replay.ends(), strict=True):
        assert {(x, x.buses, x.telemetry) for x in read} == {
            (x, x.buses, x.telemetry) for x in ends
        }
        told = forecaster.told(forecaster.of_ends(ends))
        assert all(judged[key] == told[key] for key in told.keys() & judged.keys())
    assert found[0]["margin"] != found[1]["margin"] and found[3]["problems"]
    assert b",=bus" not in gzip.decompress(next(tmp_path.glob("event-*")).read_bytes())


def test_a_storm_stays_within_the_budget_and_spares_the_routine_record_and_other_files(tmp_path):
    (tmp_path / "event-mine.csv.gz").write_bytes(b"")
    record(tmp_path, [survey(1)] * 300, range(300), budget_mb=0.05, every=200)
    assert sum(each.stat().st_size for each in tmp_path.iterdir()) <= 0.05 * 2**20
    (tmp_path / "event-mine.csv.gz").unlink()
    assert kept(tmp_path, "routine") == [0, 100, 200]
    assert kept(tmp_path, "event")[-20:] == list(range(280, 300))


@pytest.mark.parametrize("is_mended", [False, True])
def test_a_folder_that_cannot_be_written_is_told_of(tmp_path, is_mended):
    recorder = FlightRecorder(folder := tmp_path / "record", every=0)
    folder.rmdir()
    for at in (0, 1):
        recorder.note(START + at, survey(1), 0)
        recorder.wait()
        assert bool(recorder.problem) != bool(is_mended and at)
        if is_mended:
            folder.mkdir(exist_ok=True)
