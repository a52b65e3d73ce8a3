"""What really happens at an operating point: by DC flows, or by AC ones."""

from typing import NamedTuple, Protocol

import numpy as np

from launcher.grid.case import Matrix
from launcher.grid.flow import Dispatch
from launcher.grid.outages import Switched, Wiring
from node.errors import needs_extra

TRUTHS = ("dc", "ac")


class Truth(Protocol):
    def flows(self, state: Switched, dispatch: Dispatch) -> Matrix | None:
        """MW into each line at its first bus, and at its second. None if it cannot be borne."""

    def blacks_out(self, state: Switched, dispatch: Dispatch) -> bool: ...


class _Dc(NamedTuple):
    blackout: float

    def flows(self, state: Switched, dispatch: Dispatch) -> Matrix | None:
        return np.outer([1, -1], state.flows(dispatch))

    def blacks_out(self, state: Switched, dispatch: Dispatch) -> bool:
        return state.worst_loss(dispatch, self.blackout) > self.blackout


class _Ac:
    def __init__(self, wiring: Wiring, blackout: float) -> None:
        with needs_extra("--truth ac"):
            from launcher.calibration.ac import AcGrid
        self._grid, self._blackout = AcGrid(wiring), blackout

    def flows(self, state: Switched, dispatch: Dispatch) -> Matrix | None:
        steady = self._grid.steady(state, dispatch)
        if steady is None or (self._grid.loadings(steady) > 1).any():
            return None
        return steady.flows.real

    def blacks_out(self, state: Switched, dispatch: Dispatch) -> bool:
        steady = self._grid.steady(state, dispatch)
        return steady is None or self._grid.blacks_out(steady, self._blackout)


def truth_of(name: str, wiring: Wiring, blackout: float) -> Truth:
    return _Ac(wiring, blackout) if name == "ac" else _Dc(blackout)
