"""A lookout's own loop, with its daemon and its clock replaced."""

import asyncio
import json
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from launcher.local import lookout
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.situation import Situation
from tests.support.outlooks import ends_in, forecaster_of
from tests.support.processes import wait_for


class Post:
    def __init__(self, monkeypatch):
        self.now = self.pause = 0
        self.verdicts, self.scale, self.opened = [], 0.4, None
        self.lookout = lookout.Lookout(forecaster_of("ieee39"), Path(), every=2)
        monkeypatch.setattr(lookout.clock, "now", lambda: self.now)
        for name in ("take_survey", "status_at", "ask"):
            monkeypatch.setattr(lookout, name, getattr(self, name))

    async def take_survey(self, _):
        grid = forecaster_of("ieee39").grid
        flows = grid.flows(grid.base, np.arange(len(grid.ends)) != self.opened)
        ends = ends_in(replace(Situation.of_case(grid.wiring), flows=flows))
        survey = {"nodes": 39, "expected_nodes": 39, "withheld": 0, "unread": {}}
        survey |= {"torn": False, "took_s": 0.1, "lag_s": 1, "began_s": self.now}
        return [x._replace(flow_mw=self.scale * x.flow_mw) for x in ends], survey

    async def status_at(self, *_):
        self.now += self.pause
        return {"lookahead": None, "margin_threshold": 0.05}

    async def ask(self, _, request, __):
        self.verdicts.append(json.loads(request.removeprefix("verdict ")))


@pytest.fixture
def post(monkeypatch):
    return Post(monkeypatch)


async def test_a_pause_between_survey_and_verdict_buys_no_validity(post):
    await post.lookout.look()
    post.pause = 60
    await post.lookout.look()
    verdict = post.verdicts[-1]
    assert verdict["margin"] > 0 and verdict["began_s"] + verdict["valid_s"] < post.now


async def test_it_outlives_a_survey_that_it_cannot_judge_and_says_so(post, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(Forecaster, "with_margin", lambda *_: 10.0**999)
        assert "could not be judged: OverflowError" in await post.lookout.look()
    assert await post.lookout.look() is None
    unjudged, judged = post.verdicts
    assert unjudged["margin"] is None and "could not be judged" in unjudged["problems"][0]
    assert judged["margin"] > 0


async def test_the_table_does_not_wait_for_a_slow_margin_and_makes_the_old_one_no_younger(
    post, monkeypatch
):
    await post.lookout.look()
    with_margin, go = Forecaster.with_margin, threading.Event()
    monkeypatch.setattr(Forecaster, "with_margin", lambda *x: go.wait(60) and with_margin(*x))
    monkeypatch.setattr(Forecaster, "relief_for", lambda *_: None)
    post.now, post.scale, post.verdicts[:-1] = 5, 1, []
    looking = asyncio.create_task(post.lookout.look())
    while len(post.verdicts) < 2 and not looking.done():
        await asyncio.sleep(0.01)
    go.set()
    await looking
    old, early, *_, late = post.verdicts
    assert not old["violations"] and early["violations"] == late["violations"] != []
    assert (early["margin"], early["began_s"]) == (old["margin"], 0)
    assert late["margin"] < 0 and late["began_s"] == 5


async def test_remedies_are_looked_for_though_tables_have_overtaken_the_margin(post, monkeypatch):
    with_margin, searched = Forecaster.with_margin, []

    def slowly(forecaster, outlook):
        wait_for(lambda: post.lookout._newest is not outlook)
        return with_margin(forecaster, outlook)

    post.lookout = lookout.Lookout(forecaster_of("ieee39"), Path(), every=0.01)
    monkeypatch.setattr(Forecaster, "with_margin", slowly)
    monkeypatch.setattr(Forecaster, "remedies_for", lambda _, x, __: searched.append(x) or [])
    await post.lookout.look()
    assert len(searched) == 1


async def test_a_trip_during_a_slow_margin_is_surveyed_at_once_and_goes_before_remedies(
    post, monkeypatch
):
    with_margin, searched = Forecaster.with_margin, []

    async def watch(_):
        post.opened = 2
        yield {"stress": 0.4}

    def slowly(forecaster, outlook):
        wait_for(lambda: post.lookout._newest.open_lines == [2], 20)
        return with_margin(forecaster, outlook)

    post.lookout = lookout.Lookout(forecaster_of("ieee39"), Path(), every=600)
    post.lookout._before_survey = {"stress": 0.3}
    monkeypatch.setattr(lookout, "watch", watch)
    monkeypatch.setattr(Forecaster, "with_margin", slowly)
    monkeypatch.setattr(Forecaster, "remedies_for", lambda _, x, __: searched.append(x) or [])
    assert await post.lookout.look() is None
    assert not searched


@pytest.mark.parametrize(("stress", "is_news"), [(0.3001, False), (0.31, True)])
async def test_a_change_in_the_tally_brings_the_next_survey_forward(
    post, monkeypatch, stress, is_news
):
    async def watch(_):
        yield {"stress": stress, "r_cf": None}

    monkeypatch.setattr(lookout, "watch", watch)
    post.lookout._before_survey = {"stress": 0.3, "r_cf": None}
    assert await post.lookout._has_news_before(60) == is_news
