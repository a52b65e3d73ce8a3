"""Margins, outages, relief and blackouts in an operator's words, for the terminal and pages."""

from collections.abc import Iterator, Mapping, Sequence

from node.outputs.status_keys import BlackoutStatus, EndStatus, Reply
from protocol.survey.verdict import Analysis, Contingency, Redispatch, Remedy, Violations

_NAMED = 4
CAVEAT = "This is advice from a model; check it before you act."
TABLE_HEADERS = "Outage", "At", "After", "Before", "Limit"
_WHAT_TRIPS = {"line": "line ", "generator": "the ", "link": "HVDC link "}


def outlook_lines(told: Analysis, outages: int | None = None) -> Iterator[tuple[str, str]]:
    """Each with its label."""
    if (margin := told["margin"]) is None:
        return
    yield "margin", margin_in_words(margin)
    for each in told["outages"][:outages]:
        yield "outage", outage_in_words(each)
    if nearest := told["nearest"]:
        yield "nearest", f"at {1 + margin:.0%} of these flows: {outage_in_words(nearest)}"
    if told["relief"]:
        yield "relief", f"{relief_in_words(told['relief'])}. {CAVEAT}"
    elif told["last_resort"]:
        moves = relief_in_words(told["last_resort"])
        yield "relief", f"none by generation alone; as a last resort, {moves}. {CAVEAT}"
    elif margin < 0:
        yield "relief", "none was found that makes every outage safe"


def table_in_words(told: Violations, most: int | None = None) -> Reply | None:
    """None from a lookout that has no table. A row begins with whether it is past every rating."""
    if (count := told.get("violation_count")) is None:
        return None
    rows = [[True, each, "", "no solution", "", ""] for each in told["unsolved"][:most]]
    for x in told["violations"][:most]:
        emergency = x["emergency_mva"] / (x["limit_mva"] or 1)
        limit = f"{x['limit_mva']:,.{0 if x['limit_mva'] >= 10 else 1}f} MVA"
        limit += f", emergency {emergency:.0%}" * (emergency > 1.005)
        trips, after = (
            x["loading"] > emergency,
            f"{max(x['loading'], 1.001):.{1 * (x['loading'] < 1.01)}%}",
        )
        cells = (
            x["line"],
            after + ", past emergency" * (trips and emergency > 1.005),
            f"{x['before']:.0%}",
            limit,
        )
        rows.append([trips, x["outage"] or "none: it is so now", *cells])
    for bus in told["voltage_violations"][:most]:
        volts = (f"{each:.3f} p.u." for each in (bus["voltage"], bus["before"], bus["limit"]))
        rows.append([False, bus["outage"] or "none: it is so now", bus["bus"], *volts])
    title = f"{count:,.0f} violation{'s' * (count != 1)}" if count else "No violation"
    return {
        "title": title + f", of which the worst {len(rows)} follow" * (len(rows) < count),
        "summary": f"N-1: {title.lower()}{_worst_in_words(told)}.",
        "headers": TABLE_HEADERS,
        "rows": rows,
        "remedies": [remedy_in_words(each) for each in told["remedies"]],
    }


def _worst_in_words(told: Violations) -> str:
    for x in told["violations"][:1]:
        when = f"without {x['outage']}" if x["outage"] else "now"
        return f"; {x['line']} is at {x['loading']:.0%} {when}"
    return ""


def remedy_in_words(remedy: Remedy) -> str:
    name, left = remedy["name"], remedy["violations_left"]
    steps = {"close": f"close line {name}, if it is fit", "couple": f"couple the busbars of {name}"}
    step = steps.get(remedy["action"]) or relief_in_words(remedy["moves"])
    return f"{step}: that leaves {f'{left:,.0f}' if left else 'no'} violation{'s' * (left > 1)}"


def table_lines(told: Violations, most: int) -> Iterator[tuple[str, str]]:
    """For the terminal, each with its label."""
    if not (table := table_in_words(told, most)):
        return
    yield "N-1", table["title"].lower()
    rows = [TABLE_HEADERS, *(row[1:] for row in table["rows"])] if table["rows"] else []
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "", "  ".join(map(str.ljust, row, widths)).rstrip()
    for number, each in enumerate(table["remedies"]):
        yield "or" if number else "remedy", each


def margin_in_words(margin: float) -> str:
    if margin >= 0:
        return f"{margin:+.1%}: all flows could grow that much before one outage causes a blackout"
    return f"{margin:+.1%}: one outage would cause a blackout now"


def outage_in_words(outage: Contingency) -> str:
    steps = [f"if {_WHAT_TRIPS.get(outage.get('kind') or 'line', '')}{outage['line']} trips"]
    if trips := outage["trips"]:
        count = len(trips) + int(outage.get("more_trips", 0))
        steps.append(f"{_listed(trips, count)} follow{'s' * (count == 1)}")
    lost = f"{_mw(outage['lost_mw'])} is lost" if outage["lost_mw"] else "no demand is lost"
    if outage["collapse"]:  # how far that would spread is only an estimate
        steps.append("the voltage collapses")
        lost = f"about {lost}" if outage["lost_mw"] else lost
    return ", ".join([*steps, "and " * (len(steps) > 1) + lost])


def relief_in_words(relief: Sequence[Redispatch]) -> str:
    steps: dict[str, list[str]] = {"cut demand": [], "lower generation": [], "raise generation": []}
    for move in relief:
        step = "cut demand" if move["cuts_demand"] else list(steps)[1 + (move["change_mw"] > 0)]
        steps[step].append(f"{_place(move)} by {_mw(abs(move['change_mw']))}")
    return "; ".join(f"{step} at {_listed(moves, None)}" for step, moves in steps.items() if moves)


def blackout_in_words(event: BlackoutStatus) -> str:
    what = "the power carried" if event["measure"] == "transfer" else "the sum of line flows"
    lost = f"{what} fell by {_mw(event['lost_mw'])}, or {event['lost_share']:.0%}"
    if not event["cut_off_mw"]:
        return lost
    parted = f"the grid has parted, with {_mw(event['cut_off_mw'])} cut off"
    return parted + f", and {lost}" * (event["lost_share"] >= 0.01)


def causes_in_words(
    causes: Sequence[str], levels: Mapping[str, float], blackout: BlackoutStatus | None
) -> str:
    """For the log."""
    sides = {"r_cf": "R_CF under", "stress": "stress over", "margin": "margin under"}
    words = [f"{sides[x]} {levels.get(x, 'its threshold')}" for x in causes if x in sides]
    return " and ".join(
        words + ([f"a blackout ({blackout_in_words(blackout)})"] if blackout else [])
    )


def end_in_words(end: EndStatus) -> str:
    """Of a disputed line."""
    who, does = end["node"] or "one end", "takes in" if end["flow_mw"] < 0 else "sends"
    return f"{who} {does} {abs(end['flow_mw']):.1f} MW, limit {end['limit_mw']:.0f}"


def for_a_page(ahead: Analysis, after_blackout: bool = False) -> Reply:
    margin = ahead["margin"] or 0
    # A small share keeps a decimal, so that a fatal margin does not read as 0.
    size = f"{abs(margin):.{1 if abs(margin) < 0.1 else 0}%}"
    outages = [f"I{outage_in_words(each)[1:]}." for each in ahead["outages"]]
    threat = f"No single outage would cause a blackout until all flows have grown by {size}."
    if after_blackout:
        threat = f"The blackout stands. What is left bears one outage until it has grown by {size}."
    if margin < 0:
        threat = outages.pop(0) if outages else "One outage would cause a blackout."
    elif ahead["nearest"]:
        threat += f" At that point: {outage_in_words(ahead['nearest'])}."
    return {
        "margin": ("−" if margin < 0 else "+") + size,
        "threat": threat,
        "others": outages,
        "table": table_in_words(ahead),
        "advice": _advice(ahead, is_fatal=margin < 0),
        "moves": [_move(each) for each in ahead["relief"] + ahead["last_resort"]],
    }


def _advice(ahead: Analysis, is_fatal: bool) -> str:
    def total(moves: list[Redispatch]) -> str:
        return _mw(sum(each["change_mw"] for each in moves))

    def places(moves: list[Redispatch]) -> str:
        return _listed(list(map(_place, moves)), len(moves))

    effect = "would prevent the blackout." if is_fatal else "would restore the margin."
    if cuts := [each for each in ahead["last_resort"] if each["cuts_demand"]]:
        cutting = f"also cutting {total(cuts)} of demand at {places(cuts)}"
        return f"Moving generation is not enough. As a last resort, {cutting} {effect}"
    if not ahead["relief"]:
        return "Nothing has been found that would prevent it." * is_fatal
    down, up = ([x for x in ahead["relief"] if sign * x["change_mw"] > 0] for sign in (-1, 1))
    return f"Moving {total(up)} of generation from {places(down)} to {places(up)} {effect}"


def _move(move: Redispatch) -> str:
    step = "CUT DEMAND at" if move["cuts_demand"] else "raise" if move["change_mw"] > 0 else "lower"
    return f"{step} {_place(move)} by {_mw(abs(move['change_mw']))}"


def _place(move: Redispatch) -> str:
    return move["node"] + f" (bus {move['bus']})" * (move["bus"] not in (None, move["node"]))


def _listed(names: Sequence[str], count: int | None) -> str:
    """With a count, only the first few are named."""
    if count and count > min(_NAMED, len(names)):
        names = [*names[: _NAMED - 1], f"{count - len(names[: _NAMED - 1])} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _mw(value: float) -> str:
    return f"{value:,.{0 if value >= 10 else 1}f} MW"
