"""The error of the state that gossip converges to, over seeded draws."""

from collections.abc import Iterator, Sequence

import numpy as np

from launcher.bench.base import VARIANTS, Plan, Results
from launcher.sim.meshes import from_case
from node.errors import UserError
from protocol.estimate import Estimate
from protocol.gossip.estimators import entries
from protocol.gossip.estimators.entries import Entry
from protocol.gossip.estimators.sums import Layout
from protocol.metric import Contribution, r_cf


def estimates(
    load: Sequence[Contribution], estimator: str, samples: int, draws: int
) -> Iterator[Estimate]:
    layout = Layout(samples)
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        if estimator == "census":
            drawn = enumerate(zip(rng.standard_exponential(len(load)).tolist(), load, strict=True))
            offered = (Entry(tag, 0, draw, each.p_mw, each.r_n) for tag, (draw, each) in drawn)
            yield entries.estimate(offered, samples)
            continue
        minima = layout.draw(load[0], rng)
        for each in load[1:]:
            np.minimum(minima, layout.draw(each, rng), out=minima)
        yield layout.estimate(minima)


def measure(plan: Plan) -> Results:
    load = from_case(plan.case).contributions
    if not (exact := r_cf(load)):
        raise UserError(f"{plan.case}: its R_CF is zero or undefined, so it has no relative error")
    results: Results = {}
    for name, variant in VARIANTS.items():
        found = list(estimates(load, *variant, draws=5 if plan.quick else 200))
        errors = abs(np.array([each.r_cf for each in found], float) / exact - 1)
        stated = np.array([each.r_cf_stderr for each in found], float) / exact
        results[name] = {
            "mean error %": 100 * errors.mean(),
            "largest error %": 100 * errors.max(),
            "within 2 stderr %": 100 * (errors <= 2 * stated + 1e-12).mean(),
        }
    return results
