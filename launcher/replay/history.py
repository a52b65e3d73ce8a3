"""A history in the order of time, whatever that of its files. It waits on disk, not in memory."""

import math
import sqlite3
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta, timezone
from itertools import groupby
from typing import NamedTuple

import numpy as np

from launcher.grid.case import Mask, Matrix
from launcher.replay.samples import Sample
from node.errors import UserError
from node.sources.tables.times import HOUR, Moment, moments_of, second_passes

_VALUES = np.dtype([("channel", "i4"), ("value", "f8")])
_STAMPS_AT_ONCE = 4_000  # enough days, at five minutes, to tell the day from the month
# If each time has values for under this share of the tags, they were recorded by exception.
_MOST_TAGS = 0.5
UNEVEN_STEP = 300.0


class Time(NamedTuple):
    text: str  # ISO 8601, with an offset if the file has one
    instant: float  # as if in UTC, if there is no offset
    elapsed: float  # the same, but an hour that repeats counts twice


class Readings(NamedTuple):
    time: Time
    values: Matrix  # by channel; NaN if there is none to hold
    has_failed: Mask  # its latest record is unusable, so an earlier one is held


class _Row(NamedTuple):
    moment: Moment
    values: np.ndarray


class History:
    def __init__(self) -> None:
        self._store = sqlite3.connect("")  # a temporary file
        for part in ("main", "temp"):  # it is read in order, so a larger cache would only fill
            self._store.execute(f"PRAGMA {part}.cache_size = -256")
        self._store.execute("CREATE TABLE samples (stamp, count, data)")
        self._store.execute(
            "CREATE TABLE times (stamp PRIMARY KEY, instant, seconds, day, east, pass)"
        )
        self.undated: list[str] = []  # the first few of those
        self.undated_count = self.repeated_hours = self._dated_rows = 0

    def add(self, samples: Iterable[Sample]) -> None:
        def rows() -> Iterator[tuple[str, int, bytes]]:
            for stamp, together in groupby(samples, lambda each: each[0]):
                for values in _without_repeats(x for _, each in together for x in each):
                    yield stamp, len(values), np.array([*values.items()], _VALUES).tobytes()

        try:
            self._store.executemany("INSERT INTO samples VALUES (?, ?, ?)", rows())
        except sqlite3.Error as error:
            advice = "set TMPDIR to a folder with room for it"
            raise UserError(f"the history cannot wait on disk: {error}; {advice}") from None

    def date(self, origin: str) -> None:
        """The stamps that are new. Call it after each file, since each has its own way."""
        query = f"""SELECT stamp FROM samples WHERE rowid > {self._dated_rows}
            AND stamp NOT IN (SELECT stamp FROM times) GROUP BY stamp ORDER BY min(rowid)"""
        self._store.execute(f"CREATE TEMP TABLE new AS {query}")
        new, earlier = self._store.execute("SELECT stamp FROM new ORDER BY rowid"), list[str]()
        while stamps := [each for (each,) in new.fetchmany(_STAMPS_AT_ONCE)]:
            try:  # the earlier ones may be needed to tell the day from the month
                moments = moments_of(earlier + stamps)[len(earlier) :]
            except ValueError as error:
                raise UserError(f"{origin}: {error}") from None
            self._note(stamps, moments)
            earlier = earlier or stamps[::20]
        self._store.execute("DROP TABLE new")
        self._dated_rows = self._store.execute("SELECT max(rowid) FROM samples").fetchone()[0] or 0

    def _note(self, stamps: list[str], moments: list[Moment | None]) -> None:
        for stamp, x in zip(stamps, moments, strict=True):
            if x and x.day:
                row = stamp, x.instant, x.seconds, x.day.toordinal(), x.offset, x.second_pass
                self._store.execute("INSERT INTO times VALUES (?, ?, ?, ?, ?, ?)", row)
            else:
                self._store.execute("DELETE FROM samples WHERE stamp = ?", [stamp])
                self.undated_count += 1
                self.undated += [stamp[:40]] * (len(self.undated) < 3)

    def count(self, every: float | None) -> int:
        step = every or 1e-3
        query = "SELECT count(DISTINCT CAST((instant + ? - 1e-4) / ? AS INTEGER)) FROM times"
        return int(self._store.execute(query, [step, step]).fetchone()[0])

    def is_uneven(self, channels: int) -> bool:
        [values] = self._store.execute("SELECT sum(count) FROM samples").fetchone()
        return bool(values < _MOST_TAGS * channels * self.count(None))

    def readings(self, channels: int, hold: float, every: float | None) -> Iterator[Readings]:
        """At each time in it; or with `every`, at the end of each such step that has news."""

        def due(time: Time) -> Time:
            if not every:
                return time
            wait = -time.instant % every
            at = datetime.fromisoformat(time.text) + timedelta(seconds=wait)
            return Time(at.isoformat(), time.instant + wait, time.elapsed + wait)

        values, read_at = np.full(channels, np.nan), np.full(channels, -np.inf)
        has_failed = np.zeros(channels, bool)
        for _, rows in groupby(self._in_order(), lambda each: round(due(each[0]).elapsed, 3)):
            for time, new in rows:
                has_failed[new["channel"]] = is_unusable = np.isnan(new["value"])
                good = new[~is_unusable]
                values[good["channel"]], read_at[good["channel"]] = good["value"], time.elapsed
            is_held = due(time).elapsed - read_at <= hold
            yield Readings(due(time), np.where(is_held, values, np.nan), has_failed & is_held)

    def _in_order(self) -> Iterator[tuple[Time, np.ndarray]]:
        query = """SELECT seconds, day, east, pass, data FROM samples JOIN times USING (stamp)
            ORDER BY instant, samples.rowid"""
        rows = (
            _Row(Moment(x, datetime.fromordinal(day).date(), *more), np.frombuffer(data, _VALUES))
            for x, day, *more, data in self._store.execute(query)
        )
        self.repeated_hours, last_repeated = 0, math.inf
        for may_change, together in groupby(rows, _may_change):
            for row, is_again in _passes(list(together)) if may_change else _once(together):
                if is_again and row.moment.instant // HOUR != last_repeated:
                    self.repeated_hours += 1
                    last_repeated = row.moment.instant // HOUR
                instant = row.moment.instant
                elapsed = instant + HOUR * self.repeated_hours
                yield Time(iso_text(row.moment), instant, elapsed), row.values


def iso_text(moment: Moment) -> str:
    zone = None if moment.offset is None else timezone(timedelta(seconds=moment.offset))
    return datetime.fromtimestamp(moment.wall, UTC).replace(tzinfo=zone).isoformat()


def _without_repeats(values: Iterable[tuple[int, float]]) -> Iterator[dict[int, float]]:
    """A tag that comes twice may be from an hour that repeats."""
    row: dict[int, float] = {}
    for channel, value in values:
        if channel in row:
            yield row
            row = {}
        row[channel] = value
    yield from filter(None, [row])


def _may_change(row: _Row) -> bool:
    return row.moment.offset is None and row.moment.clocks_may_change


def _once(rows: Iterable[_Row]) -> Iterator[tuple[_Row, bool]]:
    return ((row, False) for row in rows)


def _passes(night: list[_Row]) -> Iterator[tuple[_Row, bool]]:
    """Each row, and whether it is from after the clocks went back. Some exports list the hour that
    they skip in spring, with no values."""
    night = [row for row in night if not np.isnan(row.values["value"]).all()]
    moments = [row.moment for row in night for _ in row.values]
    subjects = [str(each) for row in night for each in row.values["channel"].tolist()]
    is_again, parts = iter(second_passes(moments, subjects)), []
    for row in night:
        again = np.fromiter(is_again, bool, len(row.values))
        parts += [(_Row(row.moment, row.values[again == x]), x) for x in set(again.tolist())]
    return iter(sorted(parts, key=lambda each: each[0].moment.position(each[1])))
