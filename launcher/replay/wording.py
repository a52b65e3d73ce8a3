"""A replay's summary in words, for the terminal and the report."""

from collections import Counter
from collections.abc import Iterator
from typing import cast

import numpy as np

from launcher.console import terminal
from launcher.replay.judging import Judged
from launcher.replay.proposals import KEYS, Proposals
from launcher.replay.run import Replay
from launcher.replay.summary import Summary, duration_in_words
from node.sources.tables.headers import FLOW
from protocol.result.power import sudden_seconds
from protocol.settings import Thresholds
from protocol.survey.verdict import Violations

PROPOSAL_HEADERS = "In [mesh]", "Alarms a month", "Share of the time in alarm"
_NAMED = 5


def time_in_words(text: str) -> str:
    return f"{text[:10]} {text[11:16]}{text[16:].removeprefix(':00')}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def share_in_words(count: int, whole: int) -> str:
    return f"{count:,} of {whole:,} times"


def most_common(counts: Counter[str], most: int) -> list[tuple[str, int]]:
    return sorted(counts.items(), key=lambda each: (-each[1], each[0]))[:most]


def as_table(judged: Judged) -> Violations:
    return cast(Violations, judged | {"remedies": []})


def headlines(summary: Summary) -> Iterator[str]:
    first, last = (time_in_words(each.text) for each in (summary.first, summary.last))
    step = f", mostly {duration_in_words(summary.step)} apart" * (len(summary) > 1)
    yield f"{counted(len(summary), 'time')} from {first} to {last}{step}."
    if summary.unjudged:
        yield f"{summary.unjudged:,} of them could not be judged."
    margins = summary.figure("margin")
    if summary.spared:
        yield (
            f"At {summary.spared:,} of them, the table shows a margin over "
            f"{summary.highest_margin:.0%}, which was not worked out."
        )
    if np.isfinite(margins).sum() > summary.spared:
        fatal, worst = int((margins < 0).sum()), summary.worst[0]
        yield (
            f"At {f'{fatal:,}' if fatal else 'none'} of them, one outage would have caused a "
            f"blackout. The lowest margin was {worst['margin']:+.1%}, at "
            f"{time_in_words(worst['time'])}."
        )
    if (count := len(summary.episodes)) or summary.unjudged < len(summary):
        yield f"It would have raised {counted(count, 'alarm') if count else 'no alarm'}."


def thresholds_in_words(thresholds: Thresholds, step: float) -> str:
    chosen = [(key, getattr(thresholds, key)) for key in KEYS.values()]
    listed = ", ".join(f"{key} = {value:g}" for key, value in chosen if value is not None)
    unseen = " The times are too far apart to tell a blackout by." * (step > sudden_seconds(1))
    return f"With {listed or 'no threshold'}; --set gives others.{unseen}"


def proposal_rows(proposals: Proposals) -> list[tuple[str, str, str]]:
    return [
        (f"{x.key} = {x.threshold:g}", f"{x.alarms_a_month:.1f}", f"{x.share_of_time:.1%}")
        for x in proposals.found
    ]


def warning_table(proposals: Proposals) -> tuple[list[str], list[list[str]]]:
    def told(seconds: float | None) -> str:
        return "missed" if seconds is None else duration_in_words(seconds)

    rows = [
        [event.name, *(told(each.warnings[at]) for each in proposals.found)]
        for at, event in enumerate(proposals.events)
    ]
    return ["Event", *(f"Warning by {each.key}" for each in proposals.found)], rows


def quality(replay: Replay) -> Iterator[str]:
    summary, found = replay.summary, replay.found

    def worst(figures: np.ndarray) -> list[int]:
        return [x for x in np.argsort(-figures, kind="stable").tolist() if figures[x]]

    def listed(words: list[str]) -> str:
        return terminal.listed(words, _NAMED)

    for cause, count in most_common(summary.problems, _NAMED):
        yield f"not judged at {share_in_words(count, len(summary))}; at the first, {cause}"
    if (gaps := summary.gaps()).any():
        count, longest = int(np.count_nonzero(gaps)), duration_in_words(gaps.max())
        yield f"{counted(count, 'gap')} with no row at all, of up to {longest}"
    if summary.with_unread:
        yield f"some line has no value at {share_in_words(summary.with_unread, len(summary))}"
    is_flow = np.array([each.quantity == FLOW for each in replay.channels])
    lacking = summary.missing * is_flow
    if missing := [f"{found.labels[x]} ({lacking[x]:,})" for x in worst(lacking)]:
        yield f"times with no value to hold: {listed(missing)}"
    if counts := found.unusable.most_common():
        words = [f"{found.labels[x]} ({n:,}, such as {found.examples[x]!r})" for x, n in counts]
        yield f"values that are no number, or of bad quality: {listed(words)}"
    flows = summary.frozen_for * is_flow
    if frozen := [f"{found.labels[x]} ({duration_in_words(flows[x])})" for x in worst(flows)]:
        yield f"flows that stand exactly still, and may be frozen: {listed(frozen)}"
    if overruled := [f"{x} ({n:,})" for x, n in most_common(summary.overruled, len(flows))]:
        yield f"times at which the other meters overruled one: {listed(overruled)}"
