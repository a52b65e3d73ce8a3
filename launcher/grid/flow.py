"""A grid with its base case solved, and what each substation would measure of it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BASE_KV, BS, BUS_AREA, BUS_I, BUS_TYPE, GS, NONE, PD, PV, QD, REF, VA
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, QG, QMAX, VG

from launcher.fleet.graph import Graph
from launcher.grid import DEFAULT_TOLERANCE
from launcher.grid.balance import Dispatch
from launcher.grid.case import Case, Indices, Mask, Matrix, Phasors, are_placeholders
from launcher.grid.operating_limits import OperatingLimits, emergency_ratings
from launcher.grid.outages import BusBranchModel, DcPowerFlow
from node.errors import UserError
from protocol.link.pairing import MAX_SHARED_LINES, FarEnd
from protocol.metric import DEFAULT_MIN_FLOW_MW, Line

# Small enough to move no flow by a millionth, and large enough for double precision.
_NEXT_TO_NO_REACTANCE = 1e-7
# Below this, a branch's flow is lost in the rounding of the angles at its ends.
_LEAST_REACTANCE = 1e-9
_ROUNDING_SHARE = 1e-5
# A generator of unknown size can give this many times what it does.
_HEADROOM = 1.5
_MOST_RATED = 10  # times all demand, which is as far as a margin goes
# Under this share of its capacity, a plant's output may be meter noise, so it gives no reserve.
RUNNING = 0.05
# A dispatch that was solved with losses is off by a few percent in a DC flow.
_NOTABLE_SHARE = 0.1
_SHOWN = 3
COUPLER = -1  # in place of a row, for a line that joins two busbars


class Grid:
    """A case with its base flow solved and its line limits fixed."""

    def __init__(self, case: Case, tolerance: float = DEFAULT_TOLERANCE) -> None:
        self.case = case
        self.notes = list(case.notes)
        numbers = [int(number) for number in case.bus[:, BUS_I]]
        row_of = {number: row for row, number in enumerate(numbers)}
        self.names = list(case.bus_names) or [f"bus{number}" for number in numbers]
        self.areas = list(case.area_names) or [f"{area:g}" for area in case.bus[:, BUS_AREA]]
        self.bus_rows: Indices = np.arange(len(numbers))  # a split bus has one for each busbar
        connected = case.bus[:, BUS_TYPE] != NONE

        ends = np.array([[row_of[int(a)], row_of[int(b)]] for a, b in case.branch[:, :2]])
        kept = (case.branch[:, BR_STATUS] > 0) & connected[ends].all(axis=1)
        self.ends: Indices = ends[kept]
        self.rows: Indices = kept.nonzero()[0]  # each line's, in the case
        self.branch_names = branch_names_of(case)  # by that row
        self.closable: Indices = (~kept & connected[ends].all(axis=1)).nonzero()[0]
        named = list(zip(self.branch_names, kept, strict=True))
        self.line_ids = [name for name, keep in named if keep]
        self.lines_out = [name for name, keep in named if not keep] + list(case.open_branch_names)
        self.branches = case.branch[kept]  # those in service, with rows for bus numbers
        self.branches[:, [F_BUS, T_BUS]] = self.ends
        self.branches[:, BR_STATUS] = 1
        if not kept.any():
            raise UserError(f"{case.origin}: no branch is in service")
        if (shorted := abs(self.branches[:, BR_X]) < _LEAST_REACTANCE).any():
            self.branches[shorted, BR_X] = _NEXT_TO_NO_REACTANCE
            self.notes.append(
                f"{shorted.sum()} branch(es), such as {self.line_ids[shorted.argmax()]}, have zero "
                f"reactance or next to none; each gets {_NEXT_TO_NO_REACTANCE:g} p.u."
            )

        plant_buses = np.array([row_of[int(x)] for x in case.gen[:, GEN_BUS]], np.intp)
        is_online = case.gen[:, GEN_STATUS] > 0
        online, sites = case.gen[is_online], plant_buses[is_online]
        holds = self._take_reactive_data(online, sites)
        self.operating = OperatingLimits.of(case, plant_buses, is_online.nonzero()[0][holds])
        self._generating = np.isin(np.arange(len(numbers)), sites) & connected
        generation = np.bincount(sites, online[:, PG], len(numbers)) * connected
        demand = (case.bus[:, PD] + case.bus[:, GS]) * connected
        isolated_demand = abs(case.bus[~connected, PD]).sum()
        if cut_off := isolated_demand + abs(online[~connected[sites], PG]).sum():
            self.notes.append(
                f"{cut_off:g} MW of demand and generation at isolated buses are left out"
            )
        # As the case lists them, whatever the slack has to make up.
        self.demand: Matrix = np.maximum(demand, 0) + np.maximum(-generation, 0)
        listed = np.maximum(generation, 0) + np.maximum(-demand, 0)
        self.wiring = BusBranchModel(self)
        self.base, self.base_flows = self._solve_base(generation, demand)
        self.capacity: Matrix = _HEADROOM * self.base.generation
        self.rated_mw = self.capacity  # the same, though it be more than all demand
        if online.shape[1] > PMAX and (largest := np.nan_to_num(online[:, PMAX])).any():
            sizes = np.bincount(sites, largest.clip(0, self.demand.sum()), len(numbers))
            self.capacity = np.maximum(sizes * connected, listed)
            sizes = np.bincount(
                sites, largest.clip(0, _MOST_RATED * self.demand.sum()), len(numbers)
            )
            self.rated_mw = np.maximum(sizes * connected, listed)
        # With plant that is off in the case, as solar often is, but may be running now.
        off = case.gen[~is_online, PMAX] if case.gen.shape[1] > PMAX else case.gen[~is_online, PG]
        sizes = np.nan_to_num(off).clip(0, self.demand.sum())
        self.installed = self.capacity + np.bincount(plant_buses[~is_online], sizes, len(numbers))

        self.unrated = unrated = are_placeholders(self.branches[:, RATE_A])
        assumed = tolerance * np.maximum(abs(self.base_flows), DEFAULT_MIN_FLOW_MW)
        self.limits: Matrix = np.where(unrated, assumed, self.branches[:, RATE_A])
        if unrated.any():
            self.notes.append(
                f"{unrated.sum()} of {len(unrated)} lines are unrated; each gets {tolerance:g} "
                "times its base flow as its limit"
            )

    @property
    def ratios(self) -> Matrix:
        return np.where(self.branches[:, TAP] == 0, 1, self.branches[:, TAP])

    @property
    def impedances(self) -> Phasors:
        return np.asarray(np.nan_to_num(self.branches[:, BR_R]) + 1j * self.branches[:, BR_X])

    @property
    def end_shunts(self) -> Phasors:
        """By end and line, in p.u."""
        given, charging = self.case.end_shunts, 0.5j * np.nan_to_num(self.branches[:, BR_B])
        if given is None:
            return np.array([charging] * 2)
        return np.asarray(charging + given[self.rows].T * (self.rows != COUPLER))

    def _take_reactive_data(self, online: Matrix, sites: Indices) -> Mask:
        """Returns which of those generators hold their voltage."""
        bus, size = self.case.bus, len(self.names)
        holds = np.isin(bus[sites, BUS_TYPE], (PV, REF))
        holds &= online[:, [PG, QMAX, VG]].any(axis=1)  # a slack need not be at a machine
        holds |= not holds.any()
        has_own = holds & (online[:, VG] > 0)
        self.set_points = np.zeros(size)  # 0 where no voltage is held
        self.set_points[sites[holds]], self.set_points[sites[has_own]] = 1, online[has_own, VG]
        fixed = np.nan_to_num(online[:, QG]) * ~holds
        self.fixed_mvar = np.asarray(np.bincount(sites, fixed, size), float)
        self.demand_mvar, self.shunt_mvar = np.nan_to_num(bus[:, [QD, BS]].T)
        # 0 where the model does not say.
        self.kv = np.nan_to_num(bus[:, BASE_KV]) if bus.shape[1] > BASE_KV else np.zeros(size)
        return holds

    def trip_limits(self, limits: Matrix) -> Matrix:
        """The emergency ratings that go with those continuous ones."""
        return emergency_ratings(self.branches, limits)

    def with_reserves(self, dispatch: Dispatch) -> Dispatch:
        """Plant that is running can rise to its capacity. What an infeed takes in is no demand."""
        is_taking_in = self.operating.is_infeed & (dispatch.generation == 0)
        exported = (dispatch.demand - self.demand).clip(0) * is_taking_in
        capacity, generation = (
            self.rated_mw * self.running(dispatch),
            dispatch.generation - exported,
        )
        return Dispatch(generation, dispatch.demand - exported, np.maximum(capacity, generation))

    def running(self, dispatch: Dispatch) -> Mask:
        """The buses whose plant has its headroom in reserve."""
        is_on, operating = dispatch.generation > RUNNING * self.capacity, self.operating
        return np.asarray(operating.is_infeed | is_on & np.isfinite(operating.largest_unit))

    def all_lines(self) -> Mask:
        return np.ones(len(self.ends), bool)

    def islands(self, closed: Mask) -> Indices:
        """Each bus's island, numbered from 0."""
        return self.wiring.islands(closed)

    def flows(self, dispatch: Dispatch, closed: Mask) -> Matrix:
        """MW on each line, from its first bus to its second, for a dispatch that balances."""
        return DcPowerFlow(self.wiring, closed).flows(dispatch)

    def line_constants(self) -> tuple[Matrix, Matrix]:
        """MW for each radian between a line's ends, and those that its phase shift adds."""
        susceptance = self.case.base_mva / (self.branches[:, BR_X] * self.ratios)
        return susceptance, -susceptance * np.radians(self.branches[:, SHIFT])

    def lines_by_bus(self, flows: Matrix, returning: Matrix | None = None) -> list[list[Line]]:
        """`returning` is what enters each line at its second bus, if lines have losses."""
        from_the_far_end = -flows if returning is None else returning
        both = zip(flows.tolist(), (from_the_far_end).tolist(), strict=True)
        lines: list[list[Line]] = [[] for _ in self.names]
        rows = zip(self.line_ids, self.ends.tolist(), both, self.limits.tolist(), strict=True)
        for line_id, (a, b), (flow, back), limit in rows:
            if a != b:
                lines[a].append(Line(line_id, flow, limit))
                lines[b].append(Line(line_id, back, limit))
        return lines

    def far_ends(self, stations: Sequence[str] = ()) -> list[list[FarEnd]]:
        """For each station, who meters the other end of its lines. `stations` is by bus."""
        stations = stations or self.names
        buses = self.buses_within(stations)
        branches = zip(self.line_ids, *self.ends.T.tolist(), strict=True)
        circuits = [x for x in branches if x[1] != x[2]]
        lines = Counter(station for _, a, b in circuits for station in {stations[a], stations[b]})
        shared: Counter[tuple[str, str]] = Counter()
        found: dict[str, list[FarEnd]] = {station: [] for station in stations}
        for line_id, a, b in circuits:
            for near, far in (a, b), (b, a):
                here, there = pair = stations[near], stations[far]
                shared[pair] += 1
                if here != there and shared[pair] <= MAX_SHARED_LINES:
                    end = FarEnd(line_id, there, lines[there], None, buses[far], buses[near])
                    found[here].append(end)
        return list(found.values())

    def buses_within(self, stations: Sequence[str]) -> list[str]:
        """Each bus's name, or none for the only bus of its station."""
        sizes = Counter(stations)
        return [bus * (sizes[at] > 1) for bus, at in zip(self.names, stations, strict=True)]

    def graph(self) -> Graph:
        """Who gossips with whom, if nodes talk along the power lines."""
        return Graph.from_links(len(self.names), ((a, b) for a, b in self.ends.tolist() if a != b))

    def _solve_base(self, generation: Matrix, demand: Matrix) -> tuple[Dispatch, Matrix]:
        island = self.islands(self.all_lines())
        energised = np.isin(island, island[self._generating])
        references: list[int] = []
        for number in range(island.max() + 1):
            members = island == number
            kinds, sources = self.case.bus[:, BUS_TYPE], members & self._generating
            slack = (sources & (kinds == REF)).nonzero()[0]
            # Like MATPOWER, fall back on the first bus that regulates its voltage.
            by_preference = (sources & (kinds == PV), sources, members)
            others = next(mask for mask in by_preference if mask.any())
            references.extend(slack if len(slack) else [others.argmax()])
        if island.max():
            self.notes.append(f"the grid has {island.max() + 1} islands, each solved on its own")
        if not energised.all():
            self.notes.append(f"{(~energised).sum()} buses reach no generator and carry no flow")
        if unserved := abs(demand[~energised]).sum():
            self.notes.append(f"their {unserved:g} MW of demand are left out")
        demand = demand * energised
        held = (~energised).nonzero()[0].tolist() + references
        angles = {bus: np.radians(self.case.bus[bus, VA]) for bus in held}
        power_flow = DcPowerFlow(self.wiring, energised[self.ends[:, 0]], angles)
        flows = power_flow.flows(Dispatch(generation, demand))
        sent = self.wiring.leaving(flows)
        made_up = sent + demand - generation
        lost = np.delete(abs(made_up), references).max(initial=0)
        if lost > _ROUNDING_SHARE * (abs(generation).sum() + abs(demand).sum() + 1):
            raise UserError(
                f"{self.case.origin}: the DC power flow loses {lost:g} MW to rounding; check the "
                "largest and the smallest reactances"
            )
        moved = self.case.bus[:, BUS_TYPE] != REF
        slacks = [
            Slack(self.names[bus], moved[bus], made_up[bus], demand[island == island[bus]].sum())
            for bus in references
            if energised[bus]
        ]
        self.notes += slack_notes(slacks)
        generation[references] = (sent + demand)[references]
        made = np.maximum(generation, 0) + np.maximum(-demand, 0)
        taken = np.maximum(demand, 0) + np.maximum(-generation, 0)
        return Dispatch(made, taken), flows


def branch_names_of(case: Case) -> tuple[str, ...]:
    """Its own, or else FROM-TO, with /2, /3 and so on for parallel circuits."""
    if case.branch_names:
        return case.branch_names
    seen: Counter[str] = Counter()
    ids = []
    for a, b in case.branch[:, [F_BUS, T_BUS]]:
        name = f"{int(a)}-{int(b)}"
        seen[name] += 1
        ids.append(name if seen[name] == 1 else f"{name}/{seen[name]}")
    return tuple(ids)


class Slack(NamedTuple):
    name: str
    has_moved: bool  # the case names no slack with a generator in this island
    made_up_mw: float
    demand_mw: float  # of its island


def slack_notes(slacks: Iterable[Slack]) -> list[str]:
    """Saying when a case's flows rest on its slack bus more than on its own dispatch."""
    notable = [
        s
        for s in slacks
        if s.has_moved or abs(s.made_up_mw) > _NOTABLE_SHARE * abs(s.demand_mw) + 1e-6
    ]
    notable.sort(key=lambda each: -abs(each.made_up_mw))
    notes = [_note(each) for each in notable[:_SHOWN]]
    if len(notable) > _SHOWN:
        notes.append(f"and likewise the slacks of {len(notable) - _SHOWN} more islands")
    return notes


def _note(slack: Slack) -> str:
    place = f"moved to {slack.name} and" if slack.has_moved else f"at {slack.name}"
    mw, demand = (f"{round(abs(x), 0 if abs(x) >= 100 else 2):.10g}" for x in slack[2:])
    if slack.made_up_mw < -1e-6:
        return f"the slack {place} took back {mw} MW, beside {demand} MW of demand"
    return f"the slack {place} made up {mw} of {demand} MW of demand"
