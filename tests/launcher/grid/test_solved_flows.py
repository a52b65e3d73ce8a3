"""Each bus against the flows that its file was saved with. PYPOWER solves them."""

import re
from copy import deepcopy

import numpy as np
import pytest
from pypower.api import case39, ppoption, runpf

from launcher.grid.load import load_grid
from launcher.grid.readers.matpower_fields import case_of
from launcher.grid.readers.psse.read import read_psse
from tests.launcher.grid.raw_files import Raw
from tests.support.shared import SHARED, shared

PD, VA, TAP = 2, 8, 8


@pytest.fixture(scope="module")
def solution():
    return runpf(case39(), ppoption(VERBOSE=0, OUT_ALL=0))[0]


@pytest.fixture(params=["flows", "voltages"])
def solved(solution, request):
    fields = {key: deepcopy(solution[key]) for key in ("bus", "gen", "branch")}
    if request.param == "voltages":
        fields["branch"], fields["bus"] = fields["branch"][:, :13], fields["bus"].round(4)
    else:
        fields["bus"][:, VA] = 0
    return fields | {"baseMVA": np.array([[100.0]])}


def said(fields):
    return " ".join(case_of(fields, "case.m").notes)


def named(notes):
    """MW more drawn, by bus."""
    found = re.findall(r"([\d.]+) MW more (drawn|fed in) at ([^,;]+)", notes)
    return {bus: float(mw) if way == "drawn" else -float(mw) for mw, way, bus in found}


def test_power_that_only_the_solution_has_is_named(solved):
    assert not said(solved)
    solved["bus"][7, PD] -= 40
    solved["bus"][19, PD] += 25
    assert named(said(solved)) == pytest.approx({"bus8": 40, "bus20": -25}, abs=0.2)


def test_the_slack_and_small_remainders_are_not_named(solved):
    solved["bus"][30, PD] += 300
    solved["bus"][11, PD] += 2
    assert not said(solved)


@pytest.mark.parametrize("solved", ["voltages"], indirect=True)
@pytest.mark.parametrize("change", ["flat", "another hour", "one angle", "tap", "tap at the slack"])
def test_voltages_that_are_no_solution_say_nothing(solved, change):
    bus, branch = solved["bus"], solved["branch"]
    match change:
        case "flat":
            bus[:, VA] = 0
        case "another hour":
            bus[:, PD] *= 1.2
        case "one angle":
            bus[29, VA] += 1
        case "tap":
            branch[4, TAP] *= 1.1
        case "tap at the slack":
            branch[13, TAP] *= 1.1
    assert not said(solved)


def test_a_raw_file_is_checked_by_its_angles():
    angles = -np.degrees(np.arcsin([0, 0.05, 0.04])).round(4)
    assert not read_psse(str(Raw(35, angles)), "grid.raw").notes
    lacking = str(Raw(35, angles)).replace("1,1,1,30,", "1,1,1,18,")
    (note,) = read_psse(lacking, "grid.raw").notes
    assert named(note) == pytest.approx({"West": 12}, abs=0.1)


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"cases/{file.name}"
            for file in sorted(SHARED.glob("cases/*.m"))
            if "9241" not in file.name
        ),
        "formats/ieee39.raw",
        "formats/npcc.raw",
        pytest.param("formats/microgrid_be.zip", marks=pytest.mark.peer),
    ],
)
def test_public_files_get_no_such_note(name):
    assert not [note for note in load_grid(str(shared(name))).notes if "solved flows" in note]


@pytest.mark.peer
@pytest.mark.parametrize("by", ["flows", "voltages"])
def test_an_iidm_model_that_lost_a_load(by):
    powsybl = pytest.importorskip("pypowsybl")
    from launcher.grid.readers.powsybl import case_from

    def notes(*removed):
        network = powsybl.network.create_ieee14()
        if by == "flows":
            powsybl.loadflow.run_ac(network)
            network.update_buses(id=network.get_buses().index, v_angle=[0.0] * 14)
        network.remove_elements(list(removed))
        return " ".join(case_from(network, "grid").notes)

    assert "solved flows" not in notes()
    assert named(notes("B14-L")) == pytest.approx({"Bus 14 LV": 14.9}, abs=0.2)
