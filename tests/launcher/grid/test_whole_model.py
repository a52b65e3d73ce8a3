"""Each format brings resistances, charging, MVAr, set points, taps, areas and names."""

import json

import numpy as np
import pytest
from pypower.idx_brch import RATE_B, RATE_C
from pypower.idx_gen import QMAX, QMIN
from scipy.io import savemat

from launcher.bench.estimation import ac_flow
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.naming import buses_in
from launcher.lookahead.forecaster import Forecaster
from node.errors import UserError
from protocol.metric import contribution_of, r_cf
from tests.support.shared import shared

RAW = """0, 100.0, 33, 0, 1, 50.0
A made-up grid,
with a little of everything.
1, 'MINERS'' END', 220, 3, 7, 1, 1, 1.0, 0.0
2, 'Hill', 220, 1, 7, 1, 1, 1.0, 0.0
3, 'Quay', 110, 2, 8, 1, 1, 1.0, 0.0
0 / END OF BUS DATA
2, '1', 1, 1, 1, 40, 10, 0, 2, 0, -3, 1, 1, 0
3, '1', 1, 1, 1, 80, 20, 0, 0, 0, 0, 1, 1, 0
0 / END OF LOAD DATA
2, '1', 1, 0, 12
0 / END OF FIXED SHUNT DATA
1, '1', 100, 0, 90, -40, 1.03, 0, 100, 0, 1, 0, 0, 1, 1, 100, 400, 0
3, '1', 20, 0, 30, -10, 1.01, 0, 100, 0, 1, 0, 0, 1, 1, 100, 60, 0
0 / END OF GENERATOR DATA
1, 2, '1', 0.01, 0.1, 0.04, 150, 170, 190, 0, 0, 0, 0, 1
1, 2, '2', 0.01, 0.1, 0.04, 150, 0, 0, 0, 0, 0, 0, 0
0 / END OF BRANCH DATA
2, 3, 0, '1', 1, 1, 1, 0, 0, 2, 'T1', 1
0.002, 0.08, 100
1.05, 0, 0, 150, 0, 0, 1, 3, 1.1, 0.9, 1.1, 0.9, 5, 0, 0, 0
1, 0
0 / END OF TRANSFORMER DATA
0 / AREA
0 / DC
0 / VSC
0 / CORRECTION
0 / MULTI-TERMINAL
0 / MULTI-SECTION
0 / ZONE
0 / TRANSFER
0 / OWNER
0 / FACTS
2, 1, 0, 1, 1.1, 0.9, 0, 100, ' ', 8, 1, 8
0 / END OF SWITCHED SHUNT DATA
Q
"""


def test_a_psse_file_brings_its_whole_model(tmp_path):
    (file := tmp_path / "grid.raw").write_text(RAW)
    grid = load_grid(str(file))
    assert grid.names == ["MINERS_ END", "Hill", "Quay"]
    assert (grid.demand_mvar.tolist(), grid.shunt_mvar.tolist()) == ([0, 15, 20], [0, 20, 0])
    assert grid.set_points.tolist() == [1.03, 0, 1.01]
    assert grid.case.gen[:2, [QMIN, QMAX]].tolist() == [[-40, 90], [-10, 30]]
    assert grid.impedances.tolist() == [0.01 + 0.1j, 0.002 + 0.08j]
    assert grid.end_shunts[:, 0].tolist() == [0.02j, 0.02j]
    assert grid.branches[0, [RATE_B, RATE_C]].tolist() == [170, 190]
    assert grid.case.tap_changers[1].settings == pytest.approx((0.9, 0.95, 1, 1.05, 1.1))
    assert buses_in(grid, "7").tolist() == [True, True, False]
    assert [grid.branch_names[row] for row in grid.closable] == ["MINERS' END_Hill_2"]


@pytest.mark.parametrize(
    "name, value, note",
    [
        ("dgen_mode_omitted.raw", 0.493629, ""),
        ("doubled_quote.raw", 0.683387, ""),
        ("machine_on_load_bus.raw", None, "machine(s) on buses of type 1"),
    ],
)
def test_psse_files_from_the_field(name, value, note):
    grid = load_grid(str(shared("field/outages") / name))
    found = r_cf(map(contribution_of, grid.lines_by_bus(grid.base_flows)))
    assert value is None or found == pytest.approx(value, abs=1e-6)
    assert note in " ".join(grid.notes)


def solved_by_pypowsybl(file):
    """Losses are shared as we share them, and no tap or reactive limit acts."""
    flow = (pypowsybl := pytest.importorskip("pypowsybl")).loadflow
    network = pypowsybl.network.load(str(file))
    parameters = flow.Parameters(
        balance_type=flow.BalanceType.PROPORTIONAL_TO_GENERATION_P,
        use_reactive_limits=False,
        provider_parameters={"useActiveLimits": "false", "slackBusPMaxMismatch": "0.001"},
    )
    assert flow.run_ac(network, parameters)[0].status == flow.ComponentStatus.CONVERGED
    return network


@pytest.mark.peer
@pytest.mark.parametrize(
    "name", ["case24_ieee_rts.mat", "ieee39.raw", "npcc.raw", "simple-eu.uct", "microgrid_be.zip"]
)
def test_our_ac_flows_are_pypowsybls(name):
    network = solved_by_pypowsybl(file := shared(f"formats/{name}"))
    grid, theirs = load_grid(str(file)), network.get_branches()
    if name == "microgrid_be.zip":  # its machines hold other buses' voltages, at other taps
        from launcher.grid.readers.powsybl import case_from

        grid = Grid(case_from(network, name))
    # As the file lists it, since pypowsybl has no one slack make up the difference.
    listed = np.bincount(grid.case.gen[:, 0].astype(int) - 1, grid.case.gen[:, 1], len(grid.names))
    made, taken = np.maximum(listed, 0), grid.case.bus[:, 2] + np.maximum(-listed, 0)
    grid.base, grid.demand = type(grid.base)(made, taken), taken.clip(0)
    power = ac_flow(grid)[0].T
    for _, row in theirs.iterrows():
        wanted = np.array([complex(row.p1, row.q1), complex(row.p2, row.q2)])
        gaps = np.minimum(abs(power - wanted).max(axis=1), abs(power - wanted[::-1]).max(axis=1))
        assert gaps.min() < 0.6


@pytest.mark.peer
@pytest.mark.parametrize("case", ["ieee24", "ieee39"])
def test_one_grid_in_three_formats_has_one_margin(tmp_path, case):
    pypowsybl, own = pytest.importorskip("pypowsybl"), load_grid(case).case
    tables = {"bus": own.bus, "gen": own.gen, "branch": own.branch}
    savemat(tmp_path / "grid.mat", {"mpc": {"version": "2", "baseMVA": 100.0, **tables}})
    network = pypowsybl.network.load(
        str(tmp_path / "grid.mat"), {"matpower.import.ignore-base-voltage": "false"}
    )
    network.save(str(tmp_path / "grid.xiidm"), "XIIDM")
    (tmp_path / "grid.raw").write_text(as_raw(own))
    files = [str(tmp_path / f"grid.{ending}") for ending in ("mat", "raw", "xiidm")]
    first, *others = (Forecaster(load_grid(file)).of_case() for file in files)
    assert [each.notes for each in others] == [[], []]
    assert [each.margin.share for each in others] == pytest.approx(
        [first.margin.share] * 2, abs=0.01
    )


def as_raw(case):
    def rows(form, table):
        return "".join(form.format(*row) + "\n" for row in table.tolist()) + "0\n"

    is_line = case.branch[:, 8] == 0
    return (
        "0, 100.0, 33, 0, 1, 50.0\n\n\n"
        + rows("{0:.0f}, 'B{0:.0f}', {9}, {1:.0f}, {6:.0f}, 1, 1, 1, 0", case.bus)
        + rows("{0:.0f}, '1', 1, 1, 1, {2}, {3}", case.bus)
        + rows("{0:.0f}, '1', 1, {4}, {5}", case.bus)
        + rows(
            "{0:.0f}, '1', {1}, {2}, {3}, {4}, {5}, 0, 100, 0, 1, 0, 0, 1, 1, 100, {8}", case.gen
        )
        + rows("{0:.0f}, {1:.0f}, '1', {2}, {3}, {4}, {5}, {6}, {7}", case.branch[is_line])
        + rows(
            "{0:.0f}, {1:.0f}, 0, '1'\n{2}, {3}\n{8}, 0, {9}, {5}, {6}, {7}\n1",
            case.branch[~is_line],
        )
        + "Q\n"
    )


@pytest.mark.peer
def test_pandapowers_json_gives_its_flows_and_a_row_for_each_circuit(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    net = pandapower.networks.example_multivoltage()
    net.sgen["in_service"] = net.gen["in_service"] = net.xward["in_service"] = False
    net.line.loc[0, "parallel"] = 2
    pandapower.control.ConstControl(net, "load", "p_mw", 0)
    pandapower.to_json(net, file := str(tmp_path / "net.json"))
    pandapower.runpp(net, numba=False)
    grid = load_grid(file)
    ours = dict(zip(grid.line_ids, grid.base_flows, strict=True))
    pandapower.rundcpp(net, numba=False)
    theirs = dict(zip(net.line.name, net.res_line.p_from_mw / net.line.parallel, strict=True))
    for name in theirs.keys() & ours:
        assert ours[name] == pytest.approx(theirs[name], abs=0.05)
    assert len(theirs.keys() & ours) > 20
    assert ours[f"{net.line.name[0]}/2"] == ours[net.line.name[0]] != 0


@pytest.mark.peer
def test_a_pandapower_file_cannot_have_a_class_built(tmp_path):
    pytest.importorskip("pandapower")
    call = {"_module": "os", "_class": "mkdir", "_object": str(tmp_path / "made")}
    net = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": {"a": call}}
    (tmp_path / "net.json").write_text(json.dumps(net))
    with pytest.raises(UserError, match=r"net\.json"):
        load_grid(str(tmp_path / "net.json"))
    assert not (tmp_path / "made").exists()
