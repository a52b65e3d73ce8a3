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
        return {"lookahead": None, "margin_threshold": 0.05, "stress": 0.3}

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
    monkeypatch.setattr(Forecaster, "relief_for", lambda *_, **__: None)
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
    monkeypatch.setattr(Forecaster, "remedies_for", lambda _, x, *__: searched.append(x) or [])
    await post.lookout.look()
    assert len(searched) == 1


def trip_during(name, post, monkeypatch, line=2):
    """The tally tells of a trip while the forecaster is at that work, which then goes on."""
    work, tripped = getattr(Forecaster, name), asyncio.Event()
    loop, outcomes = asyncio.get_running_loop(), []

    async def watch(_):
        await tripped.wait()
        post.opened = line
        yield {"stress": 0.4}

    def slowly(*arguments, **options):
        loop.call_soon_threadsafe(tripped.set)
        wait_for(lambda: post.lookout._newest.open_lines == [line], 20)
        outcomes.append("given up")
        found, outcomes[-1] = work(*arguments, **options), "done"
        return found

    monkeypatch.setattr(lookout, "watch", watch)
    monkeypatch.setattr(Forecaster, name, slowly)
    return outcomes


async def test_a_trip_is_surveyed_at_once_and_ends_a_margin_but_never_two_in_a_row(
    post, monkeypatch
):
    post.lookout = lookout.Lookout(forecaster_of("ieee39"), Path(), every=600)
    monkeypatch.setattr(Forecaster, "remedies_for", lambda *_: pytest.fail("a margin comes first"))
    for line, outcome, verdicts in (2, "given up", 0), (3, "done", 1), (2, "given up", 1):
        with monkeypatch.context() as patched:
            outcomes = trip_during("with_margin", post, patched, line)
            post.now += 1
            assert await post.lookout.look() is None
        assert outcomes == [outcome]
        assert len({each["began_s"] for each in post.verdicts}) == verdicts


@pytest.mark.parametrize(("shown", "then", "is_published"), [(0.5, 0.4, False), (0.4, 0.5, True)])
async def test_a_margin_that_a_trip_has_overtaken_goes_out_only_if_it_is_worse(
    post, monkeypatch, shown, then, is_published
):
    post.lookout, post.scale = lookout.Lookout(forecaster_of("ieee39"), Path(), every=600), shown
    await post.lookout.look()
    post.now, post.scale = 5, then
    trip_during("relief_for", post, monkeypatch)
    await post.lookout.look()
    assert post.verdicts[-1]["began_s"] == 5 * is_published


async def test_a_trip_ends_the_search_for_remedies(post, monkeypatch):
    post.lookout, post.scale = lookout.Lookout(forecaster_of("ieee39"), Path(), every=600), 1
    monkeypatch.setattr(Forecaster, "relief_for", lambda *_, **__: None)
    outcomes = trip_during("remedies_for", post, monkeypatch)
    assert await post.lookout.look() is None
    assert outcomes == ["given up"]


@pytest.mark.parametrize(("torn", "has_margin"), [(4, True), (99, False)])
async def test_it_surveys_again_while_a_trip_is_being_read_but_not_for_ever(
    post, monkeypatch, torn, has_margin
):
    async def take_survey(socket):
        ends, survey = await post.take_survey(socket)
        surveys.append(survey)
        half_read = [x._replace(flow_mw=x.flow_mw * (1 + n % 2)) for n, x in enumerate(ends)]
        return half_read if len(surveys) <= torn else ends, survey

    surveys = []
    await post.lookout.look()
    monkeypatch.setattr(lookout, "take_survey", take_survey)
    await post.lookout.look()
    assert (post.verdicts[-1]["margin"] is not None) == has_margin
    assert len(surveys) == min(torn + 1, 6)


@pytest.mark.parametrize(("stress", "is_news"), [(0.3001, False), (0.31, True)])
async def test_a_change_in_the_tally_brings_the_next_survey_forward(
    post, monkeypatch, stress, is_news
):
    async def watch(_):
        yield {"stress": stress, "r_cf": None}

    monkeypatch.setattr(lookout, "watch", watch)
    post.lookout._before_survey = {"stress": 0.3, "r_cf": None}
    assert await post.lookout._has_news_before(60) == is_news
