import json
import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_brch import SHIFT

from launcher.calibration.points import operating_point
from launcher.calibration.samples import Experiment, Sample
from launcher.calibration.scoring import LABELS, alarm_level, area_under_curve, refusal, scores
from launcher.grid.flow import Grid
from launcher.grid.load import load_grid
from launcher.grid.outages import BusBranchModel
from launcher.lookahead.contingency_file import read_contingencies
from launcher.lookahead.situation import Situation
from node.config.mesh import MeshConfig
from protocol.settings import Settings
from tests.support.outlooks import plain_losses
from tests.support.plots import plotted, run_plotting
from tests.support.processes import run
from tests.support.shared import ROOT, shared

COAST = ROOT / "deploy/examples/coast.m"
AS_IN_THE_GUIDE = "--load", 0.6, 1.8, "--lines-out", 0, "--no-margin", "--jobs", 1


def with_a_phase_shifter(grid):
    branch = grid.case.branch.copy()
    branch[5, SHIFT] = 3
    return Grid(replace(grid.case, branch=branch))


@pytest.mark.parametrize(
    ("case", "points"),
    [
        ("ieee24", 6),
        ("ieee39", 4),
        ("shifted", 4),
        pytest.param("ieee118", 4, marks=pytest.mark.slow),
    ],
)
def test_points_are_bearable_and_the_fast_cascade_equals_the_plain_one(case, points):
    grid = with_a_phase_shifter(load_grid("ieee24")) if case == "shifted" else load_grid(case)
    wiring, losses = BusBranchModel(grid), set()
    for seed in range(points):
        state, dispatch = operating_point(wiring, (0.4, 1.2), np.random.default_rng(seed))
        flows = grid.flows(dispatch, state.closed)
        assert state.flows(dispatch) == pytest.approx(flows, abs=1e-6)
        assert (abs(flows) <= grid.limits).all()
        assert (dispatch.generation <= grid.capacity + 1e-6).all()
        assert dispatch.generation.sum() == pytest.approx(dispatch.demand.sum())
        situation = Situation(state, dispatch, flows, grid.limits, is_metered=False)
        plain = max(plain_losses(situation).values())
        assert state.worst_loss(dispatch) == pytest.approx(plain, abs=1e-9)
        assert (state.worst_loss(dispatch, 0.2) > 0.2) == (plain > 0.2)
        losses.add(round(plain, 6))
    assert len(losses) > 1


def test_the_level_misses_the_chosen_share_of_new_blackouts():
    rng = np.random.default_rng(0)
    levels = [alarm_level(rng.random(59), 0.05) for _ in range(2000)]
    assert np.mean(levels) == pytest.approx(0.05, abs=0.003)
    assert alarm_level(np.array([2.0, 3.0]), 0) < 2


def test_the_area_counts_ordered_pairs_and_half_of_the_ties():
    blackouts = np.array([False, False, True, True])
    assert area_under_curve(np.array([1, 3, 3, 4]), blackouts) == 3.5 / 4


def test_rates_come_from_the_points_that_did_not_choose_the_threshold():
    def sample(blackout, stress):
        return Sample(blackout, {"r_cf": 1 / stress, "stress": stress, "total_mw": stress})

    fitting = [sample(True, 0.5), sample(True, 0.6), sample(False, 0.1), sample(False, 0.1)]
    held_out = [sample(True, 0.4), sample(True, 0.7), sample(False, 0.55), sample(False, 0.8)]
    found = scores([each for pair in zip(fitting, held_out, strict=True) for each in pair], 0.05)
    assert (found["stress"].threshold, found["r_cf"].threshold) == (0.4999, 2.001)
    assert {(each.missed, each.false_alarms, each.auc) for each in found.values()} == {
        (0.5, 1, 0.25)
    }


def test_noise_moves_r_cf_but_no_label_and_a_floor_undoes_most_of_it():
    def sampled(noise, floor):
        settings = Settings(1, min_flow_fraction=floor)
        found = Experiment(load_grid("ieee24"), settings, noise=noise).samples(20, 1)
        return [each.blackout for each in found], np.array([each.values["r_cf"] for each in found])

    (labels, clean), (noisy_labels, noisy) = sampled(0, 0), sampled(0.001, 0)
    assert labels == noisy_labels
    with_floor = sampled(0.001, 0.01)[1] / sampled(0, 0.01)[1]
    assert abs(with_floor - 1).mean() < abs(noisy / clean - 1).mean() / 3


@pytest.mark.slow
def test_the_command_gives_json_a_plot_and_lines_to_paste(tmp_path):
    arguments = "calibrate", "ieee39", "--points", 80, "--jobs", 1, "--min-flow-fraction", 0.01
    arguments += ("--no-margin",)
    done = run_plotting(*arguments, "--json", "--plot", tmp_path / "roc.png")
    found, (panel,) = json.loads(done.stdout)["indicators"], plotted(tmp_path / "roc.png")
    marks = [curve[0].tolist() for curve in panel.curves if len(curve) == 1]
    for name in ("r_cf", "stress", "total_mw"):
        score = found[name]
        false_alarms, caught = panel.curve(f"{LABELS[name]}, area {score['auc']:.2f}")
        assert np.trapezoid(caught, false_alarms) == pytest.approx(score["auc"])
        assert [score["false_alarms"], 1 - score["missed"]] in marks
    for score in found.values():
        assert score["auc"] > 0.6
        assert score["missed_interval"][0] <= score["missed"] <= score["missed_interval"][1]
    printed = run(*arguments).stdout
    mesh = MeshConfig(
        expected_nodes=39, **tomllib.loads(printed[printed.index("[mesh]") :])["mesh"]
    )
    pasted = mesh.threshold, mesh.stress_threshold, mesh.min_flow_fraction
    assert pasted == (found["r_cf"]["threshold"], found["stress"]["threshold"], 0.01)


@pytest.mark.peer
def test_against_ac_cascades_the_margin_beats_the_sums_and_its_advice_helps():
    arguments = "calibrate", "ieee39", "--truth", "ac", "--points", 60, "--load", 0.4, 0.8
    found = json.loads(run(*arguments, "--relief", "--json").stdout)
    areas = {name: score["auc"] for name, score in found["indicators"].items()}
    assert areas["margin"] > max(0.9, areas["stress"], areas["r_cf"])
    offered, safe = (found["relief"][x] + found["last_resort"][x] for x in ("offered", "safe"))
    assert found["relief"]["safe"] > 0
    assert offered >= 0.9 * found["blackouts"] and safe >= 0.8 * offered
    printed = run(*arguments).stdout
    pasted = tomllib.loads(printed[printed.index("[mesh]") :])["mesh"]
    mesh = MeshConfig(expected_nodes=39, **pasted)
    assert mesh.margin_threshold == found["indicators"]["margin"]["threshold"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "said"),
    [
        (("--lost", 0.999, "--load", 0.1, 0.2), "all points are safe"),
        (("--lost", 0), "no point is safe"),
    ],
)
def test_it_says_so_when_there_is_nothing_to_tell_apart(options, said):
    done = run("calibrate", "ieee39", "--points", 10, "--no-margin", *options)
    assert (done.returncode, said in done.stderr, "[mesh]" in done.stdout) == (1, True, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [("threshold", "--steps", 2), ("calibrate", "--points", 10, "--no-margin")]
)
def test_an_overloaded_base_case_is_named(command):
    done = run(*command, shared("cases/pglib_opf_case500_goc.m"))
    assert "base case is overloaded" in done.stdout + done.stderr
    assert "at 915%" in done.stdout + done.stderr


@pytest.mark.parametrize("truth", ["dc", pytest.param("ac", marks=pytest.mark.peer)])
def test_what_a_file_leaves_out_is_in_neither_the_truth_nor_the_margin(tmp_path, truth):
    (tmp_path / "list.csv").write_text("type,element,study\ngenerator,*,no\n")
    whole = Experiment(load_grid(str(COAST)), Settings(1), load=(1.2, 1.3), lines_out=0)
    whole = replace(whole, truth=truth, margins=True)
    lines = replace(whole, listed=read_contingencies(whole.grid, tmp_path / "list.csv"))
    for experiment, is_fatal in ((whole, True), (lines, False)):
        [sample] = experiment.samples(1, 1)
        assert sample.blackout == (sample.values["margin"] < 0) == is_fatal


def drawn(points, safe):
    return [Sample(number >= safe, {}) for number in range(points)]


def test_a_few_points_of_one_kind_carry_no_threshold_and_more_points_are_asked_for():
    experiment = Experiment(load_grid("ieee9"), Settings(1))
    assert refusal(experiment, drawn(400, 20), 1) == refusal(experiment, drawn(400, 380), 1) == []
    for safe, said in ((19, "only 19 of 400 points are safe"), (381, "19 of 400 points are black")):
        reason, advice = refusal(experiment, drawn(400, safe), 1)
        assert (said in reason, advice) == (True, "raise --points to 1100")


@pytest.mark.slow
def test_a_refused_threshold_is_not_in_the_json_either(tmp_path):
    options = "--points", 30, "--json", "--plot", tmp_path / "roc.png"
    done = run_plotting("calibrate", COAST, *AS_IN_THE_GUIDE, *options, exit_code=1)
    found, (panel,) = json.loads(done.stdout), plotted(tmp_path / "roc.png")
    assert (panel.legend, panel.texts) == ([], ["too few points of one kind for a curve"])
    assert 0 < found["blackouts"] < 30
    assert {value for score in found["indicators"].values() for value in score.values()} == {None}
    assert "raise --points to" in found["warnings"][-1]


@pytest.mark.slow
@pytest.mark.parametrize(("load", "lost"), [((0.5, 0.6), 0.2), ((8, 9), 0.1)])
def test_the_options_that_a_refusal_names_give_a_threshold(load, lost):
    arguments = "calibrate", COAST, *AS_IN_THE_GUIDE, "--load", *load, "--lost", lost
    refused = run(*arguments)
    assert "[mesh]" not in refused.stdout
    advice = re.findall(r"(?:raise|lower) (--\w+) to ([\d. ]+),", refused.stderr)
    assert "--load" in dict(advice)
    for option, values in advice:
        assert "[mesh]" in run(*arguments, option, *values.split()).stdout


@pytest.mark.slow
def test_it_warns_of_each_threshold_that_the_case_itself_crosses():
    done = run("calibrate", COAST, "--points", 120, "--seed", 1, *AS_IN_THE_GUIDE)
    assert re.findall(r"(\w+) would raise the alarm at once", done.stderr) == ["R_CF"]
    assert re.findall(r"(?m)^(\w+) = .*would alarm at once", done.stdout) == ["threshold"]
    assert re.findall(r"(?m)^(\w+) = .*rings at \d+% of safe", done.stdout) == ["threshold"]
