"""Meters on plant, which show the reserves that a bus's lines hide."""

from dataclasses import replace

import numpy as np
import pytest

from launcher.grid.balance import Dispatch
from launcher.lookahead.line_ends import format_ends, parse_ends
from launcher.lookahead.situation import Situation
from protocol.metric import Telemetry
from tests.support.outlooks import ends_in, forecaster_of

BUS1, BUS13 = 0, 12  # each has both plant and load


def surveyed(situation, **readings):
    names, output = situation.grid.names, situation.dispatch.generation
    plant = dict(zip(names, output.tolist(), strict=True)) | readings
    return [x.beside(Telemetry(plant_mw=plant[x.node])) for x in ends_in(situation)]


@pytest.fixture
def known():
    """Bus 13 makes and uses 100 MW more than in the model, which no line shows."""
    usual = Situation.of_case(forecaster_of("ieee24").wiring)
    more = 100 * (np.arange(24) == BUS13)
    powers = usual.dispatch.generation + more, usual.dispatch.demand + more
    return replace(usual, dispatch=Dispatch(*powers))


def estimated(ends):
    return forecaster_of("ieee24").estimated(ends)


def test_a_plants_meter_shows_what_it_has_left(known):
    inferred, metered = (estimated(x).situation for x in (ends_in(known), surveyed(known)))
    output = known.dispatch.generation[BUS13]
    assert inferred.dispatch.generation[BUS13] == pytest.approx(output - 100, abs=5)
    assert metered.dispatch.generation == pytest.approx(known.dispatch.generation, abs=1)
    assert metered.with_reserves.headroom == pytest.approx(known.with_reserves.headroom, abs=1)


def test_reserves_that_are_only_inferred_count_for_less():
    usual = Situation.of_case(forecaster_of("ieee24").wiring)
    inferred, metered = (estimated(x).situation for x in (ends_in(usual), surveyed(usual)))
    assert inferred.dispatch.generation == pytest.approx(metered.dispatch.generation, abs=1)
    assert inferred.with_reserves.headroom.sum() < metered.with_reserves.headroom.sum() - 50


@pytest.mark.parametrize("factor", [0, -1, 1000])
def test_a_meter_that_the_lines_belie_is_named_and_left_out(known, factor):
    outlook = estimated(surveyed(known, bus1=factor * known.dispatch.generation[BUS1]))
    assert [(x["node"], x["quantity"]) for x in outlook.bad_meters] == [("bus1", "plant_mw")]
    assert any(each.startswith("the plant at bus1 reads") for each in outlook.notes)
    assert outlook.situation.plant_meters[[BUS1, BUS13]].tolist() == [False, True]


def test_a_surveys_file_keeps_it(known):
    ends = surveyed(known)
    text = format_ends(ends).encode()
    assert text.splitlines()[0].endswith(b",plant_mw")
    again = {each[:2]: each.telemetry.plant_mw for each in parse_ends(text, "survey")}
    assert again == pytest.approx({each[:2]: each.telemetry.plant_mw for each in ends}, abs=0.01)
