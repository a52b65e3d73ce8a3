"""The grid as it is operated: splits, taps, lines back, bad meters, one's own area and names.

Surveys are made by PYPOWER's AC power flow, on cases that are changed as the grid would be.
"""

import json
from copy import deepcopy

import numpy as np
import pytest
from pypower import case24_ieee_rts, case39, ppoption, runpf
from pypower.idx_brch import BR_STATUS, BR_X, PF, PT, QF, QT, SHIFT, TAP
from pypower.idx_bus import BASE_KV, BUS_TYPE, PD, QD, VM

from launcher.grid.balance import Dispatch
from launcher.grid.case import Case, TapChanger
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.naming import buses_in
from launcher.lookahead import busbars, fit, plausibility
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import LineEnd, ends_of, format_ends, parse_ends
from node.errors import UserError
from protocol.metric import Telemetry
from tests.support.n_minus_1 import rts_ends
from tests.support.shared import shared
from tests.support.sites import call

RTS, NEW_ENGLAND = case24_ieee_rts.case24_ieee_rts(), case39.case39()


def grid_of(data, **more):
    tables = (data[key].astype(float) for key in ("bus", "gen", "branch"))
    return Grid(Case("case", data["baseMVA"], *tables, **more))


def survey(model, change=lambda branch, row: None, moved=(), signals=False, seed=0):
    """`moved` has a bus's number, and the lines that go to its second busbar. With the truth."""
    data, grid, rng = deepcopy(model), grid_of(model), np.random.default_rng(seed)
    row, homes = grid.branch_names.index, data["branch"][:, :2].astype(int) - 1
    change(data["branch"], row)
    for bus, *lines in moved:
        data["bus"] = np.vstack([data["bus"], data["bus"][bus - 1]])
        data["bus"][-1, [0, BUS_TYPE, PD, QD]] = len(data["bus"]), 1, 0, 0
        for ends in (data["branch"][row(line), :2] for line in lines):
            ends[ends == bus] = len(data["bus"])
    solved, has_converged = runpf.runpf(data, ppoption.ppoption(VERBOSE=0, OUT_ALL=0))
    assert has_converged
    ends, branch = [], solved["branch"]
    for name, line, at in zip(grid.branch_names, branch, homes, strict=True):
        for end, columns in enumerate(([PF, QF], [PT, QT])):
            mw, mvar = rng.normal(line[columns], np.hypot(0.01 * line[columns], 0.003 * line[5]))
            bus = solved["bus"][int(line[end]) - 1]
            kv = rng.normal(bus[VM], 0.003) * bus[BASE_KV] * line[BR_STATUS]
            busbar = 1 + int(bus[0] > len(grid.names)) if signals and kv else None
            found = LineEnd(grid.names[at[end]], name, mw, line[5])
            ends.append(found.beside(Telemetry(mvar, kv, busbar)))
    return ends, (branch[:, PF] - branch[:, PT]) / 2


def setting(line, column, value):
    return lambda branch, row: branch.__setitem__((row(line), column), value)


def changed(ends, node, line, **values):
    def change(end):
        told = {key: values[key] for key in values if key in Telemetry._fields}
        plain = end._replace(**{key: values[key] for key in values.keys() - told})
        return plain.beside(end.telemetry._replace(**told))

    assert (node, line) in {each[:2] for each in ends}
    return [change(each) if each[:2] == (node, line) else each for each in ends]


def assert_estimates(grid, ends, truth):
    found = fit.fit(grid.wiring, ends)
    assert found.problems == []
    assert found.situation.flows == pytest.approx(truth, abs=0.02 * grid.limits.max())
    return found


SPLIT = (16, "16-17", "16-19")
IN_WORDS = "bus16 is split: 16-17 and 16-19 on one busbar, 14-16 and 15-16 on the other"


@pytest.mark.parametrize("signals", [True, False])
def test_a_split_is_found_and_outages_are_played_out_on_it(signals):
    grid, (ends, truth) = grid_of(RTS), survey(RTS, moved=[SPLIT], signals=signals)
    found = assert_estimates(grid, ends, truth)
    (split,) = found.splits
    assert sorted(split["busbars"]) == [["14-16", "15-16"], ["16-17", "16-19"]]
    assert (split["signalled"], found.bad_meters, len(found.notes)) == (signals, [], 1)
    assert sorted(found.notes[0].split()) == sorted(IN_WORDS.split())
    # The second busbar has no load, so what one of its lines loses, the other does.
    lines = [grid.line_ids.index(each) for each in SPLIT[1:]]
    factors, _ = found.situation.switched.outage_factors(np.array(lines[:1]))
    assert abs(factors[lines[1], 0]) == pytest.approx(1)


def test_two_splits_beside_an_open_line():
    moved = [(9, "3-9", "9-11"), SPLIT]
    ends, truth = survey(RTS, setting("12-23", BR_STATUS, 0), moved)
    found = assert_estimates(grid := grid_of(RTS), ends, truth)
    assert [each["bus"] for each in found.splits] == ["bus9", "bus16"]
    assert [grid.line_ids[line] for line in found.open_lines] == ["12-23"]


def test_a_split_that_a_short_loop_keeps_slight():
    model, ids = deepcopy(RTS), grid_of(RTS).line_ids
    loop = [
        at
        for at, x in enumerate(ids)
        if x.startswith(("16-17", "17-18", "18-21", "15-21", "15-16"))
    ]
    model["branch"][loop, 2:4] /= 20
    found = assert_estimates(grid_of(model), *survey(model, moved=[(16, "14-16", "15-16")]))
    assert [each["bus"] for each in found.splits] == ["bus16"]


def test_a_wrong_busbar_signal_is_overruled():
    ends, truth = survey(RTS, moved=[SPLIT], signals=True)
    ends = changed(changed(ends, "bus16", "16-17", busbar=1), "bus16", "15-16", busbar=2)
    found = assert_estimates(grid_of(RTS), ends, truth)
    assert sorted(found.splits[0]["busbars"]) == [["14-16", "15-16"], ["16-17", "16-19"]]


@pytest.mark.parametrize("balanced", [True, False], ids=["kept", "dropped"])
def test_busbars_that_exchange_power_are_coupled(monkeypatch, balanced):
    if not balanced:
        monkeypatch.setattr(busbars.BusBalance, "allows", lambda *x: np.ones(len(x[-1]), bool))
    ends, _ = survey(RTS, signals=True)
    ends = changed(changed(ends, "bus11", "9-11", busbar=2), "bus11", "10-11", busbar=2)
    assert (fit.fit(grid_of(RTS).wiring, ends).splits == []) == balanced


@pytest.mark.parametrize("quantity", ["flow_mw", "flow_mvar", "kv"])
def test_a_wrong_meter_is_named_and_does_not_move_the_estimate(quantity):
    ends, truth = survey(RTS)
    wrong = {"flow_mw": 20, "flow_mvar": 120, "kv": 255}[quantity]
    found = assert_estimates(
        grid_of(RTS), changed(ends, "bus14", "11-14", **{quantity: wrong}), truth
    )
    assert found.bad_meters == [{"node": "bus14", "line": "11-14", "quantity": quantity}]


def test_a_model_that_is_a_little_off_everywhere_gets_a_margin_and_no_split():
    grid = grid_of(RTS)
    for seed in range(12):
        factors = np.random.default_rng(seed).normal(1, 0.03, len(grid.line_ids))
        ends, _ = survey(RTS, lambda x, _, by=factors: x[:, BR_X].__imul__(by), seed=seed)
        found = fit.fit(grid.wiring, ends)
        assert (found.problems, found.splits, found.bad_meters) == ([], [], [])


def test_a_wrong_impedance_is_no_split():
    found = fit.fit(grid_of(RTS).wiring, survey(RTS, setting("11-14", BR_X, 0.4))[0])
    assert found.situation is None
    assert "at both ends, but by the model" in found.problems[0]


def test_a_tap_that_is_off_is_estimated():
    found = assert_estimates(grid_of(RTS), *survey(RTS, setting("9-11", TAP, 0.98)))
    assert found.notes[0].startswith("9-11 is at a ratio of 0.9")
    assert found.bad_meters == []


@pytest.mark.parametrize("position, fits", [(8, True), (-8, False)])
def test_a_metered_tap_counts_by_the_models_table_unless_the_flows_belie_it(position, fits):
    row = grid_of(RTS).line_ids.index("9-11")
    grid = grid_of(RTS, tap_changers={row: TapChanger(-10, tuple(range(-10, 11)), shifts=True)})
    ends, truth = survey(RTS, setting("9-11", SHIFT, 8))
    found = assert_estimates(grid, changed(ends, "bus9", "9-11", tap=position), truth)
    assert found.situation.switched.wiring.grid.branches[row, SHIFT] == pytest.approx(8, abs=0.4)
    assert found.bad_meters == [{"node": "bus9", "line": "9-11", "quantity": "tap"}] * (not fits)


def test_a_line_that_the_model_has_out_is_back_once_it_carries_power():
    model = deepcopy(RTS)
    model["branch"][grid_of(RTS).line_ids.index("12-23"), BR_STATUS] = 0
    forecaster = Forecaster(grid_of(model))
    back, out = (forecaster.told(forecaster.of_ends(survey(x)[0])) for x in (RTS, model))
    assert back["notes"] == ["back in service, though the model has it out: 12-23"]
    whole = Forecaster(grid_of(RTS)).of_ends(survey(RTS)[0])
    assert back["margin"] == pytest.approx(whole.margin.share, abs=0.01)
    assert (out["notes"], out["problems"]) == ([], [])


def test_beside_mvar_a_limit_is_one_on_mva():
    grid, (ends, _) = grid_of(RTS), survey(RTS)
    line, plain = grid.line_ids.index("6-10"), [LineEnd(*end) for end in ends]
    in_ac, in_dc = (fit.fit(grid.wiring, each) for each in (ends, plain))
    assert in_dc.situation.limits[line] == 175
    assert np.hypot(in_ac.situation.continuous_mw[line], in_ac.mvar[line]) == pytest.approx(175)
    assert in_ac.situation.continuous_mw[line] < 130  # the cable's charging takes that much


def test_stations_that_meter_only_mw_mix_with_the_others():
    ends, truth = survey(RTS, moved=[SPLIT])
    ends = [LineEnd(*end) if int(end.node[3:]) < 11 else end for end in ends]
    assert assert_estimates(grid_of(RTS), ends, truth).splits[0]["bus"] == "bus16"


def scaled(ends, mw=1, limit=1, mvar=1, kv=1):
    return [
        x._replace(flow_mw=mw * x.flow_mw, limit_mw=limit * x.limit_mw).beside(
            Telemetry(mvar * x.telemetry.flow_mvar, kv * x.telemetry.kv)
        )
        for x in ends
    ]


@pytest.mark.parametrize(
    "factors, cause",
    [
        ({"mw": 0.01, "mvar": 0.01}, "per unit or GW"),
        ({"mw": 1000, "limit": 1000, "mvar": 1000}, "kW"),
        ({"limit": 1000}, "the limits are 1e+03 times"),
        ({"mw": -1, "mvar": -1}, "the sign is turned"),
        ({"kv": 3**-0.5}, "kV between phases"),
        ({"mvar": -1}, "give MVAr where they must take it"),
    ],
)
def test_a_survey_that_cannot_be_this_grids_is_refused_with_the_cause(factors, cause):
    found = fit.fit(grid_of(NEW_ENGLAND).wiring, scaled(survey(NEW_ENGLAND)[0], **factors))
    assert found.situation is None
    assert cause in found.problems[0]


def test_without_that_check_flows_in_per_unit_would_look_safe(monkeypatch):
    monkeypatch.setattr(plausibility, "_LOWEST_LEVEL", 0)
    forecaster = Forecaster(grid := load_grid("ieee39"))
    assert forecaster.of_ends(ends_of(grid.names, grid.lines_by_bus(grid.base_flows / 100))).margin


def test_one_limit_in_kw_is_not_believed():
    grid, (ends, _) = grid_of(RTS), survey(RTS)
    ends = [x._replace(limit_mw=175e3).beside(x.telemetry) if x.line == "1-2" else x for x in ends]
    found = fit.fit(grid.wiring, ends)
    assert found.situation.limits[0] <= 175
    assert "over 5 times the model's" in found.notes[0]


def test_solar_behind_a_load_does_not_lower_the_demand():
    grid = load_grid("ieee39")
    solar = grid.demand * np.isin(grid.names, ["bus4", "bus8", "bus15", "bus20"]) * 0.8
    plant = grid.base.generation * (1 - solar.sum() / grid.base.generation.sum())
    flows = grid.flows(Dispatch(plant + solar, grid.base.demand), grid.all_lines())
    found = fit.fit(grid.wiring, ends_of(grid.names, grid.lines_by_bus(flows)))
    assert solar.sum() > 0.25 * grid.demand.sum()
    assert found.situation.demand_mw == pytest.approx(grid.demand.sum(), rel=0.02)


def test_telemetry_survives_the_surveys_table():
    ends, _ = survey(RTS, moved=[SPLIT], signals=True)
    again = parse_ends(format_ends(ends).encode(), "survey")
    assert [(*x, x.telemetry) for x in again] == [(*x, x.telemetry) for x in ends]
    amperes = b"node,line,flow_mw,limit (A),flow_mvar,kv\nbus1,1-2,50,1000,10,231\n"
    assert parse_ends(amperes, "survey")[0].limit_mw == pytest.approx(400.1, abs=0.01)


def test_a_survey_of_a_million_rows_is_refused_before_it_is_parsed():
    with pytest.raises(UserError, match="over 100,000 rows"):
        parse_ends(b"node,line,flow_mw\n" + b"a,b,1\n" * 10**6, "survey")


def test_outages_and_advice_are_for_ones_own_area():
    grid = load_grid("ieee39")
    own = buses_in(grid, "2")
    names = {name for name, is_own in zip(grid.names, own, strict=True) if is_own}
    ends = [x for x in ends_of(grid.names, grid.lines_by_bus(grid.base_flows)) if x.node in names]
    assert "give --area" in Forecaster(grid).of_ends(ends).problems[0]
    forecaster = Forecaster(grid, area=own)
    forecaster.advise(outlook := forecaster.of_ends(ends), 0.3)
    told, lines = forecaster.told(outlook), {end.line for end in ends}
    assert told["demand_mw"] == pytest.approx(grid.demand[own].sum(), rel=0.05)
    assert told["outages"] and {each["line"] for each in told["outages"]} <= lines
    assert {line for each in told["outages"] for line in each["trips"]} <= lines
    assert {each["node"] for each in told["relief"] + told["last_resort"]} <= names
    with pytest.raises(UserError, match="has the areas 1, 2, 3"):
        buses_in(grid, "4")


def lookahead(*arguments):
    lines = call("lookahead", *arguments, "--json").splitlines()
    return json.loads(next(line for line in lines if line.startswith("{")))


@pytest.mark.parametrize(
    "case, file, margin, note",
    [
        ("gen_on_pq_bus.m", None, -0.027, ""),
        ("same_grid.m", None, -0.027, ""),
        ("same_grid.raw", None, -0.027, ""),
        ("line_back.m", "line_back.csv", 1.228, "back in service"),
        ("shifter_off_tap.m", "shifter_off_tap.csv", 0.22, "1-3 is at 8.0°"),
        ("shifter_on_neutral.raw", "shifter_on_neutral.csv", 0.22, "PST is at 4.0°"),
        ("plain.m", "survey_quality.csv", 0.226, "its quality is 'Bad'"),
        ("plain.m", "survey_word.csv", 0.226, "I/O Timeout"),
    ],
)
def test_files_from_the_field(case, file, margin, note):
    folder = shared("field/outages")
    told = lookahead(folder / case, *[folder / file] if file else [])
    assert told["margin"] == pytest.approx(margin, abs=0.015)
    assert note in " ".join(told["notes"])


@pytest.mark.parametrize(
    "file, cause", [("survey_two_times.csv", "of one time"), ("survey_signs_turned.csv", "sign")]
)
def test_surveys_from_the_field_that_are_refused(file, cause):
    with pytest.raises(UserError, match=cause):
        lookahead(shared("field/outages/plain.m"), shared("field/outages") / file)


@pytest.mark.parametrize("hour", [16, 157])
def test_one_area_of_rts_gmlc_from_its_own_meters_and_in_its_own_names(tmp_path, hour):
    folder = shared("operated/rts")
    options = "--lines", folder / "branch.csv", "--area", 1
    for name, areas in (("own.csv", "1"), ("all.csv", "123")):
        (tmp_path / name).write_text(format_ends(rts_ends(hour, areas)))
    own, whole = (
        lookahead(folder / "RTS_GMLC.m", tmp_path / x, *options) for x in ("own.csv", "all.csv")
    )
    assert own["margin"] == pytest.approx(whole["margin"], abs=0.2)
    assert ["guesses" in str(each["notes"]) for each in (own, whole)] == [True, False]
    assert (own["nearest"] or own["outages"][0])["line"].startswith(
        ("A", "CA", "generator at bus1")
    )


@pytest.mark.parametrize("signals", [True, False])
def test_the_points_of_rtes_grid(signals):
    folder, fitted = shared("operated/grid2op"), 0
    grid = load_grid(str(folder / "grid36.m"))
    for file in sorted(folder.glob("point*.csv")):
        ends = parse_ends(file.read_bytes(), file)
        ends = [
            x.beside(x.telemetry if signals else x.telemetry._replace(busbar=None)) for x in ends
        ]
        fitted += bool((found := fit.fit(grid.wiring, ends)).situation)
        assert not (signals and found.bad_meters), file
    assert fitted >= 23
