"""What each station adds to a survey, and what the root makes of it all."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import msgpack

from protocol.errors import BadFrame
from protocol.link.ends import LineEnds
from protocol.link.fields import as_name, check_name
from protocol.link.piggyback import MAX_MW
from protocol.metric import Line

MAX_SURVEY_BYTES = 4 << 20
# With the longest names, so many fit a piece.
_LINES_PER_RECORD, _WITH_BUSES = 10, 4
WITHHELD: bytes = msgpack.packb(())


def records_of(name: str, ends: LineEnds, now: float) -> Iterator[bytes]:
    """Only what its own meters show now. The far end speaks for itself, and is not borrowed."""
    current, unread = ends.current(now)
    oldest = min((each.taken_at for each in current if each.taken_at is not None), default=now)
    age_ms = max(math.ceil(1000 * (now - oldest)), 0)
    rows = [_row(each.line) for each in current]
    step = _WITH_BUSES if any(each.line.bus for each in current) else _LINES_PER_RECORD
    for start in range(0, len(rows) or 1, step):
        yield msgpack.packb((name, age_ms, unread, rows[start : start + step]))


def _row(line: Line) -> tuple[str | float, ...]:
    buses = (as_name(line.bus), as_name(line.to_bus)) if line.bus else ()
    return as_name(line.id), float(line.flow_mw), float(line.limit_mw), *buses


@dataclass
class Survey:
    began: float
    ends: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)  # flow, limit
    unread: dict[str, int] = field(default_factory=dict)  # lines, by each node that shares
    withheld: int = 0  # nodes that took part, and share nothing
    lag: float = 0.0  # no reading is from earlier than this before it began
    torn: bool = False  # something was lost on the way
    size: int = 0
    buses: dict[tuple[str, str], tuple[str, str]] = field(default_factory=dict)  # from and to

    @property
    def nodes(self) -> int:
        return len(self.unread) + self.withheld

    def add(self, records: bytes) -> bool:
        """False if they are garbled, or there is no room."""
        self.size += len(records)
        if self.size > MAX_SURVEY_BYTES:
            return False
        unpacker = msgpack.Unpacker(use_list=False, max_buffer_size=len(records) + 1)
        unpacker.feed(records)
        try:
            for record in unpacker:
                self._take(record)
        except (ValueError, TypeError, msgpack.UnpackException, BadFrame):
            return False
        return bool(unpacker.tell() == len(records))

    def _take(self, record: Any) -> None:
        if record == ():
            self.withheld += 1
            return
        name, age_ms, unread, rows, *_ = record
        check_name(name)
        if not (type(age_ms) is type(unread) is int and min(age_ms, unread) >= 0):
            raise ValueError
        self.unread[name], self.lag = unread, max(self.lag, age_ms / 1000)
        for line, flow, limit, *more in rows:
            check_name(line)
            if not (abs(flow) <= MAX_MW and 0 < limit <= MAX_MW):
                raise ValueError
            self.ends[name, line] = float(flow), float(limit)
            if len(more) >= 2:
                check_name(more[0])
                check_name(more[1])
                self.buses[name, line] = more[0], more[1]
