"""What is studied: each line, each plant's largest unit, each HVDC link, and a user's groups."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from launcher.grid.balance import Dispatch
from launcher.grid.case import Indices, Mask, Matrix

if TYPE_CHECKING:
    from launcher.grid.flow import Grid

LINE, GENERATOR, LINK, GROUP = "line", "generator", "link", "group"
_NEARLY_ALL = 0.8


class TripGroup(NamedTuple):
    """What is lost together. Plants and shunts go by their buses."""

    name: str
    kind: str = GROUP
    lines: tuple[int, ...] = ()
    plants: tuple[int, ...] = ()  # each loses its largest unit
    links: tuple[int, ...] = ()
    shunts: tuple[int, ...] = ()


class UsersList(NamedTuple):
    """A user's changes to the list, by the rows of the case."""

    added: tuple[TripGroup, ...] = ()
    left_out: TripGroup = TripGroup("")  # each as an outage of its own


class ContingencyList:
    """They are numbered as the lines are, and the others follow, whatever the dispatch."""

    def __init__(
        self,
        grid: "Grid",
        closed: Mask,
        dispatch: Dispatch,
        area: Mask | None = None,
        listed: UsersList | None = None,
        hidden_mw: Matrix | None = None,
    ) -> None:
        """`dispatch` has its reserves. `area` is by bus, and limits all but a user's groups.

        `hidden_mw` is how much more each bus may be both making and using than `dispatch` says.
        """
        self.closed, self.dispatch = closed, dispatch
        self._grid, self._hidden = grid, 0 * dispatch.demand if hidden_mw is None else hidden_mw
        added, left_out = listed or UsersList()
        self.own_buses: Mask = np.ones(len(grid.names), bool) if area is None else area
        own = self.own_buses
        plants = (grid.operating.largest_unit > 0).nonzero()[0].tolist()
        self._others = [
            *(TripGroup(f"generator at {grid.names[x]}", GENERATOR, plants=(x,)) for x in plants),
            *(TripGroup(x.name, LINK, links=(row,)) for row, x in enumerate(grid.case.links)),
            *map(self._as_operated, added),
        ]
        lines = closed & own[grid.ends].any(axis=1) & ~np.isin(grid.rows, left_out.lines)
        may_trip = self._may_trip() & own & ~np.isin(grid.bus_rows, left_out.plants)
        links = [
            row not in left_out.links and any(mw and own[bus] for bus, mw in link.drawn_mw)
            for row, link in enumerate(grid.case.links)
        ]
        self.studied: Mask = np.array(
            [*lines, *may_trip[plants], *links, *[True] * len(added)], bool
        )

    def __len__(self) -> int:
        return len(self.studied)

    def __getitem__(self, outage: int) -> TripGroup:
        if outage < len(self.closed):
            return TripGroup(self._grid.line_ids[outage], LINE, (outage,))
        return self._others[outage - len(self.closed)]

    def within(self, island: Mask) -> Mask:
        """Those that take something from it."""
        lines, links = island[self._grid.ends[:, 0]], self._grid.case.links

        def touches(group: TripGroup) -> bool:
            converters = (bus for row in group.links for bus, _ in links[row].drawn_mw)
            buses = [*group.plants, *group.shunts, *converters]
            return bool(island[buses].any() or lines[[*group.lines]].any())

        return np.concatenate([lines, np.array([*map(touches, self._others)], bool)])

    def powers_after(self, outages: Indices) -> Matrix:
        """Generation, demand and capacity, by bus and outage, before anything makes up for it."""
        powers = self.dispatch.columns(len(outages))
        for column in (outages >= len(self.closed)).nonzero()[0]:
            self._take(self[outages[column]], *powers[:, :, column])
        return powers

    def after(self, outage: int) -> tuple[Mask, Dispatch]:
        closed = self.closed.copy()
        closed[[*self[outage].lines]] = False
        return closed, Dispatch(*self.powers_after(np.array([outage]))[:, :, 0])

    def _take(self, group: TripGroup, generation: Matrix, demand: Matrix, capacity: Matrix) -> None:
        """A unit is taken to be as fully loaded as its plant's output allows."""
        operating = self._grid.operating
        for bus in group.plants:
            unseen = max(operating.largest_unit[bus] - generation[bus], 0)
            demand[bus] += min(self._hidden[bus], unseen)
            unit = operating.largest_unit[bus] if operating.share_beside_it[bus] else np.inf
            generation[bus] = max(generation[bus] - unit, 0)
            capacity[bus] = max(capacity[bus] - unit, generation[bus])
        for bus, mw in (x for row in group.links for x in self._grid.case.links[row].drawn_mw):
            relieved = min(mw, demand[bus]) if mw > 0 else min(mw + max(generation[bus], 0), 0)
            demand[bus] -= relieved
            generation[bus] += mw - relieved
            capacity[bus] += mw - relieved

    def _may_trip(self) -> Mask:
        """An infeed without which the model could not be supplied stands for the grid above."""
        grid, operating = self._grid, self._grid.operating
        islands = grid.islands(grid.all_lines())
        usual = grid.with_reserves(grid.base)
        running = (usual.generation + usual.headroom).clip(0, grid.capacity)
        plant, demand = (np.bincount(islands, x)[islands] for x in (running, grid.base.demand))
        others = plant - np.minimum(operating.largest_unit, running)
        is_needed = operating.is_infeed & (others < _NEARLY_ALL * demand)
        return np.asarray(((self.dispatch.generation > 0) | (grid.set_points > 0)) & ~is_needed)

    def _as_operated(self, group: TripGroup) -> TripGroup:
        grid, output = self._grid, self.dispatch.generation
        busbars = ((grid.bus_rows == row).nonzero()[0] for row in group.plants)
        return group._replace(
            lines=tuple((np.isin(grid.rows, group.lines) & self.closed).nonzero()[0].tolist()),
            plants=tuple(int(each[output[each].argmax()]) for each in busbars),
            shunts=tuple(np.isin(grid.bus_rows, group.shunts).nonzero()[0].tolist()),
        )
