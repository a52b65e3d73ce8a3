"""A solved base case as other programs read it, so that all start from the same state."""

import numpy as np
from pypower.idx_brch import BR_STATUS, F_BUS, RATE_A, RATE_B, RATE_C, T_BUS
from pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, PD, PQ, PV, QD, REF, VM, VMAX, VMIN
from pypower.idx_gen import GEN_BUS, GEN_STATUS, MBASE, PG, PMAX, QMAX, QMIN, VG

from launcher.lookahead.base_case import BaseCase

_NO_LIMIT = 99_999


def as_matpower(base: BaseCase, share_of_ratings: float = 1.0) -> dict[str, object]:
    """With one machine at each bus, and the losses met where `base` meets them."""
    grid, dispatch, newton = base.situation.grid, base.situation.with_reserves, base.newton
    size, mva, holds = len(grid.names), grid.case.base_mva, grid.set_points > 0
    root = (dispatch.generation * holds).argmax()
    drawn = dispatch.generation * holds - newton.model.injections(dispatch) * mva
    bus, gen = np.zeros((size, VMIN + 1)), np.zeros((holds.sum(), 21))
    bus[:, BUS_I], bus[:, BUS_TYPE] = 1 + np.arange(size), np.where(holds, PV, PQ)
    bus[:, PD], bus[:, QD] = drawn.real - base.conditions.losses * mva, drawn.imag
    bus[:, BS], bus[:, [VM, BASE_KV, VMAX]], bus[root, BUS_TYPE] = grid.shunt_mvar, (1, 1, 2), REF
    gen[:, [GEN_BUS, VG]] = np.array([bus[:, BUS_I], grid.set_points]).T[holds]
    gen[:, [PG, PMAX]] = np.array([dispatch.generation, dispatch.capacity]).T[holds]
    gen[:, [QMIN, QMAX]] = (base.conditions.mvar.T[holds] * mva).clip(-_NO_LIMIT, _NO_LIMIT)
    gen[:, [GEN_STATUS, MBASE]] = 1, mva
    branch = np.zeros((len(grid.ends), 13))
    branch[:, : BR_STATUS + 1] = grid.branches[:, : BR_STATUS + 1]
    branch[:, [F_BUS, T_BUS]], branch[:, BR_STATUS] = 1 + grid.ends, base.situation.switched.closed
    branch[:, RATE_A] = share_of_ratings * base.situation.limits * ~grid.unrated
    branch[:, [RATE_B, RATE_C]] = 0
    return {"version": "2", "baseMVA": mva, "bus": bus, "gen": gen, "branch": branch}
