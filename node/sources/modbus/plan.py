"""Which requests fetch a device's points: as few as the device will answer."""

from collections.abc import Iterable, Sequence

from node.sources.modbus.link import Span


class Plan:
    def __init__(
        self, spans: Iterable[Span], bridges: Sequence[Span], max_gap: int, max_registers: int
    ) -> None:
        """Each of `bridges` is best read in one request, whatever lies within it."""
        self._spans = sorted(set(spans))
        self._joined: list[Span] = []
        for span in self._spans:
            if self._joined and (last := self._joined[-1])[:2] == span[:2]:
                both = last._replace(end=max(last.end, span.end))
                gap = last._replace(start=last.end, end=span.start)
                is_near = gap.size <= max_gap or any(each.covers(gap) for each in bridges)
                if is_near and both.size <= max_registers:
                    self._joined[-1] = both
                    continue
            self._joined.append(span)
        self.requests = list(self._joined)
        self._proved = False

    def note_success(self) -> None:
        self._proved = True

    def note_silence(self) -> None:
        """Until one way has worked, try each in turn: some devices ignore a long request."""
        if not self._proved:
            self.requests = list(self._joined if self.requests == self._spans else self._spans)

    def split(self, request: Span) -> bool:
        """At its widest gap, or else in the middle. False if it holds only one value."""
        held = [span for span in self._spans if request.covers(span)]
        cuts = [i for i in range(1, len(held)) if _hull(held[:i]).end <= held[i].start]
        if not cuts:
            return False
        cut = max(cuts, key=lambda i: (held[i].start - held[i - 1].end, -abs(2 * i - len(held))))
        place = self.requests.index(request)
        self.requests[place : place + 1] = _hull(held[:cut]), _hull(held[cut:])
        return True


def _hull(spans: Sequence[Span]) -> Span:
    return spans[0]._replace(end=max(span.end for span in spans))
