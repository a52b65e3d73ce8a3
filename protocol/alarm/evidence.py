"""The one rule: an alarm clears only on evidence that is newer than its own, and as complete."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple


class Obstacle(Enum):
    """Why a good figure does not clear the alarm, and what would."""

    NO_RESULT = "there is no result yet", "a result must come"
    CUT_OFF = "this node hears too little of the grid", "this node must hear the grid again"
    PARTIAL = "the result is partial", "the missing stations must be back"
    OVERCOUNTED = (
        "some station is counted twice, or expected_nodes is too low",
        "the count of nodes must be right",
    )
    LATE = "the result is late", "a newer result must come"
    NO_FLOW = "no power flows", "the power must be back"
    UNSEEN = (
        "a station that was counted while the grid was bad is unseen now",
        "each station that was counted while the grid was bad must be back",
    )
    UNCHECKED = (
        "a meter or gateway that was heard while the grid was bad is silent now",
        "each meter and gateway that has fallen silent since must be back",
    )
    UNBOUNDED = "there is a dispute whose size is not known", "both ends of each line must be heard"
    PARTED = "a line's two meters do not confirm each other", "each line's meters must agree"
    OLDER = "some reading is older than those that showed the danger", "newer readings must come"
    FALLING = "the power carried has just fallen", "the power must hold steady"
    FLAPPING = "it came back soon after it last let go", "the figure must stay good for a minute"
    NO_MARGIN = "no lookout gives a margin", "a lookout must give a margin"
    OLD_SURVEY = "no survey is new enough", "a lookout must judge a newer survey"
    THIN_SURVEY = "the survey lacks readings that it had before", "the survey must be whole"
    OTHER_LOOKOUT = (
        "the lookout that saw the danger gives no margin",
        "the lookout that saw the danger, or one with its model, must give a margin",
    )

    @property
    def why(self) -> str:
        return self.value[0]

    @property
    def remedy(self) -> str:
        return self.value[1]


class Coverage(NamedTuple):
    nodes: int
    roster: int | None  # the same for results that count the same stations


@dataclass(frozen=True)
class Evidence:
    """What a figure rests on."""

    read_at: float
    coverage: Coverage
    is_whole: bool  # no station is missing
    # A bit for each meter that does not confirm its line's other one. Where both are heard, the
    # lower limit and the worse flow count, so this stands for the limits and the disputes too.
    unchecked: int = 0
    # These are of a margin: each lookout with its model, and what its survey lacked.
    lookouts: frozenset[tuple[str, str]] = frozenset()
    unread: float = 0

    def has_stations_of(self, other: "Evidence") -> bool:
        return self.is_whole or (self.coverage == other.coverage and bool(other.coverage.roster))

    def has_meters_of(self, other: "Evidence") -> bool:
        return not self.unchecked & ~other.unchecked

    def has_lookouts_of(self, other: "Evidence") -> bool:
        """Another lookout will do only if it would judge alike."""
        names, models = ({each[part] for each in self.lookouts} for part in (0, 1))
        return all(name in names or model in models for name, model in other.lookouts)


class EvidenceNote:
    """The best evidence on which one figure has been bad since it raised the alarm."""

    def __init__(self, noted: Evidence | None = None) -> None:
        self.noted = noted  # None if it is from before a restart, and not known
        self._is_provisional = False  # from a result that lacked more than max_missing allows
        # The latest coverage that is known to take in the noted one: it has only grown since.
        self._superset: Coverage | None = None
        # The danger has shown without some stations too, with no good figure in between.
        self._also_bad: Coverage | None = None
        self._has_looked_good = False

    def follow(self, coverage: Coverage) -> None:
        """Each result that is not torn."""
        known = self._superset
        has_grown = known is not None and (coverage == known or coverage.nodes > known.nodes)
        is_noted = self.noted is not None and coverage == self.noted.coverage and coverage.roster
        self._superset = coverage if has_grown or is_noted else None

    def add(self, seen: Evidence, is_covered: bool, is_of_these_stations: bool = True) -> None:
        """On which the figure is bad. What is noted only ever gets more complete."""
        noted = self.noted
        if noted is None or self._is_provisional or seen.coverage.nodes > noted.coverage.nodes:
            self._is_provisional, self._superset = not is_covered, seen.coverage
            coverage = seen.coverage
        else:
            coverage = noted.coverage
        if is_covered and is_of_these_stations and not self._has_looked_good:
            self._also_bad = seen.coverage
        noted = noted or seen
        self.noted = replace(
            seen,
            read_at=max(seen.read_at, noted.read_at),
            coverage=coverage,
            unchecked=seen.unchecked & noted.unchecked,
            lookouts=frozenset((dict(noted.lookouts) | dict(seen.lookouts)).items()),
            unread=min(seen.unread, noted.unread),
        )

    def note_good(self, seen: Evidence) -> None:
        """Once the grid has looked good without some station, no new danger acquits it."""
        self._has_looked_good = self.coverage_lacks(seen) == Obstacle.UNSEEN

    def has_all_stations(self, seen: Evidence) -> bool:
        """That were counted while the grid was bad."""
        is_superset = seen.is_whole or seen.coverage == self._superset
        return is_superset or bool(self.noted and seen.has_stations_of(self.noted))

    def coverage_lacks(self, seen: Evidence) -> Obstacle | None:
        """max_missing allows for some stations, but not for one that may have been the cause."""
        noted = self.noted
        is_alike = seen.coverage == self._also_bad and bool(seen.coverage.roster)
        if not (is_alike or self.has_all_stations(seen)):
            return Obstacle.UNSEEN
        return Obstacle.UNCHECKED if noted and not seen.has_meters_of(noted) else None

    def shortfall(self, seen: Evidence, slack: float) -> Obstacle | None:
        """`slack` is by how much two bounds on the age of one reading can differ."""
        noted = self.noted
        if (lacking := self.coverage_lacks(seen)) or noted is None:
            return lacking
        if not seen.has_lookouts_of(noted):
            return Obstacle.OTHER_LOOKOUT
        if seen.read_at <= noted.read_at - slack:
            return Obstacle.OLD_SURVEY if seen.lookouts else Obstacle.OLDER
        return Obstacle.THIN_SURVEY if seen.unread > noted.unread else None
