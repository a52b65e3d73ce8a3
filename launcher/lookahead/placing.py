"""Which end of which of the model's lines each reading is from."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from launcher.grid.flow import Grid
from launcher.lookahead.line_ends import LineEnd
from protocol.link.fields import as_name

# For each line that is read: its readings, by node.
_Readers = dict[int, dict[str, LineEnd]]


@dataclass(frozen=True)
class Placed:
    ends: dict[tuple[int, int], LineEnd]  # by end, 0 at the line's first bus, and by line
    stations: dict[int, str]  # by bus, where known
    unknown: list[LineEnd]  # of lines that the model lacks
    misplaced: list[LineEnd]  # from a node that is at neither end, or from one end twice

    @property
    def readings(self) -> dict[int, list[LineEnd]]:
        """By line. Each flow is turned to run from the line's first bus to its second."""
        found = defaultdict(list)
        for (side, line), end in self.ends.items():
            found[line].append(end._replace(flow_mw=-end.flow_mw if side else end.flow_mw))
        return dict(found)


def _by_any_name(names: Sequence[str], aliases: Sequence[str]) -> dict[str, int]:
    """Long names lose their middle on the wire."""
    spellings = (map(as_name, aliases), aliases, map(as_name, names), names)
    return {name: row for each in spellings for row, name in enumerate(each)}


@lru_cache(maxsize=4)
def rows_by_name(grid: Grid) -> dict[str, int]:
    """Each branch's row in the case."""
    return _by_any_name(grid.branch_names, grid.case.branch_aliases)


@lru_cache(maxsize=4)
def _buses_by_name(grid: Grid) -> dict[str, int]:
    return _by_any_name(grid.names, grid.case.bus_aliases)


def place(grid: Grid, ends: Iterable[LineEnd]) -> Placed:
    row_of, bus_of = rows_by_name(grid), _buses_by_name(grid)
    line_at, closable = {row: at for at, row in enumerate(grid.rows.tolist())}, {*grid.closable}
    readers: _Readers = defaultdict(dict)
    unknown, misplaced, twice = [], [], set()
    for end in ends:
        if (line := line_at.get(row := row_of.get(end.line, -1))) is None:
            unknown += [end] * (row not in closable)
        elif readers[line].setdefault(end.node, end) != end:
            twice.add((line, end.node))  # which is its station's other bus, or a mistake
    misplaced += [readers[line].pop(node) for line, node in sorted(twice)]
    stations, placed = _stations(grid, readers), dict[tuple[int, int], LineEnd]()
    for line, buses in enumerate(grid.ends.tolist()):
        first, second = map(stations.get, buses)
        for node, end in readers.get(line, {}).items():
            if (bus := bus_of.get(end.buses[0])) in buses:
                placed[int(bus == buses[1]), line] = end
            elif (node == first) != (node == second):
                placed[int(node == second), line] = end
            elif node == first or None not in (first, second):
                misplaced.append(end)
    return Placed(placed, stations, unknown, misplaced)


def _stations(grid: Grid, readers: _Readers) -> dict[int, str]:
    """A node holds the buses that it names, and that of its own name.

    Any other bus goes to the one node that can hold it.
    """
    ends: list[list[int]] = grid.ends.tolist()
    bus_of = _buses_by_name(grid)
    held = {bus_of[node]: node for each in readers.values() for node in each if node in bus_of}
    held |= {
        bus_of[name]: node
        for line, by_node in readers.items()
        for node, end in by_node.items()
        for name in end.buses
        if name and bus_of.get(name) in ends[line]
    }
    if len(held) == len(grid.names):
        return held
    lines_at = defaultdict(list)
    for line, (a, b) in enumerate(ends):
        lines_at[a].append((line, b))
        lines_at[b].append((line, a))
    # Guesses only start once nothing more is certain.
    for guess in (False, True):
        known = -1
        while known < len(held):
            known = len(held)
            for bus in sorted(lines_at.keys() - held.keys()):
                lines = [(readers.get(line, {}), held.get(far)) for line, far in lines_at[bus]]
                if holder := _holder(lines, guess):
                    held[bus] = holder
    return held


def _holder(lines: list[tuple[dict[str, LineEnd], str | None]], guess: bool) -> str | None:
    """`lines` are those of one bus: who reads each, and who holds its far bus."""
    possible: set[str] | None = None
    votes: Counter[str] = Counter()
    for read_by, far in lines:
        here = read_by.keys() - {far}
        if len(read_by) == 2 or (far and here):
            possible = here if possible is None else possible & here
        # A line that nobody reads most likely lies within a station.
        votes.update(here if read_by else filter(None, [far]))
    if possible and len(possible) == 1:
        return possible.pop()
    ranked = [each for each in votes.most_common() if not possible or each[0] in possible]
    if not (guess and ranked) or (len(ranked) > 1 and ranked[0][1] == ranked[1][1]):
        return None
    # One line with one reader does not say at which of its ends that reader is.
    is_backed = ranked[0][1] > 1 or any(far == ranked[0][0] for _, far in lines)
    return ranked[0][0] if is_backed else None
