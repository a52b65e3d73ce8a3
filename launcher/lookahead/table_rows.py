"""The N-1 table in names, as JSON and CSV have it."""

from collections.abc import Iterator

from launcher.lookahead.situation import Situation
from launcher.lookahead.violations import ViolationTable
from protocol.survey.verdict import Overload, Violations, VoltageViolation

CSV_HEADERS = "type", "outage", "element", "value", "before", "limit", "emergency"


def no_table() -> Violations:
    return {
        "violations": [],
        "voltage_violations": [],
        "unsolved": [],
        "violation_count": None,
        "remedies": [],
    }


def in_names(table: ViolationTable, situation: Situation) -> Violations:
    grid, listed = situation.grid, situation.contingencies
    limits = situation.limits.round(3).tolist()
    emergency = (situation.limits * situation.emergency).round(3).tolist()

    def name(outage: int | None) -> str | None:
        return None if outage is None else listed[outage].name

    overloads: list[Overload] = [
        {
            "outage": name(each.outage),
            "line": grid.line_ids[each.place],
            "loading": max(round(each.value, 4), 1.0001),
            "before": round(each.before, 4),
            "limit_mva": limits[each.place],
            "emergency_mva": emergency[each.place],
        }
        for each in table.overloads
    ]
    low, high = grid.operating.voltages.round(4).tolist()
    voltages: list[VoltageViolation] = [
        {
            "outage": name(each.outage),
            "bus": grid.names[each.place],
            "voltage": round(each.value, 4),
            "before": round(each.before, 4),
            "limit": (low if each.value < low[each.place] else high)[each.place],
        }
        for each in table.voltages
    ]
    return {
        "violations": overloads,
        "voltage_violations": voltages,
        "unsolved": [listed[each].name for each in table.unsolved],
        "violation_count": len(table),
        "remedies": [],
    }


def csv_rows(told: Violations) -> Iterator[tuple[str | float | None, ...]]:
    for outage in told["unsolved"]:
        yield "unsolved", outage, *[None] * 5
    for x in told["violations"]:
        figures = x["loading"], x["before"], x["limit_mva"], x["emergency_mva"]
        yield "loading", x["outage"], x["line"], *figures
    for bus in told["voltage_violations"]:
        yield (
            "voltage",
            bus["outage"],
            bus["bus"],
            bus["voltage"],
            bus["before"],
            bus["limit"],
            None,
        )
