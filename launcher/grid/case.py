"""A grid case in MATPOWER's matrices, checked for what the DC power flow relies on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pypower.idx_brch import BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_I, BUS_TYPE, GS, PD, VA
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG

from node.errors import UserError
from node.schema.fields import MAX_MW

Matrix = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Phasors = NDArray[np.complex128]

_NEEDED_COLUMNS = {
    "bus": (BUS_I, BUS_TYPE, PD, GS, VA),
    "gen": (GEN_BUS, PG, GEN_STATUS),
    "branch": (F_BUS, T_BUS, BR_X, TAP, SHIFT, BR_STATUS),
}
_PLACEHOLDERS = (9900, 9999, 99999, 999999, 9999999)


def is_placeholder(rating: float) -> bool:
    """Whether a rating, in any unit, is a way of saying that there is none."""
    return not 0 < rating < MAX_MW or int(rating) in _PLACEHOLDERS


def are_placeholders(ratings: Matrix) -> Mask:
    is_plausible = (ratings > 0) & (ratings < MAX_MW)
    return np.asarray(~is_plausible | np.isin(np.floor(ratings), _PLACEHOLDERS))


class TapChanger(NamedTuple):
    """At each of its positions: the branch's TAP, or for a phase shifter its SHIFT."""

    lowest_position: int
    settings: tuple[float, ...]
    shifts: bool = False


class HvdcLink(NamedTuple):
    """Its power is part of its buses' demand."""

    name: str
    drawn_mw: tuple[tuple[int, float], ...]  # by each converter, with its bus's row


@dataclass(frozen=True)
class Case:
    origin: str
    base_mva: float
    bus: Matrix
    gen: Matrix
    branch: Matrix
    notes: tuple[str, ...] = ()
    bus_names: tuple[str, ...] = ()  # by row, if not bus1, bus2 and so on
    branch_names: tuple[str, ...] = ()
    station_names: tuple[str, ...] = ()  # by bus row, if the model has substations
    open_branch_names: tuple[str, ...] = ()  # of those that `branch` has no row for
    area_names: tuple[str, ...] = ()  # by bus row, if not the numbers in BUS_AREA
    # By row, what else each is known as. Inputs may use either name.
    bus_aliases: tuple[str, ...] = ()
    branch_aliases: tuple[str, ...] = ()
    tap_changers: Mapping[int, TapChanger] = field(default_factory=dict)  # by branch row
    # By branch row and end: admittance to earth beside BR_B, in p.u. and within the ratio.
    end_shunts: Phasors | None = None
    links: tuple[HvdcLink, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < self.base_mva < np.inf:
            raise UserError(f"{self.origin}: mpc.baseMVA must be a positive number")
        for name, columns in _NEEDED_COLUMNS.items():
            matrix: Matrix = getattr(self, name)
            if not len(matrix) or matrix.shape[1] <= max(columns):
                raise UserError(
                    f"{self.origin}: mpc.{name} needs at least one row of "
                    f"{max(columns) + 1} columns"
                )
            self._refuse(name, ~np.isfinite(matrix[:, columns]).all(axis=1), "holds Inf or NaN")
        numbers = self.bus[:, BUS_I]
        repeated = np.ones(len(numbers), bool)
        repeated[np.unique(numbers, return_index=True)[1]] = False
        self._refuse("bus", repeated, "repeats a bus number")
        self._refuse("bus", (numbers % 1 != 0) | (abs(numbers) > 1e15), "has no whole bus number")
        self._refuse("bus", ~np.isin(self.bus[:, BUS_TYPE], (1, 2, 3, 4)), "has no type 1 to 4")
        stray_generators = ~np.isin(self.gen[:, GEN_BUS], numbers)
        self._refuse("gen", stray_generators, "names a bus that mpc.bus lacks")
        ends = self.branch[:, [F_BUS, T_BUS]]
        stray_branches = ~np.isin(ends, numbers).all(axis=1)
        self._refuse("branch", stray_branches, "names a bus that mpc.bus lacks")
        self._refuse("branch", ~(self.branch[:, RATE_A] >= 0), "has a negative or NaN rating")

    def _refuse(self, name: str, rows: NDArray[np.bool_] | np.bool_, problem: str) -> None:
        if rows.any():
            raise UserError(f"{self.origin}: row {rows.argmax() + 1} of mpc.{name} {problem}")


def cells_of(chosen: Mask) -> tuple[Indices, Indices]:
    """As `nonzero`, which is slow in two dimensions."""
    return np.divmod(np.flatnonzero(chosen), chosen.shape[1])
