"""What a model allows beyond its continuous ratings: emergency ones, voltages, MVAr and units."""

from typing import NamedTuple

import numpy as np
from pypower.idx_brch import RATE_A, RATE_B, RATE_C
from pypower.idx_bus import BUS_TYPE, REF, VMAX, VMIN
from pypower.idx_gen import GEN_STATUS, PMAX, QMAX, QMIN

from launcher.grid.case import Case, Indices, Mask, Matrix, are_placeholders

_USUAL_VOLTAGES = 0.9, 1.1
# Beyond these, a limit on a voltage says that there is none.
_PLAUSIBLE_VOLTAGES = 0.5, 1.5


class OperatingLimits(NamedTuple):
    """The last axis of each is the bus."""

    voltages: Matrix  # the lowest and the highest, in p.u.
    mvar: Matrix  # the same, of the machines that hold the voltage
    largest_unit: Matrix  # in MW; infinite if the model has no sizes
    share_beside_it: Matrix  # of the plant, once that unit is lost
    is_infeed: Mask  # a slack, which may stand for a whole grid

    @classmethod
    def of(cls, case: Case, sites: Indices, holding: Indices) -> "OperatingLimits":
        """`sites` has each generator's bus, and `holding` the rows of those that hold a voltage."""
        size, gen = len(case.bus), case.gen
        sizes = np.nan_to_num(gen[:, PMAX]).clip(0) if gen.shape[1] > PMAX else np.zeros(len(gen))
        is_online = gen[:, GEN_STATUS] > 0
        largest, beside = np.zeros((2, size))
        if sizes[is_online].any():
            np.maximum.at(largest, sites, sizes)
            whole = np.bincount(sites, sizes, size)
            np.divide(whole - largest, whole, beside, where=whole > 0)
        else:
            largest[sites] = np.inf
        is_infeed = (case.bus[:, BUS_TYPE] == REF) & np.isin(np.arange(size), sites[is_online])
        mvar = _mvar_ranges(gen[holding], sites[holding], size)
        mvar[:, is_infeed] = [[-np.inf], [np.inf]]
        return cls(_voltage_ranges(case.bus), mvar, largest, beside, is_infeed)

    def at(self, buses: Indices, has_plant: Mask) -> "OperatingLimits":
        """For the busbars of those buses."""
        own = OperatingLimits._make(each[..., buses] for each in self)
        return own._replace(
            largest_unit=np.where(has_plant, own.largest_unit, 0),
            is_infeed=own.is_infeed & has_plant,
        )


def emergency_ratings(branches: Matrix, limits: Matrix) -> Matrix:
    """The higher of the model's two. A line that is derated has it lowered in proportion."""
    ratings = branches[:, [RATE_A, RATE_B, RATE_C]]
    continuous, *emergency = np.where(are_placeholders(ratings), 0, ratings).T
    highest = np.maximum(*emergency) * (continuous > 0)
    return np.asarray(limits * np.maximum(highest / np.maximum(continuous, limits), 1))


def _voltage_ranges(bus: Matrix) -> Matrix:
    usual = np.repeat(np.array(_USUAL_VOLTAGES)[:, None], len(bus), axis=1)
    if bus.shape[1] <= VMIN:
        return usual
    given = bus[:, [VMIN, VMAX]].T
    is_plausible = (given > _PLAUSIBLE_VOLTAGES[0]) & (given < _PLAUSIBLE_VOLTAGES[1])
    found = np.where(is_plausible, given, usual)
    return np.where(found[0] < found[1], found, usual)


def _mvar_ranges(gen: Matrix, sites: Indices, size: int) -> Matrix:
    """A machine whose range is empty has not been given one."""
    low, high = gen[:, [QMIN, QMAX]].T
    ranges = np.where(low < high, [low, high], [[-np.inf], [np.inf]])
    return np.array([np.bincount(sites, each, size) for each in ranges], float)
