"""What speaks against a result that looks whole. It adds up from node to node, as totals do."""

from typing import NamedTuple

from protocol.spread import NO_SPREAD, Spread

MAX_DISPUTED = 10
MAX_TWINS = 3


class End(NamedTuple):
    node: str | None  # None unless it discloses its name
    flow_mw: float  # positive if it leaves that node
    limit_mw: float


class Dispute(NamedTuple):
    key: int  # the same from both ends
    line: str | None
    ends: tuple[End, End]

    @property
    def gap_mw(self) -> float:
        one, other = self.ends
        return max(abs(one.flow_mw + other.flow_mw), abs(one.limit_mw - other.limit_mw))


class Doubts(NamedTuple):
    spread: Spread = NO_SPREAD  # of the disputed lines
    suspected: Spread = NO_SPREAD  # of those, and of lines whose ends have only just parted
    disputed: tuple[Dispute, ...] = ()  # the widest gap first
    unbounded: bool = False  # there is a doubt that `spread` does not cover
    doubled: bool = False  # twins have both added to it
    twins: tuple[str, ...] = ()  # stations with a spare; "" for any that disclose no name
    expected: tuple[int, int] | None = None  # the least and most expected_nodes, if they differ

    def plus(self, other: "Doubts") -> "Doubts":
        if other is NO_DOUBTS or self is NO_DOUBTS:
            return self if other is NO_DOUBTS else other
        both = sorted(self.disputed + other.disputed, key=lambda d: (-d.gap_mw, repr(d)))
        by_line: dict[int, Dispute] = {}
        for dispute in both:
            by_line.setdefault(dispute.key, dispute)
        expected = [*(self.expected or ()), *(other.expected or ())]
        return Doubts(
            self.spread.plus(other.spread),
            self.suspected.plus(other.suspected),
            tuple(by_line.values())[:MAX_DISPUTED],
            self.unbounded or other.unbounded,
            self.doubled or other.doubled,
            tuple(sorted({*self.twins, *other.twins}, reverse=True)[:MAX_TWINS]),
            (min(expected), max(expected)) if expected else None,
        )


NO_DOUBTS = Doubts()
