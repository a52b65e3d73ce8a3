"""The alarm and its evidence on disk, so that a restart neither drops it nor swallows a clear."""

import json
import math
import os
import time
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from node.config.node import NodeConfig
from node.errors import UserError
from node.outputs.history import last_record
from node.outputs.status_keys import Reply
from node.system import clock
from node.system.text import MIB, read_text, write_atomically
from protocol.alarm import watch
from protocol.alarm.blackout import Blackout
from protocol.alarm.evidence import Coverage, Evidence
from protocol.alarm.watch import CauseNote
from protocol.errors import BadFrame
from protocol.link.ends import LineMemory
from protocol.link.fields import check_counts
from protocol.link.piggyback import parse_thresholds
from protocol.shift.annunciator import Memory, State

_FORMAT = 1
SUMS, MARGIN = "sums", "margin"
_MALFORMED = ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError


@dataclass(frozen=True)
class AlarmRecord:
    raised: bool
    untold: Reply | None = None  # what on_alarm has yet to be run with
    since: str | None = None
    # These two are all that 0.3 knows of the evidence.
    seen_bad: Coverage | None = None
    parts: tuple[str, ...] | None = None  # which of SUMS and MARGIN are raised; None if not known
    causes: dict[str, CauseNote] = field(default_factory=dict)
    blackout: Blackout | None = None
    rang: str | None = None
    lines: dict[int, LineMemory] = field(default_factory=dict)  # whether or not it is raised
    annunciator: Memory = field(default_factory=Memory)

    def notes(self) -> dict[str, CauseNote]:
        """For each cause that is raised, or may be, by the record of an earlier release."""
        if self.causes or not self.raised:
            return self.causes
        parts = self.parts or (SUMS, MARGIN)
        names = (watch.R_CF, watch.STRESS) * (SUMS in parts) + (watch.MARGIN,) * (MARGIN in parts)
        evidence = self.seen_bad and Evidence(0, self.seen_bad, is_whole=False, unchecked=-1)
        return dict.fromkeys(names, CauseNote(evidence))

    def outline(self) -> object:
        """What must reach the disk at once. The rest follows the figures, and can wait."""
        causes = {name: each._replace(told=None) for name, each in self.causes.items()}
        lines = {key: each.disputed for key, each in self.lines.items()}
        return self.raised, self.untold, self.rang, causes, lines, self.annunciator


def record_path(config: NodeConfig) -> Path:
    # systemd's folder outlasts a reboot. Failing that, the socket's is known to be writable.
    folder = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return config.alarm_file or Path(folder or config.status_socket.parent, f"{config.name}.alarm")


def read_record(config: NodeConfig) -> AlarmRecord:
    path = record_path(config)
    if not os.path.lexists(path):
        # Before the first change there is no file, but a history may know of an earlier alarm.
        record = last_record(config.history) if config.history else {}
        return AlarmRecord(record.get("name") == config.name and record.get("alarm") is True)
    try:
        return parse_record(read_text(path, MIB), time.time() - clock.now())
    except (BadFrame, *_MALFORMED):
        raise UserError(f"{path}: not a record of the alarm") from None


def write_record(path: Path, record: AlarmRecord) -> None:
    text = format_record(record, time.time() - clock.now())
    write_atomically(path, text, 0o600, durable=True)


def format_record(record: AlarmRecord, epoch: float) -> str:
    """`epoch` is the Unix time at which the daemon's own clock was 0."""
    blackout = record.blackout and _shifted(record.blackout, epoch)
    data = {"format": _FORMAT, **asdict(replace(record, blackout=blackout))}
    return json.dumps(data, default=sorted) + "\n"


def parse_record(text: str, epoch: float) -> AlarmRecord:
    data = json.loads(text)
    raised, untold, seen_bad = data["raised"], data["untold"], data.get("seen_bad")
    if type(raised) is not bool or not (untold is None or untold["alarm"] is raised):
        raise ValueError
    causes = {x: _cause(*data["causes"][x]) for x in watch.CAUSES if x in data.get("causes", ())}
    blackout = _blackout(data["blackout"], epoch) if watch.BLACKOUT in causes else None
    return AlarmRecord(
        raised,
        untold,
        _time(data.get("since")) if raised else None,
        _coverage(*seen_bad) if seen_bad else None,
        tuple(x for x in (SUMS, MARGIN) if x in (data.get("parts") or ())) or None,
        causes if raised else {},
        blackout if raised else None,
        _time(data.get("rang")) if raised else None,
        {int(key): _line(*each) for key, each in data.get("lines", {}).items()},
        _memory(**data["annunciator"]) if raised and "annunciator" in data else Memory(),
    )


def _memory(
    state: Any, alarm: Any, ring: Any, rang_at: Any, quiet_since: Any, shelved: Any, **later: Any
) -> Memory:
    check_counts(alarm, ring)
    causes = tuple(each for each in watch.CAUSES if each in shelved)
    return Memory(State(state), alarm, ring, _number(rang_at), _number(quiet_since), causes)


def _cause(evidence: Any, thresholds: Any, told: Any) -> CauseNote:
    noted = evidence and Evidence(
        0,
        _coverage(*evidence["coverage"]),
        bool(evidence["is_whole"]),
        int(evidence["unchecked"]),
        frozenset((str(name), str(model)) for name, model in evidence["lookouts"]),
        _number(evidence["unread"]),
    )
    levels = thresholds and parse_thresholds(tuple(thresholds))
    return CauseNote(noted or None, levels or None, None if told is None else _number(told))


def _blackout(stored: Any, epoch: float) -> Blackout:
    may_be_unknown = "transfer_mw", "flows_mw"
    values: dict[str, Any] = {
        key: None if stored[key] is None and key in may_be_unknown else _number(stored[key])
        for key in Blackout.__annotations__
    }
    datetime.fromtimestamp(values["began"])  # or its status could not be made
    return _shifted(Blackout(**values), -epoch)


def _shifted(blackout: Blackout, seconds: float) -> Blackout:
    return replace(blackout, began=blackout.began + seconds, fell_at=blackout.fell_at + seconds)


def _coverage(nodes: Any, roster: Any) -> Coverage:
    return Coverage(int(nodes), None if roster is None else int(roster))


def _line(disputed: Any, lower_limit: Any) -> LineMemory:
    return LineMemory(bool(disputed), _number(lower_limit or 0) or None)


def _number(stored: Any) -> float:
    if not 0 <= (number := float(stored)) < math.inf:
        raise ValueError
    return number


def _time(text: str | None) -> str | None:
    return None if text is None else datetime.fromisoformat(text).isoformat()
