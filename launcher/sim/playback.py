"""Playing a scenario on a runner, and summing up how the mesh recovered from each event."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from launcher.sim.faults import GRID_KINDS, LINK_KINDS, Fault
from launcher.sim.runners import Runner, TickState
from protocol.settings import POLL_TICKS


@dataclass(frozen=True)
class Recovery:
    at: int
    event: str
    ticks_to_right: int | None  # None if the next event or the end came first
    ticks_to_settled: int | None
    r_cf: float | None  # at that next event or end
    exact: float | None


@dataclass(frozen=True)
class Service:
    oldest_result: float  # that any node showed, in ticks
    oldest_reading: float
    healthy: float  # the share of nodes and ticks


def play(
    runner: Runner,
    faults: Sequence[Fault],
    ticks: int,
    stop_when_done: bool,
    poll: int = POLL_TICKS,
) -> Iterator[TickState]:
    """The state after each tick."""
    waiting, known_at = list(faults), max((each.known_at(poll) for each in faults), default=0)
    for tick in range(ticks):
        while waiting and waiting[0].at <= tick:
            runner.apply(waiting.pop(0))
        yield (moment := runner.step())
        is_known = not waiting and tick + 1 >= known_at
        if stop_when_done and is_known and moment.right and moment.all_settled is not False:
            return


def recoveries(
    faults: Sequence[Fault], timeline: Sequence[TickState], poll: int = POLL_TICKS
) -> list[Recovery]:
    """Nodes that have yet to read a change agree on what they read before. That is no recovery."""
    events: dict[int, list[Fault]] = {0: []}
    for fault in faults:
        if fault.at < len(timeline):
            events.setdefault(int(fault.at), []).append(fault)
    found = []
    for at, until in zip(events, [*list(events)[1:], len(timeline)], strict=True):
        known_at = max((each.known_at(poll) for each in events[at]), default=0)
        stretch = [(n, each) for n, each in enumerate(timeline[at:until], 1) if at + n >= known_at]
        last = timeline[until - 1]
        raw = last.raw[1] if last.raw and last.right else None
        found.append(
            Recovery(
                at,
                ", ".join(["start"] * (not at) + list(map(_describe, events[at]))),
                next((n for n, each in stretch if each.right), None),
                next((n for n, each in stretch if each.right and each.all_settled), None),
                raw if last.settled is None else last.published,
                last.exact,
            )
        )
    return found


def service(timeline: Sequence[TickState]) -> Service | None:
    """From the first result on, or None if there was none."""
    first = next((i for i, each in enumerate(timeline) if each.result_age is not None), None)
    if first is None:
        return None
    moments = timeline[first:]
    return Service(
        max(each.result_age or 0 for each in moments),
        max(each.reading_age or 0 for each in moments),
        sum(each.healthy or 0 for each in moments) / len(moments),
    )


def _describe(fault: Fault) -> str:
    if fault.kind == "trip":
        return f"trip of {fault.line}"
    if fault.kind == "cascade":
        return f"cascade of {fault.count}"
    if fault.kind in (*LINK_KINDS, *GRID_KINDS):
        return f"{fault.kind} {fault.level:g}"
    return fault.kind if fault.kind in ("heal", "join") else f"{fault.kind} of {len(fault.nodes)}"
