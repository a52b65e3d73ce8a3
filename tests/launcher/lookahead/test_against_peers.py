"""The estimator beside Grid2Op's grids and solver, and beside power-grid-model."""

import numpy as np
import pytest

from launcher.bench.estimation import ac_flow, metered_ends, their_flows
from launcher.grid.load import load_grid
from launcher.lookahead.fit import fit
from tests.support.estimation import grid2op_points, score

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
