"""The keys of a status, and their types. docs/outputs.md says what each means."""

from typing import Any, Literal, NotRequired, TypedDict

from protocol.survey.verdict import Analysis

Reply = dict[str, Any]  # to any other request on a status socket


class LoadedLineStatus(TypedDict):
    node: str
    line: str
    loading: float


class AbsenceStatus(TypedDict):
    node: str
    reason: str


class EndStatus(TypedDict):
    node: str | None
    flow_mw: float
    limit_mw: float


class DisputeStatus(TypedDict):
    line: str | None
    ends: list[EndStatus]


class LookaheadStatus(Analysis):
    lookout: str
    age_s: float
    reading_age_s: float
    valid_s: float


class LookoutStatus(TypedDict):
    node: str
    state: Literal["working", "unsure", "lost"]
    age_s: float
    problems: list[str]


class BlackoutStatus(TypedDict):
    since: str
    lost_mw: float
    lost_share: float
    cut_off_mw: float
    measure: Literal["transfer", "line flows"]


class LineStatus(TypedDict):
    id: str
    flow_mw: float
    limit_mw: float
    plausible: bool
    flow_mvar: NotRequired[float]
    kv: NotRequired[float]
    busbar: NotRequired[int]
    tap: NotRequired[float]
    plant_mw: NotRequired[float]


class SourceStatus(TypedDict):
    kind: str
    quality: Literal["good", "held", "none"]
    age_s: float | None
    error: str | None
    notes: list[str]


class LocalStatus(TypedDict):
    p_mw: float | None
    r_n: float | None
    significance: float | None
    lines: list[LineStatus]
    borrowed: list[str]
    spare: bool
    source: SourceStatus


class NeighbourStatus(TypedDict):
    name: str | None
    address: str
    also_at: list[str]
    configured: bool
    answering: bool
    last_answer_s: float | None


class CertificateStatus(TypedDict):
    key: str
    file: str
    expires: str


class Counters(TypedDict):
    ticks: int
    sent_bytes: int
    sent_datagrams: int
    received_datagrams: int
    drops: dict[str, int]


class EventStatus(TypedDict):
    id: str
    time: str
    kind: str
    place: str | None
    subject: str | None
    station: str | None
    text: str
    note: str | None
    by: str | None
    proof: str | None
    until: str | None
    alarm_id: str | None
    planned: bool


class ShelfStatus(EventStatus):
    rung_through: bool


class ShiftStatus(TypedDict):
    alarm_state: str
    alarm_id: str | None
    alarm_ring_id: str | None
    alarm_shelved_causes: list[str]
    acknowledged: EventStatus | None
    shelved: list[ShelfStatus]
    out_of_service: list[EventStatus]
    recent_events: list[EventStatus]


class Status(ShiftStatus):
    """That of an older daemon lacks the keys that were added since."""

    name: str
    mesh: str
    state: Literal["starting", "converging", "settled", "isolated"]
    r_cf: float | None
    r_cf_stderr: float | None
    stress: float | None
    max_loading: float | None
    r_cf_range: list[float] | None
    stress_range: list[float] | None
    disputed: list[DisputeStatus]
    stood_in: int
    most_loaded: list[LoadedLineStatus]
    absent: list[AbsenceStatus]
    total_mw: float | None
    nodes: int | None
    expected_nodes: int
    missing: int | None
    exact: bool
    age_s: float | None
    reading_age_s: float | None
    result_round: int | None
    live_r_cf: float | None
    lookahead: LookaheadStatus | None
    lookouts: list[LookoutStatus]
    alarm: bool
    alarm_causes: list[str]
    alarm_since: str | None
    alarm_rang: str | None
    alarm_levels: dict[str, float]
    alarm_held_by: str | None
    alarm_clears_when: list[str]
    blackout: BlackoutStatus | None
    threshold: float | None
    stress_threshold: float | None
    margin_threshold: float | None
    changing: bool
    partial: bool
    healthy: bool
    doubt: str | None
    warnings: list[str]
    quiet_warnings: list[str]
    round: int
    step: int
    phase: float
    round_s: float
    clock_s: float
    local: LocalStatus
    neighbours: list[NeighbourStatus]
    keys: list[str]
    certificates: list[CertificateStatus]
    counters: Counters
