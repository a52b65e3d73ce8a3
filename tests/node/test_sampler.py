import asyncio
import random
from pathlib import Path

import pytest

from node import clock
from node.change_filter import ChangeFilter
from node.config.files import validate
from node.config.policy import SourcePolicy
from node.config.sources import Measured
from node.errors import UserError
from node.sampler import Sampler
from node.sources.base import Reading, Source
from protocol.metric import Line
from protocol.settings import Settings

SETTINGS = Settings(expected_nodes=2)


def lines(a, b=50):
    return (Line("a", a, 100), Line("b", b, 100))


def started_filter():
    made = ChangeFilter(SourcePolicy(), SETTINGS)
    made.start_round(lines(50))
    return made


def test_noise_inside_the_deadband_never_goes_out():
    changes, dice = started_filter(), random.Random(1)
    assert not any(changes.passes(lines(50 + dice.uniform(-2, 2)), t) for t in range(900))


def test_a_slow_drift_goes_out_once_it_adds_up():
    changes = started_filter()
    assert [t for t in range(10) if changes.passes(lines(50 + t), t)] == [6]


def test_no_change_is_held_off_whatever_hold_off_says():
    changes = ChangeFilter(SourcePolicy(hold_off=600), SETTINGS)
    changes.start_round(lines(50))
    assert all(changes.passes(lines(70 + t % 10 * 4), t) for t in range(0, 900, 5))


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
