"""A status as Prometheus metrics."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from node.outputs.lookahead import moved_mw, worst_loss_mw
from node.outputs.status_socket import Status
from protocol.engine import State
from protocol.health import Doubt


def render_metrics(status: Status) -> bytes:
    return generate_latest(_Snapshot(status))


@dataclass(eq=False)
class _Snapshot(Collector):
    status: Status

    def collect(self) -> Iterator[Metric]:
        status, counters = self.status, self.status["counters"]
        local, source = status["local"], status["local"]["source"]
        answering = sum(each["answering"] for each in status["neighbours"])
        r_cf_low, r_cf_high = status.get("r_cf_range") or (None, None)
        stress_low, stress_high = status.get("stress_range") or (None, None)
        ahead = status.get("lookahead") or {}
        worst, relief = (worst_loss_mw(ahead), moved_mw(ahead)) if ahead else (None, None)
        since = status.get("alarm_since")
        began = datetime.fromisoformat(since).timestamp() if since else None
        for name, meaning, value in (
            ("r_cf", "The last settled R_CF.", status["r_cf"]),
            ("r_cf_stderr", "Its standard error.", status["r_cf_stderr"]),
            ("stress", "The grid's stress, from 0 to 1.", status["stress"]),
            ("r_cf_low", "The low end of R_CF's range.", r_cf_low),
            ("r_cf_high", "The high end of R_CF's range.", r_cf_high),
            ("stress_low", "The low end of the stress's range.", stress_low),
            ("stress_high", "The high end of the stress's range.", stress_high),
            (
                "disputed_lines",
                "Lines whose ends disagree, up to 10.",
                len(status.get("disputed", [])),
            ),
            ("stood_in_nodes", "Silent stations that are stood in for.", status.get("stood_in")),
            (
                "borrowed_lines",
                "Own lines that count by their far end.",
                len(local.get("borrowed", [])),
            ),
            ("spare", "1 if this node's twin counts instead.", local.get("spare")),
            ("max_loading", "The highest flow as a share of its limit.", status["max_loading"]),
            (
                "margin",
                "The share by which flows could grow until an outage is fatal.",
                ahead.get("margin"),
            ),
            ("margin_threshold", "The alarm's threshold on it.", status.get("margin_threshold")),
            ("margin_age_seconds", "The age of its survey.", ahead.get("age_s")),
            ("worst_outage_watts", "What the worst outage would lose.", _watts(worst)),
            ("relief_watts", "The generation that advice would move.", _watts(relief)),
            ("result_age_seconds", "The result's age.", status["age_s"]),
            ("reading_age_seconds", "At most the age of its readings.", status["reading_age_s"]),
            (
                "distributed_watts",
                "Its lines' flows, summed; not demand.",
                _watts(status["total_mw"]),
            ),
            ("nodes", "The nodes that it covers.", status["nodes"]),
            ("expected_nodes", "The nodes that the mesh should have.", status["expected_nodes"]),
            ("missing_nodes", "Expected nodes that it leaves out.", status["missing"]),
            ("exact", "1 if R_CF is exact, not estimated.", status["exact"]),
            ("partial", "1 if nodes or readings are missing from it.", status["partial"]),
            ("healthy", "1 if it is whole and current.", status["healthy"]),
            ("alarm", "1 while the threshold alarm is raised.", status["alarm"]),
            ("alarm_held", "1 while it could not clear.", bool(status.get("alarm_held_by"))),
            ("alarm_start_time_seconds", "When it began.", began),
            ("threshold", "The alarm's threshold.", status["threshold"]),
            ("stress_threshold", "Its threshold on stress.", status["stress_threshold"]),
            ("warnings", "The number of warnings in status.", len(status["warnings"])),
            ("round", "The current round.", status["round"]),
            ("neighbours", "Neighbours known.", len(status["neighbours"])),
            ("neighbours_answering", "Neighbours that answer.", answering),
            ("local_watts", "The power that this node sends out.", _watts(local["p_mw"])),
            ("local_r_n", "This node's robustness.", local["r_n"]),
            ("source_age_seconds", "The age of the last good reading.", source["age_s"]),
        ):
            if value is not None:  # an absent series is honest where a zero would not be
                yield GaugeMetricFamily(f"gridfly_{name}", meaning, float(value))
        yield _one_of("state", list(State), status["state"])
        yield _one_of("quality", ["good", "held", "none"], source["quality"], "source_")
        yield from _where_to_look(status)
        yield from _looking_ahead(ahead, status.get("lookouts", []))
        yield _certificate_ends(status.get("certificates", []))
        info = GaugeMetricFamily("gridfly_node_info", "Always 1.", labels=["node", "mesh"])
        info.add_metric([status["name"], status["mesh"]], 1)
        yield info
        for key in ("ticks", "sent_bytes", "sent_datagrams", "received_datagrams"):
            meaning = f"{key.replace('_', ' ').capitalize()} since the start."
            yield CounterMetricFamily(f"gridfly_{key}", meaning, counters[key])
        drops = CounterMetricFamily("gridfly_drops", "Datagrams dropped.", labels=["reason"])
        for reason, count in counters["drops"].items():
            drops.add_metric([reason], count)
        yield drops


def _where_to_look(status: Status) -> Iterator[Metric]:
    causes = GaugeMetricFamily(
        "gridfly_alarm_cause", "1 if this indicator holds the alarm up.", labels=["indicator"]
    )
    for indicator in ("r_cf", "stress", "margin"):
        causes.add_metric([indicator], float(indicator in status["alarm_causes"]))
    lines = GaugeMetricFamily(
        "gridfly_line_loading", "Of the most loaded lines.", labels=["rank", "at", "line"]
    )
    for rank, each in enumerate(status["most_loaded"], 1):
        lines.add_metric([str(rank), each["node"], each["line"]], each["loading"])
    absent = GaugeMetricFamily(
        "gridfly_absent", "1 for a node that is silent or unread.", labels=["at", "reason"]
    )
    for each in status["absent"]:
        absent.add_metric([each["node"], each["reason"]], 1)
    disputed = GaugeMetricFamily(
        "gridfly_disputed", "1 for a line whose ends disagree.", labels=["line", "at", "and_at"]
    )
    for labels in dict.fromkeys(map(_labels_of, status.get("disputed", []))):
        disputed.add_metric(labels, 1)
    doubt = GaugeMetricFamily("gridfly_doubt", "1 for why it is not healthy.", labels=["reason"])
    for reason in Doubt:
        doubt.add_metric([reason], float(reason == status.get("doubt")))
    yield from (causes, lines, absent, disputed, doubt)


def _looking_ahead(ahead: Status, lookouts: list[Status]) -> Iterator[Metric]:
    outages = GaugeMetricFamily(
        "gridfly_outage_watts", "What the worst outages would lose.", labels=["rank", "line"]
    )
    for rank, each in enumerate(ahead.get("outages", []), 1):
        outages.add_metric([str(rank), each["line"]], each["lost_mw"] * 1e6)
    working = GaugeMetricFamily(
        "gridfly_lookout_working", "0 for a lookout that is lost, or unsure.", labels=["at"]
    )
    for each in lookouts:
        working.add_metric([each["node"]], float(each["state"] == "working"))
    yield from (outages, working)


def _certificate_ends(certificates: list[Status]) -> Metric:
    ends = GaugeMetricFamily(
        "gridfly_certificate_expiry_time_seconds",
        "When a certificate in this file ends.",
        labels=["key", "file"],
    )
    for each in certificates:
        at = datetime.fromisoformat(each["expires"])
        ends.add_metric([each["key"], each["file"]], at.timestamp())
    return ends


def _labels_of(dispute: Status) -> tuple[str, ...]:
    """Empty for what is not disclosed, so several lines can have the same."""
    return dispute["line"] or "", *(end["node"] or "" for end in dispute["ends"])


def _watts(megawatts: float | None) -> float | None:
    return None if megawatts is None else megawatts * 1e6


def _one_of(label: str, choices: list[str], current: str, prefix: str = "") -> Metric:
    family = GaugeMetricFamily(
        f"gridfly_{prefix}{label}", f"1 for the present {label}.", labels=[label]
    )
    for choice in choices:
        family.add_metric([choice], float(choice == current))
    return family
