"""A sudden large fall in the power carried, or a grid that has parted."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from protocol.alarm.evidence import Evidence
from protocol.result.estimate import Estimate
from protocol.result.power import Lookback, Parting
from protocol.settings import Settings

# Less than this share is no fall. So the end of a brief surge is none.
_NOTABLE = 0.95
# Two estimates of one total differ by this many standard errors in about one round of 300,000.
_SIGMAS = 4.5
# For this share of a window after a fall, more may be on its way: stations read at their own times.
_SETTLING = 1 / 30
# Power that has stayed within this share, for that share of a window, is not falling.
_STEADY, _RESTING = 0.98, 1 / 3


@dataclass(frozen=True)
class Blackout:
    began: float
    fell_at: float  # when it last got worse
    # What was carried before it, as far as that is known.
    transfer_mw: float | None
    flows_mw: float | None
    apart_mw: float = 0.0  # in islands
    # The worst since. The first is of the transfer where that is known, and else of line flows.
    lost_mw: float = 0.0
    lost_share: float = 0.0
    cut_off_mw: float = 0.0
    own_nodes: int = 0  # the most that have counted by their own meters


class _Sample(NamedTuple):
    found: Estimate
    evidence: Evidence


class BlackoutDetector:
    def __init__(self, settings: Settings) -> None:
        self.event: Blackout | None = None
        self._samples = settings.samples
        self._history = Lookback[_Sample](settings.tick)
        self._latest: _Sample | None = None
        self._level = 1.0

    @property
    def window(self) -> float:
        return self._history.window

    @property
    def share_left(self) -> float:
        """Of the blackout that stands, by the last result that was followed."""
        return self._level

    def note(self, found: Estimate, evidence: Evidence, now: float) -> None:
        """Once a tick, with the result that stands, unless it is late."""
        self._history.note(_Sample(found, evidence), now)

    def is_falling(self, found: Estimate, now: float) -> bool:
        """By the stations' own meters, which do not wait for the far end to agree."""
        totals = [(at, x.found.total_mw) for at, x in self._history.oldest_first(now)]
        lately = [mw for at, mw in totals if now - at <= _SETTLING * self.window]
        before = min(totals[0][1], max(lately)) if lately else 0
        return found.total_mw < before * min(_NOTABLE, self._chance(found))

    def level(
        self, found: Estimate, evidence: Evidence, fall: float, now: float
    ) -> tuple[float, Blackout]:
        """The share that is left of what was carried a window ago, and that as an event."""
        flows_mw = self._flows_before(found, evidence, now)
        event = Blackout(now, now, None, flows_mw, own_nodes=_own_nodes(found))
        if found.transfer and found.transfer.before_mw:
            before = self._transfer_before(found, now)
            parting, present = found.parting or Parting(), found.transfer.now_mw
            apart_mw = parting.apart_mw - parting.cut_off_mw
            if present < _NOTABLE * before:  # islands that were there before may have fallen too
                earlier = (each.found.parting for _, each in self._history.oldest_first(now))
                apart_mw = max([apart_mw, *(x.apart_mw - x.cut_off_mw for x in earlier if x)])
            event = replace(event, transfer_mw=before, apart_mw=apart_mw)
            lost_mw, cut_off_mw = before - present, parting.cut_off_mw
        # Line flows also fall when a line is put back, and an estimate's by chance.
        elif flows_mw and found.may_have_shed and found.total_mw < flows_mw * self._chance(found):
            before, lost_mw, cut_off_mw = flows_mw, flows_mw - found.total_mw, 0.0
        else:
            return 1.0, event
        if (
            not cut_off_mw
            and lost_mw > (1 - _NOTABLE) * before
            and self._rests(found, evidence, now)
        ):
            return 1.0, event
        is_parted = cut_off_mw > fall * before / 2
        event = replace(event, lost_mw=max(lost_mw, 0), lost_share=max(lost_mw, 0) / before)
        event = replace(event, cut_off_mw=cut_off_mw * is_parted)
        return 1 - max(lost_mw, cut_off_mw) / before, event

    def begin(self, level: float, event: Blackout) -> None:
        self.event, self._level = event, level

    def follow(
        self, found: Estimate, evidence: Evidence, fall: float, is_complete: bool, now: float
    ) -> float:
        """The share that is left of what was carried before the blackout that stands."""
        assert self.event
        level, fresh = self.level(found, evidence, fall, now)
        event = self._with_returners(self.event, found)
        if is_complete:
            self._level, lost_mw, share = _left_of(event, found, self._level)
            self._level = min(self._level, level) if fresh.cut_off_mw else self._level
        else:  # a station that goes silent takes no power with it, and brings none back
            self._level, lost_mw, share = min(self._level, level), fresh.lost_mw, fresh.lost_share
        if (
            share > event.lost_share + 1 - _NOTABLE
            or fresh.cut_off_mw * _NOTABLE > event.cut_off_mw
        ):
            event = replace(event, fell_at=now)
        if share > event.lost_share:
            event = replace(event, lost_mw=lost_mw, lost_share=share)
        self.event = replace(event, cut_off_mw=max(event.cut_off_mw, fresh.cut_off_mw))
        self._latest = _Sample(found, evidence)
        return self._level

    def _with_returners(self, event: Blackout, found: Estimate) -> Blackout:
        """What a station adds that was silent all along has not come back: it was never lost."""
        if not (found.exact and self._latest and _own_nodes(found) > event.own_nodes):
            return event
        last = self._latest.found
        if event.transfer_mw and found.transfer and last.transfer:
            added = max(found.transfer.now_mw - last.transfer.now_mw, 0)
            event = replace(event, transfer_mw=event.transfer_mw + added)
        if event.flows_mw:
            event = replace(event, flows_mw=event.flows_mw + max(found.total_mw - last.total_mw, 0))
        return replace(event, own_nodes=_own_nodes(found))

    def _rests(self, found: Estimate, evidence: Evidence, now: float) -> bool:
        """Then what was carried a window ago was a brief surge, whose end is long past."""
        for at, (earlier, its) in reversed(list(self._history.oldest_first(now))):
            is_alike = (its.coverage, its.unchecked) == (evidence.coverage, evidence.unchecked)
            pairs = [(earlier.total_mw, found.total_mw)]
            if earlier.transfer and found.transfer:
                pairs.append((earlier.transfer.now_mw, found.transfer.now_mw))
            if not is_alike or earlier.doubts.disputed or any(b < _STEADY * a for a, b in pairs):
                return False
            if now - at >= _RESTING * self.window:
                return True
        return False

    def _transfer_before(self, found: Estimate, now: float) -> float:
        assert found.transfer
        present, before = found.transfer
        if present >= _NOTABLE * before:
            return before
        samples = (each.found for _, each in self._history.oldest_first(now))
        alike = (x for x in samples if (x.roster, x.stood_in) == (found.roster, found.stood_in))
        return max([before, *(x.transfer.now_mw for x in alike if x.transfer)])

    def _flows_before(self, found: Estimate, evidence: Evidence, now: float) -> float | None:
        """By results that knew no more than this one, and had no doubts."""
        totals = [
            earlier.total_mw
            for _, (earlier, its) in self._history.oldest_first(now)
            if evidence.has_stations_of(its) and evidence.has_meters_of(its)
            if earlier.doubts.suspected == found.doubts.suspected or not found.doubts.disputed
        ]
        if not totals or found.doubts.unbounded:
            return None
        has_fallen = found.exact and found.total_mw < _NOTABLE * totals[0]
        return max(totals) if has_fallen else totals[0]

    def _chance(self, found: Estimate) -> float:
        """The share to which an estimate of the same total may fall."""
        return 1.0 if found.exact else math.exp(-_SIGMAS * math.sqrt(2 / (self._samples - 2)))


def _own_nodes(found: Estimate) -> int:
    return round(found.nodes) - found.stood_in


def _left_of(event: Blackout, found: Estimate, last: float) -> tuple[float, float, float]:
    """The level, and what is lost in MW and as a share."""
    if event.transfer_mw and found.transfer and found.parting:
        before, lost_mw = event.transfer_mw, event.transfer_mw - found.transfer.now_mw
        apart_mw = found.parting.apart_mw - event.apart_mw
        if not found.parting.is_sure:
            apart_mw = max(apart_mw, event.cut_off_mw)
        return 1 - max(lost_mw, apart_mw) / before, lost_mw, lost_mw / before
    if not event.flows_mw or event.cut_off_mw:  # this result cannot tell
        return last, 0, 0
    share = 1 - found.total_mw / event.flows_mw
    if event.transfer_mw:  # line flows can be back while demand is not
        return min(last, 1 - share), 0, 0
    return 1 - share, event.flows_mw - found.total_mw, share
