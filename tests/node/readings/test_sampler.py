import asyncio
import random
from pathlib import Path

import pytest

from node.errors import UserError
from node.readings.sampler import Sampler
from node.readings.sampling_policy import ChangeFilter
from node.schema.files import validate
from node.sources.base.points import SourcePolicy
from node.sources.base.source import Source
from node.sources.base.values import Reading
from node.sources.registry import Measured
from node.system import clock
from protocol.metric import Line
from protocol.settings import Settings
from tests.support import release

SETTINGS = Settings(expected_nodes=2)


def lines(a, b=50):
    return (Line("a", a, 100), Line("b", b, 100))


def started_filter(**policy):
    made = ChangeFilter(SourcePolicy(**policy), SETTINGS)
    made.start_round(lines(50))
    return made


def test_noise_inside_the_deadband_never_goes_out():
    changes, dice = started_filter(), random.Random(1)
    assert not any(changes.passes(lines(50 + dice.uniform(-2, 2)), t) for t in range(900))


def test_a_slow_drift_goes_out_once_it_adds_up():
    changes = started_filter()
    assert [t for t in range(10) if changes.passes(lines(50 + t), t)] == [6]


def passing_times(changes):
    return [t for t in range(0, 900, 5) if changes.passes(lines(70 + t % 10 * 4), t)]


def test_no_change_is_held_off_by_default():
    assert len(passing_times(started_filter())) == 180


def test_a_hold_off_doubles_while_changes_keep_coming():
    assert passing_times(started_filter(hold_off=210)) == [0, 5, 10, 215, 220, 225, 640, 645, 650]


def test_a_trip_is_never_held_off():
    changes = started_filter(hold_off=210)
    assert changes.passes(lines(70), 0)
    assert not changes.passes(lines(90), 30)
    assert changes.passes(lines(0), 31)


@pytest.mark.parametrize("hold_off", [0, 7, 30, 600])
def test_a_hold_off_answers_as_in_release_0_1(tmp_path, hold_off):
    policy, dice = SourcePolicy(hold_off=hold_off), random.Random(hold_off)
    old = release.load(release.unpack(tmp_path)).ChangeFilter(policy, SETTINGS)
    new, reading = ChangeFilter(policy, SETTINGS), lines(50)
    for now in range(5000):
        if dice.random() < 0.1:
            reading = lines(dice.choice([0, 50, 52, 70, 90]))
        assert new.passes(reading, now) == old.passes(reading, now)


async def test_the_sampler_holds_a_change_off_by_the_clock(monkeypatch):
    now, offers = [0], []
    monkeypatch.setattr(clock, "now", lambda: now[0])
    measured = validate(Measured, {"source": {"kind": "push", "hold_off": 100}}, Path())
    sampler = Sampler(measured, SETTINGS, offers.append)
    for now[0], flow in ((0, 50), (1, 60), (50, 70), (102, 80)):
        sampler.source.accept(f"line,flow_mw,limit_mw\na,{flow},100")
        await sampler._read(0)
        sampler._tell_mesh()
    assert [each.p_mw for each in offers] == [50, 60, 80]


class Scripted(Source):
    behaviour = "good"

    async def read(self, round_number):
        if self.behaviour == "hang":
            await asyncio.Event().wait()
        if self.behaviour == "good":
            return Reading(lines(50), clock.now())
        raise UserError("unplugged") if self.behaviour == "fail" else KeyError("bug")


@pytest.mark.parametrize(
    ("failure", "message"), [("fail", "unplugged"), ("hang", "deadline"), ("bug", "unexpectedly")]
)
async def test_a_failed_source_is_held_then_withdrawn_then_restored(monkeypatch, failure, message):
    now, offers = [0], asyncio.Queue()
    monkeypatch.setattr(clock, "now", lambda: now[0])
    policy = {"kind": "push", "poll": 0.01, "deadline": 0.01, "max_age": 100}
    sampler = Sampler(validate(Measured, {"source": policy}, Path()), SETTINGS, offers.put_nowait)
    sampler.source = source = Scripted()
    running = asyncio.create_task(sampler.run())
    assert ((await offers.get()).p_mw, sampler.quality) == (100, "good")

    source.behaviour, now[0] = failure, 99
    sampler.start_round(1)
    assert ((await offers.get()).p_mw, sampler.quality, sampler.age) == (100, "held", 99)
    assert message in sampler.error

    now[0] = 101
    assert (await offers.get(), sampler.quality) == (None, "none")
    source.behaviour = "good"
    assert ((await offers.get()).p_mw, sampler.error) == (100, None)
    running.cancel()
