"""A status as Prometheus metrics."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from node.outputs.lookahead import moved_mw, worst_loss_mw
from node.outputs.planned import are_absences_planned, is_dispute_planned, out_in
from node.outputs.status_keys import BlackoutStatus, DisputeStatus, Status
from protocol.alarm.watch import CAUSES
from protocol.engine import State
from protocol.health import Doubt
from protocol.shift.annunciator import State as AlarmState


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
        ahead, disputed = status.get("lookahead"), status.get("disputed", [])
        margin, margin_age = (ahead["margin"], ahead["age_s"]) if ahead else (None, None)
        borrowed, carried_watts = local.get("borrowed", []), _watts(status["total_mw"])
        worst, relief = (worst_loss_mw(ahead), moved_mw(ahead)) if ahead else (None, None)
        violations = ahead.get("violation_count") if ahead else None
        for name, meaning, value in (
            ("r_cf", "The last settled R_CF.", status["r_cf"]),
            ("r_cf_stderr", "Its standard error.", status["r_cf_stderr"]),
            ("stress", "The grid's stress, from 0 to 1.", status["stress"]),
            ("r_cf_low", "The low end of R_CF's range.", r_cf_low),
            ("r_cf_high", "The high end of R_CF's range.", r_cf_high),
            ("stress_low", "The low end of the stress's range.", stress_low),
            ("stress_high", "The high end of the stress's range.", stress_high),
            ("disputed_lines", "Lines whose ends disagree, up to 10.", len(disputed)),
            ("stood_in_nodes", "Silent stations that are stood in for.", status.get("stood_in")),
            ("borrowed_lines", "Own lines that count by their far end.", len(borrowed)),
            ("spare", "1 if this node's twin counts instead.", local.get("spare")),
            ("max_loading", "The highest flow as a share of its limit.", status["max_loading"]),
            ("margin", "The share by which flows could grow until an outage is fatal.", margin),
            ("margin_threshold", "The alarm's threshold on it.", status.get("margin_threshold")),
            ("margin_age_seconds", "The age of its survey.", margin_age),
            ("worst_outage_watts", "What the worst outage would lose.", _watts(worst)),
            ("violations", "The rows of the N-1 table.", violations),
            ("relief_watts", "The generation that advice would move.", _watts(relief)),
            ("result_age_seconds", "The result's age.", status["age_s"]),
            ("reading_age_seconds", "At most the age of its readings.", status["reading_age_s"]),
            ("distributed_watts", "Its lines' flows, summed; not demand.", carried_watts),
            ("nodes", "The nodes that it covers.", status["nodes"]),
            ("expected_nodes", "The nodes that the mesh should have.", status["expected_nodes"]),
            ("missing_nodes", "Expected nodes that it leaves out.", status["missing"]),
            ("exact", "1 if R_CF is exact, not estimated.", status["exact"]),
            ("partial", "1 if nodes or readings are missing from it.", status["partial"]),
            ("healthy", "1 if it is whole and current.", status["healthy"]),
            ("alarm", "1 while the alarm is raised.", status["alarm"]),
            ("alarm_held", "1 while it could not clear.", bool(status.get("alarm_held_by"))),
            ("alarm_start_time_seconds", "When it began.", _seconds(status.get("alarm_since"))),
            ("alarm_ring_time_seconds", "When it last rang.", _seconds(status.get("alarm_rang"))),
            *_of_blackout(status.get("blackout")),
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
        yield from _labelled(status)
        yield from _of_the_shift(status) if "alarm_state" in status else ()
        for key in ("ticks", "sent_bytes", "sent_datagrams", "received_datagrams"):
            meaning = f"{key.replace('_', ' ').capitalize()} since the start."
            yield CounterMetricFamily(f"gridfly_{key}", meaning, counters[key])
        drops = CounterMetricFamily("gridfly_drops", "Datagrams dropped.", labels=["reason"])
        for reason, count in counters["drops"].items():
            drops.add_metric([reason], count)
        yield drops


def _of_blackout(event: BlackoutStatus | None) -> Iterator[tuple[str, str, float | None]]:
    yield "blackout", "1 while much power is lost, or the grid has parted.", event is not None
    if event:
        yield "blackout_lost_watts", "The most that was lost.", _watts(event["lost_mw"])
        yield "blackout_lost_ratio", "The same as a share.", event["lost_share"]
        yield "blackout_cut_off_watts", "What runs on in islands.", _watts(event["cut_off_mw"])
        yield "blackout_start_time_seconds", "When it began.", _seconds(event["since"])


def _labelled(status: Status) -> Iterator[Metric]:
    quality, ahead = status["local"]["source"]["quality"], status.get("lookahead")
    rows: Iterable[Sequence[Any]]
    rows = ((each, each == status["state"]) for each in State)
    yield _gauge("state", "1 for the present state.", ["state"], rows)
    rows = ((each, each == quality) for each in ("good", "held", "none"))
    yield _gauge("source_quality", "1 for the present quality.", ["quality"], rows)
    rows = ((each, each in status["alarm_causes"]) for each in CAUSES)
    yield _gauge("alarm_cause", "1 if this indicator holds the alarm up.", ["indicator"], rows)
    ranked = enumerate(status["most_loaded"], 1)
    rows = ((str(rank), x["node"], x["line"], x["loading"]) for rank, x in ranked)
    yield _gauge("line_loading", "Of the most loaded lines.", ["rank", "at", "line"], rows)
    rows = ((each["node"], each["reason"], 1) for each in status["absent"])
    yield _gauge("absent", "1 for a node that is silent or unread.", ["at", "reason"], rows)
    rows = dict.fromkeys((*_labels_of(each), 1) for each in status.get("disputed", []))
    yield _gauge("disputed", "1 for a line whose ends disagree.", ["line", "at", "and_at"], rows)
    rows = ((each, each == status.get("doubt")) for each in Doubt)
    yield _gauge("doubt", "1 for why it is not healthy.", ["reason"], rows)
    outages = enumerate(ahead["outages"] if ahead else (), 1)
    rows = ((str(rank), x["line"], _watts(x["lost_mw"])) for rank, x in outages)
    yield _gauge("outage_watts", "What the worst outages would lose.", ["rank", "line"], rows)
    rows = ((each["node"], each["state"] == "working") for each in status.get("lookouts", []))
    yield _gauge("lookout_working", "0 for a lookout that is lost, or unsure.", ["at"], rows)
    rows = ((x["key"], x["file"], _seconds(x["expires"])) for x in status.get("certificates", []))
    meaning = "When a certificate in this file ends."
    yield _gauge("certificate_expiry_time_seconds", meaning, ["key", "file"], rows)
    yield _gauge("node_info", "Always 1.", ["node", "mesh"], [(status["name"], status["mesh"], 1)])


def _of_the_shift(status: Status) -> Iterator[Metric]:
    out, state = out_in(status), status["alarm_state"]
    rows: Iterable[Sequence[Any]] = ((each, each == state) for each in AlarmState)
    yield _gauge("alarm_state", "1 for the alarm's present state.", ["state"], rows)
    ids = status["mesh"], status["alarm_id"], status["alarm_ring_id"]
    rows = [(*ids, state == AlarmState.UNACKNOWLEDGED)] * all(ids)
    meaning = "1 if its last ring has yet to be answered. Its labels are the same at every node."
    yield _gauge("alarm_ringing", meaning, ["mesh", "alarm_id", "ring_id"], rows)
    shelves = sorted((x["until"], x["kind"].split()[0], x["subject"]) for x in status["shelved"])
    ends = {(kind, subject): _seconds(until) for until, kind, subject in shelves}
    rows = ((*labels, end) for labels, end in ends.items())
    yield _gauge("shelf_end_time_seconds", "When a shelf runs out.", ["kind", "subject"], rows)
    rows = ((each, 1) for each in sorted(out.gateways))
    yield _gauge("gateway_out", "1 for a gateway that is out of service.", ["at"], rows)
    planned = (each for each in status["disputed"] if is_dispute_planned(each, out))
    rows = dict.fromkeys((*_labels_of(each), 1) for each in planned)
    yield _gauge("dispute_planned", "1 if work explains it.", ["line", "at", "and_at"], rows)
    rows = [[are_absences_planned(status)]]
    yield _gauge("absences_planned", "1 if nodes are absent, and work explains all.", [], rows)


def _gauge(name: str, meaning: str, labels: list[str], rows: Iterable[Sequence[Any]]) -> Metric:
    """Each row has a text for each label, and then the value."""
    family = GaugeMetricFamily(f"gridfly_{name}", meaning, labels=labels)
    for *texts, value in rows:
        family.add_metric(texts, float(value))
    return family


def _labels_of(dispute: DisputeStatus) -> tuple[str, ...]:
    """Empty for what is not disclosed, so several lines can have the same."""
    return dispute["line"] or "", *(end["node"] or "" for end in dispute["ends"])


def _seconds(time: str | None) -> float | None:
    return datetime.fromisoformat(time).timestamp() if time else None


def _watts(megawatts: float | None) -> float | None:
    return None if megawatts is None else megawatts * 1e6
