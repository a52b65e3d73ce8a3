"""The power flow that a MATPOWER case was saved with."""

import numpy as np
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, PF, PT, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_I, BUS_TYPE, GS, NONE, PD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG

from launcher.grid.case import Case
from launcher.grid.readers.solved_flows import balance_notes, flows_between, last_place


@np.errstate(all="ignore")
def solution_notes(case: Case) -> list[str]:
    """By its columns PF and PT if it has them, or else by its voltages."""
    bus, gen = case.bus, case.gen[case.gen[:, GEN_STATUS] > 0]
    order = np.argsort(bus[:, BUS_I])
    sites = order[np.searchsorted(bus[order, BUS_I], gen[:, GEN_BUS])]
    ends = order[np.searchsorted(bus[order, BUS_I], case.branch[:, [F_BUS, T_BUS]])]
    closed = (case.branch[:, BR_STATUS] > 0) & (bus[ends, BUS_TYPE] != NONE).all(axis=1)
    branch, ends = case.branch[closed], ends[closed]
    if branch.shape[1] > PT and branch[:, [PF, PT]].any():
        flows = np.column_stack([branch[:, [PF, PT]], np.zeros(len(branch))])
    else:
        first, second = (bus[:, VM] * np.exp(1j * np.radians(bus[:, VA])))[ends.T]
        first /= np.where(branch[:, TAP], branch[:, TAP], 1)
        # Many published cases were solved without their phase shifts.
        first[branch[:, SHIFT] != 0] = np.nan
        impedance = branch[:, BR_R] + 1j * branch[:, BR_X]
        rounding = last_place(bus[:, VA]), last_place(bus[:, VM])
        flows = flows_between(first, second, impedance, *rounding) * case.base_mva
    drawn = bus[:, PD] + bus[:, GS] * bus[:, VM] ** 2 - np.bincount(sites, gen[:, PG], len(bus))
    drawn[bus[:, BUS_TYPE] == NONE] = np.nan
    names = [f"bus{int(number)}" for number in bus[:, BUS_I]]
    return balance_notes(names, bus[:, BUS_TYPE] == REF, drawn, ends, flows)
