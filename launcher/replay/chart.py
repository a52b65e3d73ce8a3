"""One indicator over time, as SVG."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import numpy as np

from launcher.grid.case import Matrix
from launcher.replay.summary import Summary
from node.sources.tables.times import DAY, HOUR
from protocol.alarm.watch import MARGIN

_LEFT, _RIGHT, _TOP, _BOTTOM, _HEIGHT = 56, 890, 8, 132, 156
_MOST_TICKS = 8
_TICK_SECONDS = 60, 300, 900, HOUR, 3 * HOUR, 6 * HOUR, DAY, 2 * DAY, 7 * DAY, 14 * DAY, 28 * DAY
_HIGHEST_MARGIN = 1.0  # more would only squeeze what matters


def chart(summary: Summary, name: str, threshold: float | None) -> str:
    """Empty if there is no value."""
    values, elapsed = summary.figure(name), summary.figure("elapsed")
    if not np.isfinite(values).any():
        return ""
    if name == MARGIN:
        values = values.clip(max=_HIGHEST_MARGIN)
    shown = np.append(values, [] if threshold is None else threshold)
    ticks = _round_numbers(float(np.nanmin(shown)), float(np.nanmax(shown)))

    def x(seconds: Matrix | float) -> Matrix:
        return np.asarray(np.interp(seconds, elapsed[[0, -1]], [_LEFT, _RIGHT]))

    def y(value: Matrix | float) -> Matrix:
        return np.asarray(np.interp(value, ticks[[0, -1]], [_BOTTOM, _TOP]))

    parts = []
    for each in summary.episodes:
        left, right = x(np.array([each.began.elapsed, (each.ended or summary.last).elapsed]))
        size = f'width="{max(right - left, 1.5):.1f}" height="{_BOTTOM - _TOP}"'
        parts.append(f'<rect x="{left:.1f}" y="{_TOP}" {size}/>')
    for tick in ticks:
        label = f"{tick:.0%}" if name == MARGIN else f"{tick:g}"
        parts.append(f'<path class="axis" d="M{_LEFT} {y(tick):.1f}H{_RIGHT}"/>')
        parts.append(
            f'<text x="{_LEFT - 6}" y="{y(tick) + 4:.1f}" text-anchor="end">{label}</text>'
        )
    for instant, label in _dates(summary):
        at = x(float(np.interp(instant, np.maximum.accumulate(summary.figure("instant")), elapsed)))
        parts.append(f'<path class="axis" d="M{at:.1f} {_TOP}V{_BOTTOM + 4}"/>')
        parts.append(f'<text x="{at:.1f}" y="{_HEIGHT - 6}" text-anchor="middle">{label}</text>')
    if threshold is not None:
        parts.append(f'<path class="threshold" d="M{_LEFT} {y(threshold):.1f}H{_RIGHT}"/>')
    follows_a_gap = summary.gaps() > 0
    parts.append(f'<path class="figure" d="{_path(x(elapsed), y(values), follows_a_gap)}"/>')
    box = f'viewBox="0 0 {_RIGHT + 30} {_HEIGHT}" role="img" aria-label="{name} over time"'
    return f"<svg {box}>{''.join(parts)}</svg>"


def _path(xs: Matrix, ys: Matrix, follows_a_gap: np.ndarray) -> str:
    """Of the times that share a pixel, the lowest and the highest, so that no dip is lost."""
    is_known = np.isfinite(ys)
    pieces = np.cumsum(follows_a_gap | ~is_known)[is_known]
    xs, ys = xs[is_known], ys[is_known]
    begins = np.append(True, np.diff(pieces) > 0)
    starts = (begins | np.append(True, np.diff(xs.astype(int)) > 0)).nonzero()[0]
    low, high = np.minimum.reduceat(ys, starts), np.maximum.reduceat(ys, starts)
    steps = zip(begins[starts], xs[starts], low, high, strict=True)
    return "".join(f"{'M' if new else 'L'}{x:.1f} {a:.1f}V{b:.1f}" for new, x, a, b in steps)


def _round_numbers(low: float, high: float) -> Matrix:
    span = max(high - low, 0.04)
    power = 10 ** np.floor(np.log10(span / 4))
    step = next(each * power for each in (1, 2, 5, 10) if span / (each * power) <= 5)
    first = np.floor(low / step)
    return np.asarray((np.arange(first, max(np.ceil(high / step), first + 1) + 1) * step).round(9))


def _dates(summary: Summary) -> Iterator[tuple[float, str]]:
    first, last = summary.first.instant, summary.last.instant
    offset = datetime.fromisoformat(summary.first.text).utcoffset() or timedelta()
    longer = (28 * DAY * months for months in range(2, 10_000))
    step = next(x for x in (*_TICK_SECONDS, *longer) if (last - first) / x <= _MOST_TICKS)
    form = "%H:%M" if step < DAY else "%d %b" if last - first < 300 * DAY else "%d %b %Y"
    for at in np.arange(first + -(first + offset.total_seconds()) % step, last + 1, step):
        wall = datetime.fromtimestamp(at, UTC) + offset
        yield float(at), wall.strftime(form if wall.hour or wall.minute or step >= DAY else "%d %b")
