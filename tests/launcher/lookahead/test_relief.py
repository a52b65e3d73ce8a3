"""Advice, judged by the plain cascade and by the generators' own bounds."""

import threading
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from launcher.grid.balance import Dispatch
from launcher.grid.newton import Newton
from launcher.lookahead.ac_check import AcCheck
from launcher.lookahead.adviser import Adviser
from launcher.lookahead.margin import BLACKOUT
from launcher.lookahead.outage_study import Overtaken
from launcher.lookahead.relief import Relief
from launcher.lookahead.sensitivities import sensitivity_of
from launcher.lookahead.situation import Situation
from launcher.lookahead.verdicts import verdict_of
from protocol.survey.verdict import MAX_VERDICT_BYTES, encode
from tests.support.outlooks import forecaster_of, plain_losses, situation_of


def fatal_outlooks(case):
    forecaster = forecaster_of(case)
    for seed in range(16):
        outlook = forecaster.of_situation(situation_of(case, seed))
        forecaster.advise(outlook)
        if outlook.margin.share < 0:
            yield outlook
        else:
            assert outlook.relief is None


@cache
def relieved_by_generators():
    outlook = next(
        x for x in fatal_outlooks("ieee39") if x.relief is not None and not x.relief[1].any()
    )
    return outlook, forecaster_of("ieee39").relief_for(outlook, 0)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["ieee30", "ieee39"])
def test_what_is_offered_can_be_done_and_leaves_no_outage_fatal(case):
    forecaster, outlooks = forecaster_of(case), list(fatal_outlooks(case))
    grid, advised = forecaster.grid, [each for each in outlooks if each.relief is not None]
    assert len(advised) >= 0.6 * len(outlooks) > 1
    for outlook in advised:
        before, closed = outlook.situation.dispatch, outlook.situation.switched.closed
        after = Dispatch(before.generation + outlook.relief[0], before.demand - outlook.relief[1])
        assert after.generation.sum() == pytest.approx(after.demand.sum())
        assert ((after.generation > -1) & (after.generation < grid.capacity + 1)).all()
        assert (abs(grid.flows(after, closed)) < grid.limits + 1).all()
        assert (
            max(plain_losses(outlook.situation.redispatched(outlook.relief)).values()) <= BLACKOUT
        )
        told = forecaster.told(outlook)
        assert bool(told["last_resort"]) == outlook.relief[1].any() != bool(told["relief"])
        moves = told["relief"] + told["last_resort"]
        assert (forecaster.changes_of(moves) == outlook.relief).all()


def test_the_last_resort_may_cut_more_for_a_larger_blackout_but_clearly_less_than_that():
    forecaster, situation = forecaster_of("ieee39"), situation_of("ieee39", 0, load=(1.0, 1.05))
    forecaster.advise(outlook := forecaster.of_situation(situation))
    cut, at_stake = outlook.relief[1].sum() / situation.demand_mw, plain_losses(situation).values()
    assert BLACKOUT < cut < 0.75 * max(at_stake)
    assert max(plain_losses(situation.redispatched(outlook.relief)).values()) <= BLACKOUT
    relief = forecaster.relief_for(outlook, 0)
    relief._at_stake = cut
    assert not relief.holds(outlook.relief)


@pytest.mark.parametrize("outage", ["generator at bus32", "19-33"])
def test_the_programmes_slopes_are_those_of_whole_flows_where_reserves_make_up_a_loss(outage):
    situation = situation_of("ieee39", 0, load=(0.7, 0.7), lines_out=0)
    listed, changes = situation.contingencies, np.zeros((2, 39))
    [number] = [x for x in range(len(listed)) if listed[x].name == outage]
    changes[[0, 0, 1], [29, 37, 7]] = -3, 1, 2
    moved = situation.redispatched(changes).flows_after(number) - situation.flows_after(number)
    effect = sensitivity_of(situation, number)
    lines = listed.after(number)[0].nonzero()[0]
    assert [(effect.slopes(x) * changes).sum() for x in lines] == pytest.approx(
        moved[lines], abs=0.02
    )


def test_advice_does_not_hold_if_it_is_too_little_or_cannot_be_done():
    outlook, relief = relieved_by_generators()
    found, unbalanced, at_a_load = outlook.relief, outlook.relief.copy(), outlook.relief.copy()
    unbalanced[0, found[0].argmin()] -= 5
    at_a_load[0, [2, found[0].argmax()]] += 5, -5
    assert relief.holds(found)
    assert not forecaster_of("ieee39").relief_for(outlook, wanted=1).holds(found)
    assert not any(map(relief.holds, (0 * found, 0.02 * found, -found, unbalanced, at_a_load)))


def test_a_margin_that_is_out_of_reach_does_not_cost_the_advice_that_ends_the_threat():
    outlook, forecaster = relieved_by_generators()[0], forecaster_of("ieee39")
    relief = forecaster.relief_for(outlook, wanted=5, or_less=True)
    found = relief.find(thorough=False)
    assert relief.holds(found) and not found[1].any()
    after = forecaster.of_situation(outlook.situation.redispatched(found))
    assert 0 < after.margin.share < 5
    # Now there is no threat to end, so only the margin that is wanted will do.
    assert not forecaster.relief_for(after, wanted=5, or_less=True).holds(0.01 * found)


def test_advice_that_overloads_a_line_does_not_hold_even_if_nothing_comes_of_that():
    outlook, _ = relieved_by_generators()
    before, changes = outlook.situation, outlook.relief
    after = abs(before.redispatched(changes).flows)
    rising = (after - abs(before.flows)).argmax()
    no_check = SimpleNamespace(applies=False, suspects=lambda *_: [], loadings=lambda: np.zeros(1))
    no_check.after = lambda _: no_check
    for share, holds in ((1.01, True), (0.9, False)):
        limits = np.full(len(after), 1e6)
        limits[rising] = share * after[rising]
        relief = Relief(replace(before, limits=limits), 2, 1, no_check)
        relief._worst_now = 1  # so that no cascade speaks against it
        assert relief.holds(changes) == holds


def test_shown_advice_stays_while_it_holds_and_goes_when_it_does_not():
    outlook, relief = relieved_by_generators()
    shown, advising = outlook.relief.copy(), Adviser()
    assert advising.advise(relief, shown) is shown
    assert advising.advise(None, shown) is None
    assert relief.holds(advising.advise(relief, -shown), thorough=False)


HASTY, SOUND = np.array([[1.0, -1], [0, 0]]), np.array([[2.0, -2], [0, 0]])
NONE = 0 * HASTY


def slow_relief(go, in_the_end, passing=(HASTY, SOUND)):
    """Its thorough work waits for `go`, and then passes `in_the_end` alone."""

    def holds(changes, thorough=True):
        good = go.wait() and [in_the_end] if thorough else passing
        return any(changes is each for each in good)

    def find(thorough=True):
        return go.wait() and in_the_end if thorough else HASTY

    return SimpleNamespace(holds=holds, find=find)


@pytest.mark.parametrize("in_the_end", [HASTY, SOUND, None])
def test_first_advice_says_that_it_is_unchecked_and_gives_way_to_the_thorough_answer(in_the_end):
    go, advising = threading.Event(), Adviser()
    for shown in (NONE, HASTY):
        assert advising.advise(slow_relief(go, in_the_end), shown) is HASTY
        assert "still being checked" in advising.note
    go.set()
    for _ in range(3):  # and what was refuted does not come back
        advising._search.join()
        shown = advising.advise(slow_relief(go, in_the_end), NONE if shown is None else shown)
        assert (shown is in_the_end, advising.note) == (True, None)


def test_an_answer_for_earlier_flows_is_checked_anew():
    go, advising = threading.Event(), Adviser()
    advising.advise(slow_relief(go, SOUND), NONE)
    assert advising.advise(slow_relief(go, None, passing=()), HASTY) is None
    assert "still being looked for" in advising.note
    go.set()
    advising._search.join()
    assert advising.advise(slow_relief(go, None, passing=()), NONE) is not SOUND


@pytest.mark.parametrize(("moves", "kept"), [(20, 20), (400, 0)])
def test_a_verdict_fits_the_wire_and_never_carries_part_of_the_advice(moves, kept):
    name = "é" * 100
    outage = {"line": name, "lost_mw": 1, "trips": [name] * 500, "collapse": False}
    move = {"node": name, "bus": name, "change_mw": 1.0, "cuts_demand": False}
    told = {"margin": -0.1, "outages": [outage] * 5, "nearest": None, "problems": []}
    told |= {"relief": [move] * moves, "last_resort": [], "notes": [name * 9] * 9}
    verdict = verdict_of(told, 1, 10)
    assert len(encode(verdict)) < MAX_VERDICT_BYTES
    assert len(verdict["relief"]) == kept
    assert all(len(x["trips"]) + x["more_trips"] == 500 for x in verdict["outages"])
    assert ("too many moves" in verdict["notes"][0]) == (not kept)


def test_advice_whose_thorough_check_crashes_is_withdrawn_and_the_note_says_why():
    def find(thorough=True):
        return 1 / 0 if thorough else HASTY

    relief = SimpleNamespace(find=find, holds=lambda x, thorough=True: x is find(thorough))
    advising = Adviser()
    advising.advise(relief, HASTY)
    advising._search.join()
    assert advising.advise(relief, HASTY) is None
    assert "its check failed: ZeroDivisionError" in advising.note


def test_advice_that_overloads_a_line_only_by_its_mvar_is_not_borne():
    """6-10 of RTS 24 is a cable, whose charging current takes up much of its rating."""
    situation = Situation.of_case(forecaster_of("ieee24").wiring)
    check = AcCheck(Newton(situation.grid.wiring), situation, 2)

    def holds(mw):
        changes = np.zeros((2, 24))
        changes[0, [1, 12]] = -mw, mw
        assert (abs(situation.redispatched(changes).flows) < situation.limits).all()
        return Relief(situation, 2, 1, check)._is_borne_in_ac(situation.redispatched(changes))

    assert holds(10) and not holds(170)


def test_a_search_that_a_trip_overtakes_is_no_failure_and_the_next_one_hurries():
    def overtaken(*_, **__):
        raise Overtaken

    advising = Adviser()
    assert advising.advise(SimpleNamespace(find=overtaken, holds=lambda *_, **__: 0), NONE) is None
    advising._search.join()
    go = threading.Event()
    assert advising.advise(slow_relief(go, SOUND), NONE) is HASTY
    go.set()
