"""The estimate and the N-1 table beside Grid2Op, power-grid-model and pypowsybl."""

import numpy as np
import pytest

from launcher.bench import tables
from launcher.bench.base import Plan
from launcher.bench.estimation import ac_flow, metered_ends, their_flows
from launcher.grid.load import load_grid
from launcher.lookahead.fit import fit
from tests.support.estimation import grid2op_points, score
from tests.support.n_minus_1 import against_powsybl, on_points, rts_ends, rts_forecaster

pytestmark = pytest.mark.peer


def test_power_grid_model_estimates_the_same_flows():
    pytest.importorskip("power_grid_model")
    grid = load_grid("ieee39")
    ends = metered_ends(grid, *ac_flow(grid), np.random.default_rng(0))
    gaps = abs(fit(grid.wiring, ends).situation.flows - their_flows(grid, ends))
    assert (gaps / grid.limits).max() < 0.005


def test_points_from_grid2op(tmp_path):
    grid2op_points("l2rpn_icaps_2021", tmp_path, seed=7, count=20)
    told, inferred = score(tmp_path, spoil=True), score(tmp_path, signals=False)
    assert min(told.fitted, told.busbars_right, inferred.fitted) >= 0.95
    assert told.wrong_named >= 0.9 and told.sound_named <= 0.05
    assert inferred.busbars_right >= 0.6
    assert max(told.median_error, inferred.median_error) < 0.005


def test_the_table_has_the_overloads_that_grid2op_finds(tmp_path):
    grid2op_points("l2rpn_icaps_2021", tmp_path, 7, 1, "outages")
    found = on_points(tmp_path, signals=True)
    assert found["found"] == found["over"] > 0
    assert found["flagged"] <= 0.02 * found["under"]


def test_the_table_has_the_overloads_that_pypowsybl_finds():
    pytest.importorskip("pypowsybl")
    found = against_powsybl(rts_forecaster().estimated(rts_ends(38)))
    assert found["theirs"] > 0 == found["missed"] + found["extra"]


def test_the_table_has_the_overloads_that_lightsim2grid_finds():
    found = tables.measure(Plan(True, 1, "ieee118", grids=("ieee118",)))["ieee118"]
    assert found["its overloads"] > 500 and found["missed"] == 0
