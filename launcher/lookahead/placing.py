"""Which end of which of the model's lines each reading is from."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from launcher.grid.flow import Grid
from launcher.lookahead.line_ends import LineEnd
from protocol.link.fields import as_name

# For each line that is read: its readings, by node.
_Readers = dict[int, dict[str, LineEnd]]


@dataclass(frozen=True)
class Placed:
    # By line. Each flow is turned to run from the line's first bus to its second.
    readings: dict[int, list[LineEnd]]
    stations: dict[int, str]  # by bus, where known
    unknown: list[LineEnd]  # of lines that the model lacks
    misplaced: list[LineEnd]  # from a node that is at neither end, or from one end twice


def place(grid: Grid, ends: Iterable[LineEnd]) -> Placed:
    # Long names lose their middle on the wire.
    line_of = {as_name(name): line for line, name in enumerate(grid.line_ids)}
    line_of |= {name: line for line, name in enumerate(grid.line_ids)}
    readers: _Readers = defaultdict(dict)
    unknown, misplaced = [], []
    by_both = defaultdict(list)
    for end in dict.fromkeys(ends):
        by_both[end.node, end.line].append(end)
    for end, *others in by_both.values():
        if end.line not in line_of:
            unknown.append(end)
        elif others:  # which is its station's other bus, or a mistake
            misplaced.append(end)
        else:
            readers[line_of[end.line]][end.node] = end
    stations, readings = _stations(grid, readers), defaultdict(list)
    for line, by_node in readers.items():
        first, second = map(stations.get, grid.ends[line].tolist())
        names = [grid.names[bus] for bus in grid.ends[line]]
        for node, end in by_node.items():
            if (bus := end.buses[0]) in names:
                readings[line].append(end._replace(flow_mw=end.flow_mw * (1, -1)[bus == names[1]]))
            elif node == first == second:
                misplaced.append(end)
            elif (node == first) != (node == second):
                readings[line].append(end._replace(flow_mw=end.flow_mw * (1, -1)[node == second]))
            elif node != first and None not in (first, second):
                misplaced.append(end)
    return Placed(dict(readings), stations, unknown, misplaced)


def _stations(grid: Grid, readers: _Readers) -> dict[int, str]:
    """A node holds the buses that it names, and that of its own name.

    Any other bus goes to the one node that can hold it.
    """
    nodes = {node for by_node in readers.values() for node in by_node}
    ends: list[list[int]] = grid.ends.tolist()
    held = {
        bus: node for bus, name in enumerate(grid.names) for node in {name, as_name(name)} & nodes
    }
    held |= {
        bus: node
        for line, by_node in readers.items()
        for node, end in by_node.items()
        for bus in ends[line]
        if grid.names[bus] in end.buses
    }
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
