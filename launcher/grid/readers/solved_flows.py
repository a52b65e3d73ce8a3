"""Balancing each bus against the power flow that its file was saved with.

Power that the solution has at a bus, and we have not, belongs to equipment that we do not read.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from launcher.grid.case import Matrix

# Programs merge the ends of a branch up to this impedance in p.u., so angles hide its flow.
_TIE = 1e-4
_MOST_DECIMALS = 5
# Shares of the power that passes a bus: what a solver leaves over, and what is worth a note.
_SOLVED, _NOTABLE = 0.001, 0.02
# Of all power: what may be left at the bus that was the solver's own slack.
_LEFT_AT_A_SLACK = 0.0003
_MIRRORED = 0.1
# Voltages that leave more of the buses unbalanced are a starting point, or another hour's.
_STRAY_SHARE, _STRAY_BUSES = 0.05, 2
_SHOWN = 3


def last_place(numbers: Any) -> float:
    """What the last decimal of these numbers is worth."""
    known = np.nan_to_num(np.asarray(numbers, float), posinf=0, neginf=0)
    whole = (d for d in range(_MOST_DECIMALS) if abs(known.round(d) - known).max(initial=0) < 1e-9)
    return float(10.0 ** -max(next(whole, _MOST_DECIMALS), 2))


def flows_between(first: Any, second: Any, impedance: Any, degrees: float, size: float) -> Matrix:
    """Rows of what enters a branch at each end, and how far rounding may move that. All in p.u.

    The voltages are those at the impedance itself, rounded to `degrees` and `size`.
    """
    with np.errstate(all="ignore"):
        admittance = np.where(abs(impedance) > _TIE, 1 / np.asarray(impedance, complex), np.nan)
        current = ((first - second) * admittance).conjugate()
        doubt = np.radians(degrees) * abs(admittance) + size * abs(admittance.real)
        return np.stack([(first * current).real, -(second * current).real, doubt], axis=-1)


def balance_notes(
    names: Sequence[str],
    slack: NDArray[np.bool_],
    drawn: Matrix,
    ends: NDArray[np.intp],
    flows: Matrix,
) -> list[str]:
    """`drawn` is by bus, and `flows` as from `flows_between`, in MW. NaN exempts a bus."""

    def by_bus(at_ends: Matrix) -> Matrix:
        return np.asarray(np.bincount(ends.ravel(), at_ends.ravel(), len(names)), float)

    with np.errstate(all="ignore"):
        missing = -by_bus(flows[:, :2]) - drawn
        passing = (by_bus(abs(flows[:, :2])) + abs(drawn)) / 2
        doubt = by_bus(flows[:, [2, 2]])
        error = np.where(slack, np.nan, abs(missing) - doubt)  # no flow rests on its power
        stray = error > _SOLVED * passing + 1e-6
        confirmed = (error <= _SOLVED * passing) & (passing > 10 * doubt + 1e-6)
        total = np.nansum(abs(drawn))
        suspect = stray & (error > np.maximum(_NOTABLE * passing, min(_NOTABLE * total, 1)))
        from_voltages = flows[:, 2] > 0
        # A wrong voltage or tap moves power between neighbours, which missing equipment does not.
        for near, far in (ends[from_voltages].T, ends[from_voltages].T[::-1]):
            share = -missing[far] / missing[near]
            # A slack's listed output is often stale, so only a like amount counts there.
            mirrored = np.where(slack[far], abs(share - 1) < 0.5, share > _MIRRORED)
            suspect[near[mirrored]] = False
    notable = suspect.nonzero()[0]
    allowed = max(min(_STRAY_BUSES, confirmed.sum()), _STRAY_SHARE * confirmed.sum())
    if (
        abs(missing[notable]).sum() <= _LEFT_AT_A_SLACK * total
        or not (abs(flows[:, :2]) > 0).any()
        or (from_voltages.any() and stray.sum() > allowed)
    ):
        return []
    worst: list[int] = sorted(
        notable.tolist(), key=lambda bus: (-round(float(abs(missing[bus])), 3), names[bus])
    )
    listed = ", ".join(
        f"{abs(missing[bus]):.5g} MW more {'drawn' if missing[bus] > 0 else 'fed in'} "
        f"at {names[bus]}"
        for bus in worst[:_SHOWN]
    )
    if rest := worst[_SHOWN:]:
        listed += f", and {abs(missing[rest]).sum():.5g} MW at {len(rest)} more buses"
    return [
        f"the file's own solved flows have {listed}; that is left out, as equipment that gridfly "
        "does not read, or as a change made after solving"
    ]
