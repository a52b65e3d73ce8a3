"""Which of several daemons of one station counts for it.

Twins need not know each other. They greet the same neighbours, and those tell each the rank of
the other. Ranks are in one order for all, so exactly one twin finds none lower than its own.
"""

from protocol.link.neighbours import Neighbour, Neighbours

_UNFIT, _JUNIOR = 1 << 63, 1 << 62
_RUN_BITS = _JUNIOR - 1
# After this long in charge, a twin is not displaced by one that is merely as good.
_SENIOR_TICKS = 5


class Twins:
    def __init__(self, run: int) -> None:
        self.station = 0
        self.fit = False  # its own meters give a whole reading
        self.spare = False
        self.has_twin = False
        self._run = run & _RUN_BITS
        self._ticks_in_charge = 0
        self._ranks: dict[int, list[int]] = {}  # of each station with several runs in earshot

    @property
    def rank(self) -> int:
        is_junior = self._ticks_in_charge < _SENIOR_TICKS
        return _UNFIT * (not self.fit) | _JUNIOR * is_junior | self._run

    @property
    def around(self) -> list[int]:
        """The other stations that we hear twice."""
        return [station for station in self._ranks if station != self.station]

    def tick(self) -> None:
        self._ticks_in_charge = 0 if self.spare else self._ticks_in_charge + 1

    def review(self, neighbours: Neighbours[Neighbour]) -> None:
        """After a neighbour has introduced itself, or may have fallen silent."""
        own = self.rank
        runs, rivals = {self.station: {self._run: own}}, []
        for each in neighbours:
            if (heard := each.acquaintance.heard) and heard.station and each.answering:
                runs.setdefault(heard.station, {})[heard.rank & _RUN_BITS] = heard.rank
                if heard.rival is not None:
                    rivals.append(heard.rival)
        self._ranks = {key: sorted(ranks.values()) for key, ranks in runs.items() if len(ranks) > 1}
        self.has_twin, self.spare = bool(rivals), any(rank < own for rank in rivals)

    def rival_of(self, neighbour: Neighbour) -> int | None:
        if not (self._ranks and (heard := neighbour.acquaintance.heard)):
            return None
        ranks = self._ranks.get(heard.station, [])
        return next((rank for rank in ranks if (rank ^ heard.rank) & _RUN_BITS), None)
