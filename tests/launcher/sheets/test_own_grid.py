"""One's own area, names and further meters, from the model through the sheets to the configs."""

import pytest

from launcher.bench.estimation import ac_flow
from launcher.grid.load import load_grid
from launcher.grid.naming import buses_in
from launcher.lookahead.forecaster import Forecaster
from launcher.sheets.applying import load_site
from launcher.verification.telemetry import misfits, unread_telemetry
from node.errors import UserError
from tests.support.sites import Site

LINES = "UID,From Bus,To Bus,Cont Rating,STE Rating\nNorth,2,1,610,700\nMill,3,2,,\n"


@pytest.fixture
def lines(tmp_path):
    (tmp_path / "lines.csv").write_text(LINES)
    return tmp_path / "lines.csv"


def test_a_table_gives_names_and_ratings_and_the_old_ids_stay_known(lines):
    grid = load_grid("ieee39", lines=lines)
    assert (grid.line_ids[:3], grid.limits[0]) == (["North", "1-39", "Mill"], 610)
    assert grid.case.branch_aliases[:3] == ("1-2", "1-39", "2-3")


def test_bus_numbers_may_be_written_as_pandas_writes_them(lines):
    lines.write_text("line,from,to\nNorth,1.0,2.0\nFar,10,11\n")
    ids = load_grid("ieee39").line_ids
    named = load_grid("ieee39", lines=lines).line_ids
    assert [named[ids.index(each)] for each in ("1-2", "10-11")] == ["North", "Far"]


@pytest.mark.parametrize(
    "row, said",
    [
        ("north,2,25,500,", "row 2 has that name too"),
        ("South,2,25,500000,", "Cont Rating: is far from the model's"),
        ("South,2,25,n/a,", "Cont Rating: is no rating"),
        ("1-39,2,25,,", "is the model's name for a line"),
    ],
)
def test_a_mistake_in_that_table_is_named(lines, row, said):
    lines.write_text(LINES + row)
    with pytest.raises(UserError, match=said):
        load_grid("ieee39", lines=lines)


def test_an_area_has_gateways_only_there_and_ties_are_metered_at_one_end(tmp_path, lines):
    site = Site(tmp_path, "ieee39", "--area", "2", "--lines", lines).commission()
    configs, grid = site.deploy(), load_grid("ieee39")
    assert set(configs) == {
        x for x, area in zip(grid.names, grid.areas, strict=True) if area == "2"
    }
    assert [point.id for point in configs["bus1"].source.points] == ["North", "1-39"]
    assert [far.id for far in configs["bus1"].far_ends] == ["North"]
    before = site.data()["node"]
    site.topology("ieee39")  # it remembers both
    assert site.data()["node"] == before


def test_a_topology_that_is_in_use_keeps_its_ids(tmp_path, lines):
    site = Site(tmp_path, "ieee39").commission()
    site.topology("ieee39", "--lines", lines)
    assert site.deploy()["bus1"].source.points[0].id == "1-2"
    assert site.row("bus1", "1-2")["limit_mw"] == "610"


def test_a_station_without_a_gateway_is_left_out_and_the_sheet_is_the_area(tmp_path):
    site = Site(tmp_path, "ieee9").commission()
    site.set("bus1", source="none", address="")
    site.topology("ieee9")
    site.said = site.topology("ieee9")
    topology = load_site(site.toml).topology
    assert (topology.mesh.expected_nodes, list(topology.pair_problems())) == (8, [])
    assert buses_in(load_grid("ieee9"), str(site.file("stations"))).tolist() == [False] + [True] * 8


def test_columns_of_further_addresses_become_points(tmp_path):
    site = Site(tmp_path, "ieee9").commission()
    more = {"kv_address": "7", "coupler_address": "8", "kv_scale": "0.1"}
    more |= {"plant_addresses": "21 22", "plant_sign": "-1"}
    site.set("bus4", "4-5", mvar_address="5", sign="-1", disconnector_addresses="11 12", **more)
    site.set("bus4", "9-4", **more)
    config = site.deploy()["bus4"]
    found = {x.ioa: (x.quantity, x.of, x.scale, x.sign, x.busbar) for x in config.source.points}
    assert found[5] == ("flow_mvar", ["4-5"], 1, -1, None)
    assert found[7] == ("kv", ["4-5", "9-4"], 0.1, 1, None)
    assert found[12] == ("disconnector", ["4-5"], 1, 1, 2)
    assert found[21] == found[22] == ("plant_mw", ["4-5", "9-4"], 1, -1, None)
    assert config.line_ids == ["1-4", "4-5", "9-4"]
    site.set("bus4", "9-4", mvar_address="5")
    with pytest.raises(UserError, match="has it too"):
        site.deploy()


def test_verify_names_a_value_that_is_missing_or_does_not_fit(tmp_path):
    site, grid = Site(tmp_path, "ieee39").commission(), load_grid("ieee39")
    site.set("bus1", "1-2", tap_address="7")
    topology, (power, volts) = load_site(site.toml).topology, ac_flow(grid)
    look = {name: {"local": {"lines": []}} for name in grid.names}
    for line, name in enumerate(grid.line_ids):
        for end, bus in enumerate(grid.ends[line]):
            sign, mva = -1 if (bus, name) == (2, "2-3") else 1, power[end, line]
            told = {"flow_mw": mva.real, "flow_mvar": sign * mva.imag, "kv": 345 * volts[end, line]}
            look[grid.names[bus]]["local"]["lines"] += [{"id": name, "limit_mw": 900, **told}]
    found = [*unread_telemetry(topology, [look]), *misfits(Forecaster(grid), topology, [look])]
    assert [(each.kind, each.ends) for each in found] == [
        ("unread", (("bus1", "1-2"),)),
        ("misfit", (("bus3", "2-3"),)),
    ]
