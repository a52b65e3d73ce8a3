"""Mistakes put into meters on a grid that is not in the model's state, and keeps moving."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from launcher.central import modelled_site
from launcher.commands.verify import verdict_on
from launcher.fleet.topology import build_topology
from launcher.grid.balance import Dispatch
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid


@cache
def modelled(case, by_station=False):
    grid = load_grid(case)
    grid.limits = np.maximum(grid.limits, 50)  # those assumed for idle lines would not hold
    data = modelled_site(grid, case, {}, {} if by_station else None)
    return grid, build_topology(data, Path("site.toml"))


def looks_at(grid: Grid, topology, rng, spoil=lambda meters: None):
    demand = grid.base.demand * rng.uniform(0.6, 1.1) * rng.uniform(0.85, 1.15, len(grid.names))
    found = []
    for _ in range(3):
        demand = demand * rng.normal(1, 0.01, len(demand))
        generation = grid.base.generation * demand.sum() / grid.base.generation.sum()
        flows = grid.flows(Dispatch(generation, demand), grid.all_lines())
        now, then = (dict(zip(grid.line_ids, x, strict=True)) for x in (flows, grid.base_flows))
        meters = {}
        for node in topology.nodes:
            for line in node.lines:
                flow = now[line.id] * np.sign(line.flow_mw * then[line.id]) * rng.normal(1, 0.01)
                meters[node.name, line.id] = replace(line.line(), flow_mw=float(flow))
        spoil(meters)
        look = {name: {"name": name, "local": {"lines": []}} for name in topology.names}
        for (station, line_id), x in meters.items():
            shown = {"id": line_id, "flow_mw": x.flow_mw, "limit_mw": x.limit_mw, "plausible": True}
            look[station]["local"]["lines"].append(shown)
        found.append(look)
    return found


def verdict(spoil=lambda meters: None, case="ieee39", by_station=False, seed=0):
    grid, topology = modelled(case, by_station)
    looks = looks_at(grid, topology, np.random.default_rng(seed), spoil)
    return verdict_on(topology, topology, looks)


def times(factor, *keys):
    def spoil(meters):
        for key in keys or meters:
            meters[key] = replace(meters[key], flow_mw=factor * meters[key].flow_mw)

    return spoil


def swap(*keys):
    def spoil(meters):
        flows = [meters[key].flow_mw for key in keys]
        for key, flow in zip(keys, flows[1:] + flows[:1], strict=True):
            meters[key] = replace(meters[key], flow_mw=flow)

    return spoil


@pytest.mark.parametrize("by_station", [False, True])
@pytest.mark.parametrize("case", ["ieee39", "ieee118"])
def test_sound_meters_give_no_finding(case, by_station):
    for seed in range(5):
        found = verdict(case=case, by_station=by_station, seed=seed)
        assert found.findings == [] and len(found.confirmed) > 5 * len(found.idle)


@pytest.mark.parametrize(
    ("factor", "kind", "words"),
    [
        (-1, "sign", "wrong sign"),
        (1000, "scale", "1000 times too high (kW for MW)"),
        (0.001, "scale", "1000 times too low"),
        (-10, "scale", "with the wrong sign too"),
        (0, "point", "dead meter"),
    ],
)
def test_one_wrong_meter_on_any_loaded_line_is_named_first(factor, kind, words):
    nodes = modelled("ieee39")[1].nodes
    keys = [(n.name, x.id) for n in nodes for x in n.lines if abs(x.flow_mw) > 0.25 * x.limit_mw]
    for seed, key in enumerate(keys):
        [found] = verdict(times(factor, key), seed=seed).findings
        assert (found.kind, found.ends[0]) == (kind, key) and words in found.words


@pytest.mark.parametrize("lines", [("15-16", "16-19"), ("15-16", "16-19", "16-24")])
def test_swapped_points_are_one_finding(lines):
    keys = [("bus16", line) for line in lines]
    [found] = verdict(swap(*keys)).findings
    assert (found.kind, set(found.ends)) == ("swapped", set(keys))


def test_a_transformer_with_one_meter_is_checked_by_the_balance_of_its_bus():
    [found] = verdict(times(-1, ("bus2", "2-30")), by_station=True).findings
    assert (found.kind, found.ends) == ("sign", (("bus2", "2-30"),))
    keys = ("bus2", "2-30"), ("bus2", "2-3")
    [found] = verdict(swap(*keys), by_station=True).findings
    assert (found.kind, set(found.ends)) == ("swapped", set(keys))


@pytest.mark.parametrize(("factor", "kind"), [(-1, "sign"), (0.001, "scale"), (1000, "scale")])
def test_a_mistake_in_the_defaults_is_found_though_all_ends_agree(factor, kind):
    assert {each.kind for each in verdict(times(factor)).findings} == {kind}


def test_a_limit_in_amperes_is_found_and_a_seasonal_one_is_not():
    def spoil(meters):
        for key, factor in ((("bus1", "1-2"), 5), (("bus3", "2-3"), 0.85)):
            meters[key] = replace(meters[key], limit_mw=factor * meters[key].limit_mw)

    assert [(x.kind, x.ends) for x in verdict(spoil).findings] == [("limit", (("bus1", "1-2"),))]


def test_ends_that_part_in_one_look_only_are_no_finding():
    factors = iter([1, 0.5, 1])
    assert verdict(lambda meters: times(next(factors), ("bus3", "2-3"))(meters)).findings == []


def test_what_was_not_read_is_a_finding_and_is_not_counted_as_confirmed():
    grid, topology = modelled("ieee39")
    looks = looks_at(grid, topology, np.random.default_rng(0))
    looks[1]["bus1"] = "no answer in time"
    looks[0]["bus5"]["name"] = "bus6"
    del looks[2]["bus7"]["local"]["lines"], looks[2]["bus9"]["local"]["lines"][0]
    found = verdict_on(topology, topology, looks)
    assert [x.ends[0][0] for x in found.findings] == ["bus1", "bus5", "bus7", "bus9"]
    assert {("bus39", "1-39"), ("bus8", "7-8")} <= {end.key for end in found.lone}
