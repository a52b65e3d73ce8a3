"""PSS/E files, against flows worked out by hand, and against pypowsybl where it is right."""

import json

import numpy as np
import pytest

from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.readers.psse.read import read_psse
from node.errors import UserError
from tests.launcher.grid.raw_files import Raw

FLOWS = [50, 40, -10]


def grid_of(raw):
    return Grid(read_psse(str(raw), "grid.raw"))


def flows(raw):
    return grid_of(raw).base_flows.round(3).tolist()


def notes(raw):
    return "\n".join(grid_of(raw).notes)


def triangle(east, west):
    """The flows for these loads."""
    return pytest.approx(np.array([2 * east + west, east + 2 * west, west - east]) / 3, abs=1e-3)


@pytest.mark.parametrize("version", [30, 32, 33, 34, 35])
def test_each_version_with_equipment_out_of_service(version):
    raw = Raw(version).line(1, 2, 0, "2").load(2, 500, "2", 0).generator(3, 70, 0)
    grid = grid_of(raw)
    assert (flows(raw), grid.limits.tolist(), grid.notes) == (FLOWS, [100] * 3, [])
    assert grid.names == ["North", "East", "West"]
    assert grid.lines_out == ["L-1-2-2" if version >= 34 else "North_East_2"]
    assert grid.capacity.tolist() == [90, 0, 0]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1,3,'1'", "1,-3,'1'"),
        (",", "  "),
        ("\n", "\r\n"),
        ("'", '"'),
        ("'East'", "'O'Hare, 1/2'"),
        (",0.1,", ",1.0D-1,"),
        ("2,'1',1,1,1,60", "2,,,,,60"),
        ("0 / END OF LOAD DATA", "\n@! I, ID\n 0"),
        ("0, 100.0, 35", "@!IC,SBASE,REV\n0, 100.0, 35"),
        ("0 / END OF BRANCH DATA", "Q"),
        ("Q\n", "\x1a"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_other_spellings_under_any_name(tmp_path, old, new, encoding):
    text = str(Raw())
    assert old in text
    (tmp_path / "export.txt").write_bytes(text.replace(old, new).encode(encoding))
    grid = load_grid(str(tmp_path / "export.txt"))
    assert (grid.base_flows.round(3).tolist(), grid.notes) == (FLOWS, [])


@pytest.mark.parametrize(
    ("raw", "west"),
    [
        (Raw(33).add("machine", "3,'1',1,1,2,1,1,1,1,1,25,220,2,12,1"), 42),
        (Raw(33).add("machine", "3,'1',0,1,2,1,1,1,1,1,25,220,2,12,1"), 30),
        (Raw().load(3, 9, "2", more="0,0,0,0,1,1,0,6,0,1"), 33),
        (Raw().load(3, 9, "2", more="0,0,0,0,1,1,0,6,0,0"), 39),
        (Raw().load(3, 0, "2", more="2,50,4,50,1,1"), 36),
    ],
)
def test_motors_and_every_part_of_a_load(raw, west):
    assert flows(raw) == triangle(60, west)


def test_an_isolated_bus_is_left_out_with_its_power():
    raw = Raw().bus(4, "Dead", 4).load(4, 7).generator(4, 5).line(3, 4)
    assert (flows(raw), grid_of(raw).lines_out) == (FLOWS, ["L-3-4-1"])
    assert "Dead" not in grid_of(raw).names
    assert "12 MW of demand and generation at isolated buses" in notes(raw)


@pytest.mark.parametrize(("status", "west"), [(1, 45), (0, 30)])
def test_a_bus_coupler(status, west):
    raw = Raw().bus(4, "West B").load(4, 15)
    raw.add("switching device", f"4,3,'1',0.0001,{raw.rates(90)},{status},1,1,2,'COUPLER'")
    assert flows(raw) == triangle(60, west)
    assert ("their 15 MW of demand are left out" in notes(raw)) == (not status)


def with_breakers(*open_to):
    """West has busbar 1, and busbar 2 with the load and the line to East; 3 to 5 are bays."""
    switches = [(1, 2), (1, 3), (2, 4), (2, 5)]
    return Raw().add(
        "substation",
        "7,'West Yard',0,0,0.1",
        *(f"{node},'N{node}',3,1" for node in range(1, 6)),
        "0",
        *(f"{a},{b},'1','',2,{int(b not in open_to)},1,0.0001" for a, b in switches),
        "0",
        "3,3,'B',1,'1'",
        "3,4,'B',2,'1'",
        "3,5,'L','1 '",
        "0",
    )


def test_open_breakers_in_substation_data():
    closed = grid_of(with_breakers())
    assert (flows(with_breakers()), closed.notes) == (FLOWS, [])
    assert closed.case.station_names == ("North", "East", "West Yard")
    assert flows(with_breakers(4)) == [60, 30]
    assert grid_of(with_breakers(4)).lines_out == ["L-2-3-1"]
    assert flows(with_breakers(5)) == triangle(60, 0)
    assert "30 MW of demand and generation at isolated buses, or behind" in notes(with_breakers(5))


def test_an_open_coupler_splits_a_bus_within_its_station():
    raw = with_breakers(2).load(3, 5, "2")
    raw.rows["substation"].insert(-1, "3,1,'L','2'")
    grid = grid_of(raw)
    assert flows(raw) == [90, 5, 30]
    assert grid.names[2:] == ["West", "West-2"]
    assert grid.case.station_names[2:] == ("West Yard", "West Yard")


def vsc(first, second):
    converter = "{},1,{},1.0,0,0,0,100,0,1,50,-50,0,0,100"
    return "'LINK',1,0", converter.format(*first), converter.format(*second)


def lcc(mode, setting, ohms=0):
    rest = "1,20,15,0,10,220,1,1,1.5,0.5,0.006,0,0,0,0,'1',0"
    return f"'LINK',{mode},{ohms},{setting},100,0,0,0,'I',0,20,1", f"2,{rest}", f"3,{rest}"


def multi_terminal(mode, east, west):
    converter = "{},2,20,15,0,10,220,1,1,1.5,0.5,0.006,{},1,0,1"
    converters = (converter.format(*each) for each in ((1, 500), (2, east), (3, west)))
    return f"'GRID',3,2,1,{mode},1,0,0", *converters, "1,1", "2,2", "1,2,'1',1,5"


@pytest.mark.parametrize(
    ("section", "rows", "east", "west"),
    [
        ("vsc", vsc(("2,1", 300), ("3,2", -12)), 48, 42),
        ("vsc", vsc(("2,1", 300), ("3,2", 12)), 72, 18),
        ("vsc", vsc(("2,2", -12), ("3,1", 300)), 72, 18),
        ("vsc", vsc(("2,0", -12), ("3,1", 300)), 60, 30),
        ("dc", lcc(1, 20, 25), 80, 11),
        ("dc", lcc(1, -20, 25), 81, 10),
        ("dc", lcc(2, 120), 72, 18),
        ("dc", lcc(0, 20), 60, 30),
        ("multi dc", multi_terminal(1, -9, 6), 51, 36),
        ("multi dc", multi_terminal(2, -18, 12), 51, 36),
        ("multi dc", multi_terminal(0, -9, 6), 60, 30),
        ("facts", ["'UPFC',2,3,1,12,0,1.0"], 72, 18),
        ("facts", ["'STATCOM',2,0,1,12,0,1.0"], 60, 30),
    ],
)
def test_dc_lines_and_facts_devices(section, rows, east, west):
    raw = Raw().add(section, *rows)
    assert flows(raw) == triangle(east, west)
    assert ("count as fixed loads and infeeds" in notes(raw)) == (east != 60)


def test_the_converter_that_holds_a_dc_grids_voltage_takes_the_rest():
    raw = Raw().add("multi dc", *multi_terminal(1, -9, 6))
    assert grid_of(raw).case.bus[:, 2].tolist() == [3, 51, 36]


@pytest.mark.parametrize(
    ("raw", "note"),
    [
        (Raw().add("fixed shunt", "2,'1',1,3.5,10"), "the 3.50 MW that shunts draw"),
        (Raw().add("gne", "'BOX','M',1,2,2,0,0", "1,1,2", "0, 1.5"), "GNE device BOX at bus 2"),
        (Raw().bus(4, "X", 4).add("facts", "'F',2,4,1,12"), "F has an end cut off; its 12 MW"),
        (Raw().add("facts", "'F',2,3,2"), "FACTS device F counts as a line"),
        (Raw().bus(4, "X", 3).generator(4, 1).line(3, 4), "all but the first keep their output"),
        (str(Raw(33)).partition("0 / END OF GNE")[0], "ends without a Q"),
    ],
)
def test_what_is_assumed_or_left_out_gets_a_note(raw, note):
    assert note in notes(raw)


def with_transformer(impedance="0,0.1,100", second="1,0", units="1,1", version=35, **winding):
    """In place of the line from North to East."""
    raw = Raw(version)
    del raw.rows["branch"][0]
    return raw.transformer("1,2,0", impedance, raw.winding(**winding), second, units=units)


def through(reactance):
    """What that transformer carries."""
    return pytest.approx((60 * 0.2 + 30 * 0.1) / (0.2 + reactance), abs=1e-3)


@pytest.mark.parametrize(
    ("raw", "reactance"),
    [
        (with_transformer(ratio=1.1, second="0.9,0"), 0.099),
        (with_transformer(ratio=242, second="220,0", units="2,1"), 0.11),
        (with_transformer(kv=242, units="3,1"), 0.11),
        (with_transformer("0,0.1,50", units="1,2"), 0.2),
        (with_transformer("3e6,0.1,50", units="1,3"), 0.16),
        (with_transformer(version=33, table=1).add("correction", "1,0.9,1.2,1.1,1.8"), 0.15),
        (with_transformer(version=34, table=1).add("correction", "1,-9,1,0,9,3,0,0,0,0"), 0.2),
        (
            with_transformer(table=2).add(
                "correction", "2" + "".join(f",{-k},9,0" for k in range(1, 7)), "0,3,0,5,1,0,0,0,0"
            ),
            0.3,
        ),
    ],
)
def test_transformers_in_every_unit_and_with_correction_tables(raw, reactance):
    assert flows(raw)[-1] == through(reactance)
    assert grid_of(raw).case.station_names == ("North", "North", "West")


def with_star(impedances, status=1):
    raw = Raw()
    raw.rows["branch"].clear()
    return raw.transformer("1,2,3", impedances, *[raw.winding()] * 3, status=status)


def test_a_star_leg_that_is_zero_but_for_rounding():
    raw = with_star("0,0.1,100,0,0.2,100,0,0.3,100").line(2, 3)
    assert 0 < abs(grid_of(raw).case.branch[2, 3]) < 1e-15
    # West's 30 MW divide between its leg of 0.2 and the line of 0.1.
    assert flows(raw) == [20, 90, -80, -10]
    assert "T-1-2-3-T winding 2, have zero reactance" in notes(raw)
    assert set(grid_of(raw).case.station_names) == {"North"}


@pytest.mark.parametrize(("status", "out"), [(2, 2), (3, 3), (4, 1)])
def test_one_winding_out_of_service(status, out):
    raw = with_star("0,0.2,100,0,0.2,100,0,0.2,100", status)
    assert grid_of(raw).lines_out == [f"T-1-2-3-T winding {out}"]


def test_rawx(tmp_path):
    def table(fields, *data):
        return {"fields": fields.split(), "data": list(data)}

    lines = ([a, b, 0.1, 100, None] for a, b in ((1, 2), (1, -3), (2, 3)))
    network = {
        "caseid": table("ic sbase rev", 0, 100.0, 36),
        "bus": table("ibus name ide", [1, "North", 3], [2, "East", 1], [3, "West", 1]),
        "load": table("pl ibus dgenp dgenm", [68, 2, 8, 1]),
        "indmach": table("ibus pset", [3, 30]),
        "generator": table("ibus pg", [1, 90]),
        "acline": table("ibus jbus xpu rate1 stat", *lines),
    }
    (tmp_path / "grid.json").write_text(text := json.dumps({"network": network}))
    assert load_grid(str(tmp_path / "grid.json")).base_flows == pytest.approx(FLOWS)
    with pytest.raises(UserError, match="is cut short"):
        flows(text[:-40])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("100.0, 35", "100.0, 36", "version 36, and gridfly reads 30 to 35"),
        ("100.0, 35, 0, 1, 50.0 /", "100.0 / PSS/E-29.0", "version 29"),
        ("100.0, 35", "100.0, 33", "line 5 ends the system-wide data.*version on the first line"),
        ("0, 100.0, 35", "Exported today", "line 1: a PSS/E file begins with"),
        ("0, 100.0, 35", "1, 100.0, 35", "changes to another case"),
        (",60,", ",6O,", "line 10, in the load data of PSS/E 35: PL is '6O', not a number"),
        (",60,", ",1e300,", "PL is 1e.300, which is out of range"),
        ("2,3,'1'", "2,9,'1'", "line 18.*names bus 9"),
        ("3,'West'", "2,'West'", "bus 2 is listed twice"),
        ("1,1,100,400", "1,100,100,400", "STAT is 100"),
    ],
)
def test_what_cannot_be_read_gets_its_cause(old, new, message):
    with pytest.raises(UserError, match=f"grid.raw: .*{message}"):
        flows(str(Raw()).replace(old, new))


def test_a_file_cut_anywhere_is_refused_or_gets_a_note():
    text = str(with_transformer().add("machine", "3,'1',1,1,2,1,1,1,1,1,25,220,2,12,1"))
    for end in range(text.index("A triangle"), text.index("0 / END OF MACHINE")):
        try:
            said = notes(text[:end])
        except UserError as error:
            said = str(error)
        assert "cut short" in said, text[:end]


@pytest.mark.peer
@pytest.mark.parametrize("version", [33, 35])
def test_names_stations_and_flows_are_those_through_pypowsybl(version):
    powsybl = pytest.importorskip("pypowsybl")
    from launcher.grid.readers.powsybl import case_from

    raw = with_transformer("0.01,0.1,70", "0.97,0", "1,2", version, ratio=1.05, angle=4)
    raw.bus(4, "West", kv=110).bus(5, "Mill", kv=20).load(4, 11).load(5, 6).line(3, 1, 0, "9")
    windings = raw.winding(225), raw.winding(108), raw.winding(21, angle=2)
    raw.transformer("3,4,5", "0,0.1,90,0,0.3,60,0,0.2,50,1,0", *windings, units="2,2")
    raw.transformer("4,5,0", "0,0.3,100", raw.winding(), "1,0")
    ours = grid_of(raw)
    theirs = Grid(case_from(powsybl.network.load_from_string("grid.raw", str(raw)), "grid"))
    for grid in (ours, theirs):
        grid.named = grid.names, grid.line_ids, grid.lines_out, grid.case.station_names
    assert ours.named == theirs.named
    assert ours.base_flows == pytest.approx(theirs.base_flows)
    assert ours.limits == pytest.approx(theirs.limits)
