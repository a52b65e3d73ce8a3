"""A replay as one HTML page with no script, and nothing to fetch."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files

from launcher.replay import wording
from launcher.replay.chart import chart
from launcher.replay.judging import Judged
from launcher.replay.proposals import KEYS, Proposals
from launcher.replay.run import Replay
from launcher.replay.summary import INDICATORS, Summary, duration_in_words
from node.errors import printable
from node.outputs.sentences import margin_in_words, outage_in_words, table_in_words
from protocol.settings import Thresholds

_MOST_ALARMS, _MOST_RANKED, _ROWS_OF_A_TABLE = 30, 8, 4
_TITLES = {
    "r_cf": ("R_CF", "the grid's robustness; low is bad"),
    "stress": ("Stress", "how near the power runs to the lines' limits; high is bad"),
    "margin": ("Margin", "how far all flows could grow before one outage causes a blackout"),
}


def report(
    title: str, replay: Replay, thresholds: Thresholds, proposals: Sequence[Proposals]
) -> str:
    summary = replay.summary
    sections = {
        "Over time": _charts(summary, thresholds),
        "Alarms": _alarms(summary, thresholds),
        "Proposed thresholds": (part for each in proposals for part in _proposed(each)),
        "The worst times": (part for each in summary.worst for part in _one_time(each)),
        "What limits most often": _limiting(summary),
        "The data": _quality(replay),
    }
    body = "\n".join(
        f"<section>{_text('h2', name)}{''.join(parts) or _text('p', 'Nothing to show.')}</section>"
        for name, parts in sections.items()
    )
    style = (files(__package__) / "report.css").read_text()
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_text('title', f'gridfly replay: {title}')}<style>{style}</style></head><body>"
        f"<header>{_text('h1', f'What gridfly would have said: {title}')}"
        f"{''.join(_text('p', each) for each in wording.headlines(summary))}</header>\n"
        f"{body}\n</body></html>\n"
    )


def _text(tag: str, text: str, kind: str = "") -> str:
    return f"<{tag}{f' class={kind}' * bool(kind)}>{escape(printable(text))}</{tag}>"


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]], grave: Sequence[int] = ()) -> str:
    body = "".join(
        f"<tr{' class=grave' * (at in grave)}>{''.join(_text('td', x) for x in row)}</tr>"
        for at, row in enumerate(rows)
    )
    head = "".join(_text("th", each) for each in headers)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>" if body else ""


def _charts(summary: Summary, thresholds: Thresholds) -> Iterator[str]:
    for name in INDICATORS:
        if drawn := chart(summary, name, getattr(thresholds, KEYS[name])):
            title, meaning = _TITLES[name]
            caption = f"<figcaption>{_text('b', title)} {_text('span', meaning)}</figcaption>"
            yield f"<figure>{caption}{drawn}</figure>"
    most = f"A margin over {summary.highest_margin or 1:.0%} is drawn as that."
    yield _text("p", f"Shaded: an alarm stands. Dashed: its threshold. {most}", "aside")


def _alarms(summary: Summary, thresholds: Thresholds) -> Iterator[str]:
    yield _text("p", wording.thresholds_in_words(thresholds, summary.step))
    rows = [
        (
            wording.time_in_words(each.began.text),
            duration_in_words(each.ended.elapsed - each.began.elapsed)
            if each.ended
            else "to the end",
            ", ".join(_TITLES.get(x, (x.capitalize(),))[0] for x in each.causes),
        )
        for each in summary.episodes
    ]
    yield _table(("Raised", "Stood for", "Causes"), rows[:_MOST_ALARMS])
    if rows[_MOST_ALARMS:]:
        yield _text("p", f"{len(rows) - _MOST_ALARMS} more follow; --csv has them all.", "aside")


def _proposed(proposals: Proposals) -> Iterator[str]:
    yield _text("h3", proposals.purpose.capitalize())
    yield from (_text("p", f"{each[0].upper()}{each[1:]}.") for each in proposals.doubts)
    yield _table(wording.PROPOSAL_HEADERS, wording.proposal_rows(proposals))
    yield _table(*wording.warning_table(proposals))


def _one_time(judged: Judged) -> Iterator[str]:
    yield "<article>" + _text("h3", wording.time_in_words(judged["time"]))
    if judged["margin"] is not None:
        yield _text("p", f"Margin {margin_in_words(judged['margin'])}.")
        for each in judged["outages"][:1] if judged["margin"] < 0 else ():
            yield _text("p", f"I{outage_in_words(each)[1:]}.")
    if table := table_in_words(wording.as_table(judged), _ROWS_OF_A_TABLE):
        grave = [at for at, row in enumerate(table["rows"]) if row[0]]
        yield _text("p", f"N-1: {table['title'].lower()}.")
        yield _table(table["headers"], (row[1:] for row in table["rows"]), grave)
    yield "</article>"


def _limiting(summary: Summary) -> Iterator[str]:
    def share(count: int) -> str:
        return wording.share_in_words(count, len(summary) - summary.unjudged)

    lines = [
        (line, share(count), f"{loading:.0%}", outage or "none: it was so already")
        for line, count in wording.most_common(summary.overloaded, _MOST_RANKED)
        for loading, outage in [summary.highest[line]]
    ]
    yield _table(("Line", "Overloaded after some outage", "At most", "Without"), lines)
    outages = [(x, share(count)) for x, count in wording.most_common(summary.outages, _MOST_RANKED)]
    yield _table(("Outage", "Overloads some line"), outages)
    nearest = [(x, share(count)) for x, count in wording.most_common(summary.nearest, _MOST_RANKED)]
    yield _table(("Outage", "Is the nearest to a blackout"), nearest)


def _quality(replay: Replay) -> Iterator[str]:
    items = "".join(_text("li", each) for each in (*replay.notes, *wording.quality(replay)))
    yield _text("p", f"A value is held for at most {duration_in_words(replay.hold)}.")
    yield f"<ul>{items}</ul>" if items else ""
