import numpy as np
import pytest

from launcher.bench.simulated import estimates
from launcher.sim.meshes import from_case
from protocol.metric import Contribution, r_cf


@pytest.mark.slow
@pytest.mark.parametrize(("samples", "allowed"), [(1000, 0.025), (10_000, 0.008)])
def test_error_and_standard_error_on_ieee_118(samples, allowed):
    contributions = from_case("ieee118").contributions
    found = list(estimates(contributions, "sums", samples, 200))
    errors = np.array([abs(each.r_cf - r_cf(contributions)) for each in found])
    assert errors.mean() / r_cf(contributions) <= allowed
    assert 0.92 <= np.mean(errors <= [2 * each.r_cf_stderr for each in found]) <= 0.98
    assert not any(each.is_partial(118) for each in found)


def test_two_thirds_of_a_mesh_is_partial():
    assert all(each.is_partial(118) for each in estimates([Contribution()] * 79, "sums", 1000, 50))


def test_grids_without_robustness_or_without_power():
    (radial,) = estimates([Contribution(10, 0)] * 3, "sums", 100, 1)
    (dead,) = estimates([Contribution()] * 3, "sums", 100, 1)
    assert (radial.r_cf, radial.r_cf_stderr) == (0, 0)
    assert (dead.r_cf, dead.total_mw) == (None, 0)
