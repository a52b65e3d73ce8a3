"""Grids in other formats than MATPOWER's text."""

import json
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.readers.matpower import parse_case
from launcher.grid.readers.model import distinct, node_name
from node.errors import UserError
from protocol.metric import contribution_of, r_cf
from tests.launcher.grid.test_cases import TRIANGLE
from tests.support.processes import run
from tests.support.shared import ROOT, shared


@pytest.fixture
def powsybl():
    return pytest.importorskip("pypowsybl")


def value_of(path):
    grid = load_grid(str(path))
    return round(r_cf(map(contribution_of, grid.lines_by_bus(grid.base_flows))), 6)


@pytest.mark.parametrize("struct", ["mpc", "other", None])
def test_a_mat_file(tmp_path, struct):
    case = parse_case(TRIANGLE, "case.m")
    fields = {
        "version": "2",
        "baseMVA": 100,
        "bus": case.bus,
        "gen": case.gen,
        "branch": case.branch,
    }
    savemat(file := tmp_path / "grid.mat", {struct: fields} if struct else fields)
    assert load_grid(str(file)).base_flows == pytest.approx([60, 30, 30])
    file.write_bytes(file.read_bytes()[:300])
    with pytest.raises(UserError, match=r"not a whole \.mat file"):
        load_grid(str(file))


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        (
            "net.p",
            b"\x80\x04pandapower.auxiliary",
            "pickled pandapower.*to_json",
        ),
        ("net.nc", b"\x89HDF\r\n", "a PyPSA model"),
        ("net.sav", b"FuP_pHySPCD", "PSS/E binary model.*export it"),
        ("net.dat", b"Rar!\x1a\x07\0", "unpack it first"),
        ("net.mat", b"MATLAB 7.3 MAT-file", "save -v7"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(UserError, match=message):
        load_grid(str(tmp_path / name))


@pytest.mark.parametrize(
    ("tables", "ratings", "limits", "note"),
    [
        ({"internal": {"Ybus": 0}}, [100] * 3, [120, 60, 60], "placeholder and is ignored"),
        (
            {"bus_dc": np.empty((0, 9))},
            [100, 70, 70],
            [100, 70, 70],
            "placeholder and may be wrong",
        ),
        ({}, [100] * 3, [100] * 3, None),
    ],
)
def test_pandapowers_placeholder_rating(tmp_path, tables, ratings, limits, note):
    case = parse_case(TRIANGLE, "case.m")
    case.branch[:, 5] = ratings
    fields = {"baseMVA": 100, "bus": case.bus, "gen": case.gen, "branch": case.branch}
    savemat(tmp_path / "grid.mat", {"mpc": fields | tables})
    grid = load_grid(str(tmp_path / "grid.mat"))
    assert grid.limits == pytest.approx(limits)
    assert note in grid.notes[0] if note else not grid.notes


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("negative_to_bus.raw", 0.607455),
        ("induction_machine.raw", 0.607455),
        ("distributed_generation.raw", 0.607455),
        ("switching_device.raw", 0.607455),
        ("version_34.raw", 0.607455),
        ("tiny_x.m", 0.552232),
        pytest.param("no_limit.uct", 0.536598, marks=pytest.mark.peer),
        pytest.param("no_selected_limits.xiidm", 0.607455, marks=pytest.mark.peer),
        pytest.param("base.xiidm.gz", 0.607455, marks=pytest.mark.peer),
    ],
)
def test_files_from_the_field(name, value):
    assert value_of(shared(f"field/grids/{name}")) == value


def test_a_missing_extra_is_named(tmp_path):
    (tmp_path / "grid.txt").write_text("##C 2007.05.01\n")
    without = "import sys; sys.modules['pypowsybl'] = None; from launcher.cli import main; main()"
    command = [sys.executable, "-c", without, "rcf", tmp_path / "grid.txt"]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stderr
    assert "a UCTE-DEF model needs pypowsybl" in said
    assert "gridfly[formats]" in said


def test_station_names_stay_recognisable_and_apart():
    names = ["St. Märgen  380/220", "st. märgen 380_220", "../", "a", "a", "a-2"]
    assert distinct(map(node_name, names), "-") == (
        "St. Märgen 380_220", "st. märgen 380_220-2", "_", "a", "a-2", "a-2-2",
    )  # fmt: skip


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("formats/case24_ieee_rts.mat", 1.251233),
        ("field/three_bus.mat", 0.607455),
        ("field/if_block.m", 0.607455),
        ("field/zero_x.m", 0.607455),
    ],
)
def test_public_matpower_files(name, value):
    assert value_of(shared(name)) == value


@pytest.mark.peer
@pytest.mark.parametrize(
    ("name", "value", "station"),
    [("ieee39.raw", 0.162843, "LOAD3"), ("simple-eu.uct", 1.461074, "BBE2AA1")],
)
def test_listed_values_under_any_file_name_and_as_xiidm(powsybl, tmp_path, name, value, station):
    file = shared(f"formats/{name}")
    found = json.loads(run("rcf", file, "--json").stdout)
    assert round(found["r_cf"], 6) == value
    assert station in [node["name"] for node in found["nodes"]]
    assert value_of(shutil.copy(file, tmp_path / "export.txt")) == value
    powsybl.network.load(file).save(tmp_path / "grid.xiidm", "XIIDM")
    assert value_of(tmp_path / "grid.xiidm") == value
    (tmp_path / name).write_bytes(file.read_bytes()[:150])
    assert "Traceback" not in (said := run("rcf", tmp_path / name).stderr)
    assert said.startswith(f"error: {tmp_path / name}")


def their_flows(powsybl, network):
    """Every flow that pypowsybl gives, once for each line or winding."""
    powsybl.loadflow.run_dc(network, powsybl.loadflow.Parameters(distributed_slack=False))
    windings, borders = network.get_3_windings_transformers(), network.get_boundary_lines()
    columns = (
        network.get_branches().p1,
        windings.p1,
        windings.p2,
        windings.p3,
        borders.p[~borders.paired],
    )
    flows = np.concatenate(columns)
    return sorted(flows[np.isfinite(flows)])


@pytest.mark.peer
@pytest.mark.parametrize("name", ["npcc.raw", "microgrid_be.zip"])
def test_flows_match_pypowsybls_own(powsybl, name):
    file = shared(f"formats/{name}")
    theirs = their_flows(powsybl, powsybl.network.load(file))
    assert sorted(load_grid(str(file)).base_flows) == pytest.approx(theirs, abs=1e-6)


@pytest.mark.peer
def test_tie_lines_hvdc_and_an_open_line(powsybl):
    from launcher.grid.readers.powsybl import case_from

    merged = powsybl.network.create_micro_grid_be_network()
    merged.merge([powsybl.network.create_micro_grid_nl_network()])
    linked = powsybl.network.create_metrix_tutorial_six_buses_network()
    linked.update_lines(id=linked.get_lines().index[0], connected1=False, connected2=False)
    for network in (merged, linked):
        grid = Grid(case_from(network, "grid"))
        assert sorted(grid.base_flows) == pytest.approx(their_flows(powsybl, network), abs=1e-6)
        assert not any("differ" in note for note in grid.notes)


@pytest.mark.peer
def test_cgmes_as_a_folder_and_without_its_powers(powsybl, tmp_path):
    file = shared("formats/microgrid_be.zip")
    with zipfile.ZipFile(file) as archive:
        archive.extractall(tmp_path)
    assert value_of(tmp_path) == value_of(file)
    for profile in tmp_path.rglob("*SSH*"):
        profile.unlink()
    with pytest.raises(UserError, match="SSH profile"):
        load_grid(str(tmp_path))


@pytest.mark.peer
def test_a_cgmes_model_is_calibrated_and_runs_as_a_local_mesh(powsybl, lab):
    file = shared("formats/microgrid_be.zip")
    assert json.loads(run("calibrate", file, "--points", 20, "--json").stdout)["points"] == 20
    settings = "--set", "estimator=tally", "--set", "tick=0.2"
    assert (
        run("topology", file, "-o", lab.folder / "site.toml", "--add-links", *settings).returncode
        == 0
    )
    lab.up(lab.folder / "site.toml")
    shown = lab.agree(["PP_Brussels 380kV", "Anvers 225kV"], lambda status: status["healthy"])
    assert round(shown["r_cf"], 6) == value_of(file)


@pytest.mark.peer
def test_the_demo_plays_a_ucte_model(powsybl, lab):
    file = shared("formats/simple-eu.uct")
    lab.gridfly(
        "demo", "--case", file, "--estimator", "tally", "--set", "round=900", "--dir", lab.folder
    )
    assert round(lab.agree(["BBE1AA1"], lambda status: status["healthy"])["r_cf"], 6) == 1.461074
    assert run("control", lab.folder, "trip", "BBE1AA1 BBE2AA1 1").returncode == 0
    lab.agree(["BBE1AA1"], lambda status: round(status["r_cf"], 6) != 1.461074)


def test_a_branch_out_of_service_is_listed():
    case = parse_case(TRIANGLE, "case.m")
    case.branch[0, 10] = 0
    assert Grid(case).lines_out == ["10-99"]


@pytest.mark.peer
def test_stations_and_open_lines_come_from_the_model(powsybl):
    from launcher.grid.readers.powsybl import case_from

    network = powsybl.network.create_micro_grid_be_network()
    line = network.get_lines().iloc[0]
    network.update_lines(id=line.name, connected2=False)
    grid = Grid(case_from(network, "grid"))
    assert grid.lines_out == [line["name"]]
    stations = dict(zip(grid.names, grid.case.station_names, strict=True))
    assert set(stations.values()) == {"PP_Brussels", "Anvers"}
    assert stations["BE-TR3_1 star"] == "PP_Brussels"
    nameless = case_from(powsybl.network.create_eurostag_tutorial_example1_network(), "grid")
    assert nameless.station_names == ("NHV1", "NHV1", "NHV2", "NHV2")
