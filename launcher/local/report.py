"""Statuses as text: one node, a table of many, or a mesh in one line."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime

from rich.table import Table

from launcher.console.terminal import number, table
from launcher.local.client import DOWN, StatusOrDown, running
from node.outputs.sentences import blackout_in_words, end_in_words, outlook_lines, table_lines
from node.outputs.status_keys import EventStatus, Status
from node.outputs.summary import answer_in_words, clearing_in_words, coverage_in_words


def flags(status: Status) -> list[str]:
    found = [name for name in ("partial", "exact") if status.get(name)]
    if status["r_cf"] is not None and not status["healthy"]:
        found.insert(0, "NOT HEALTHY")
    found += ["disputed"] * bool(status.get("disputed"))
    found += ["changing"] * status.get("changing", False)
    found += ["spare"] * status["local"].get("spare", False)
    quality = status["local"]["source"]["quality"]
    return ["ALARM"] * status["alarm"] + found + [f"reading {quality}"] * (quality != "good")


def value_of(status: Status) -> str:
    if status["r_cf"] is None:
        return "none yet" if status["age_s"] is None else "undefined (no power flows)"
    return f"{status['r_cf']:.6f}" + ("" if status["exact"] else f" ± {status['r_cf_stderr']:.4f}")


def event_in_words(event: EventStatus) -> str:
    """With times by this machine's zone."""

    def local(time: str) -> str:
        return f"{datetime.fromisoformat(time).astimezone():%Y-%m-%d %H:%M:%S %Z}"

    where = f", at {event['place']}" if event["by"] and event["place"] else ""
    until = f", until {local(event['until'])}" if event["until"] else ""
    note = f": {event['note']}" if event["note"] else ""
    return f"{local(event['time'])}  {event['text']}{where}{until}{note}"


def node_lines(status: Status) -> list[str]:
    local, source = status["local"], status["local"]["source"]
    lines = [f"{status['name']}: {', '.join([status['state'], *flags(status)])}"]
    lines.append(f"  R_CF        {value_of(status)}")
    if (status.get("disputed") or status.get("stood_in")) and (span := status["r_cf_range"]):
        lines.append(f"  range       {span[0]:.6f} to {span[1]:.6f}")
    if status.get("stress") is not None:
        lines.append(
            f"  stress      {status['stress']:.6f}, highest loading {status['max_loading']:.0%}"
        )
    if causes := status.get("alarm_causes"):
        since = f", since {status['alarm_since']}" if status.get("alarm_since") else ""
        lines.append(f"  alarm by    {' and '.join(causes)}{since}")
    if event := status.get("blackout"):
        lines.append(f"  blackout    {blackout_in_words(event)}, at {event['since']}")
    if answer := answer_in_words(status):
        lines.append(f"  answer      {answer}")
    if clearing := clearing_in_words(status):
        lines.append(f"              {clearing}")
    lines += [f"  shelved     {event_in_words(each)}" for each in status.get("shelved", [])]
    lines += [f"  work        {event_in_words(each)}" for each in status.get("out_of_service", [])]
    lines += [f"  event       {event_in_words(x)}" for x in status.get("recent_events", [])[2::-1]]
    if ahead := status.get("lookahead"):
        rows = [*outlook_lines(ahead, outages=2), *table_lines(ahead, most=3)]
        lines += [f"  {label:<12}{text}" for label, text in rows]
        lines += [f"              {note}" for note in ahead["notes"]]
    for each in status.get("lookouts", []):
        why = f": {'; '.join(each['problems'])}" if each["state"] == "unsure" else ""
        lines.append(
            f"  lookout     at {each['node']}, {each['state']}, {each['age_s']:.1f} s ago{why}"
        )
    for dispute in status.get("disputed", []):
        ends = "; ".join(map(end_in_words, dispute["ends"]))
        lines.append(f"  disputed    {dispute['line'] or 'a line'}: {ends}")
    for line in status.get("most_loaded", []):
        lines.append(f"  loaded      {line['loading']:.0%}, {line['line']} from {line['node']}")
    lines += [f"  absent      {x['node']}: {x['reason']}" for x in status.get("absent", [])]
    if status["age_s"] is not None:
        lines += [
            f"  covering    {coverage_in_words(status)}, settled {status['age_s']:.1f} s ago",
            f"  line flows  {status['total_mw']:.1f} MW, summed over all lines (not demand)",
        ]
    if status.get("reading_age_s") is not None:
        lines.append(f"  readings    at most {status['reading_age_s']:.1f} s old")
    lines += [
        f"  round       {status['round']}, {status['phase']:.0%} through",
        f"  own lines   P {number(local['p_mw'], '.3f')} MW, R_n {number(local['r_n'], '.6f')}, "
        f"significance {number(local['significance'], '.2%')}",
        f"  source      {source['kind']}, quality {source['quality']}, "
        f"age {number(source['age_s'], '.1f')} s"
        + (f": {source['error']}" if source["error"] else ""),
        *(f"              {note}" for note in source.get("notes", [])),
    ]
    for neighbour in status["neighbours"]:
        last = neighbour["last_answer_s"]
        heard = "has never answered" if last is None else f"answered {last:.1f} s ago"
        who = " at ".join(filter(None, [neighbour.get("name"), neighbour["address"]]))
        lines.append(f"  neighbour   {who} {heard}")
    if drops := [f"{why} {count}" for why, count in status["counters"]["drops"].items() if count]:
        lines.append(f"  dropped     {', '.join(drops)}")
    return lines + [f"  warning     {warning}" for warning in status["warnings"]]


def mesh_table(statuses: Sequence[StatusOrDown]) -> Table:
    def row(status: StatusOrDown) -> list[str]:
        if status["state"] == DOWN:
            return [status["name"], DOWN]
        answering = sum(each["answering"] for each in status["neighbours"])
        return [
            status["name"],
            ", ".join([status["state"], *flags(status)]),
            number(status["r_cf"], ".6f"),
            number(status["age_s"], ".0f"),
            number(status["nodes"], "d"),
            str(status["round"]),
            f"{answering}/{len(status['neighbours'])}",
        ]

    headers = "node", "state", "R_CF", "age s", "nodes", "round", "links"
    return table(headers, map(row, statuses), text_columns=2)


def state_counts(statuses: Sequence[StatusOrDown]) -> str:
    counts = Counter(status["state"] for status in statuses)
    return ", ".join(f"{count} {state}" for state, count in counts.most_common())


def agreed_status(statuses: Sequence[StatusOrDown]) -> Status | None:
    """One node's status, if all that are running have settled on the same result."""
    up = running(statuses)
    results = {(each["state"], each["r_cf"], each["result_round"]) for each in up}
    return up[0] if len(results) == 1 and up[0]["state"] == "settled" else None
