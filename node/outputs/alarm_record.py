"""The alarm's state on disk, so that a restart neither drops it nor swallows a clear."""

import json
import os
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path

from node.config.node import NodeConfig
from node.errors import UserError
from node.outputs.history import last_record
from node.outputs.status_keys import Reply
from node.system.text import MIB, read_text, write_atomically
from protocol.alarm.watch import Coverage

_FORMAT = 1
SUMS, MARGIN = "sums", "margin"


@dataclass(frozen=True)
class AlarmRecord:
    raised: bool
    untold: Reply | None = None  # what on_alarm has yet to be run with
    since: str | None = None
    seen_bad: Coverage | None = None
    parts: tuple[str, ...] | None = None  # which of SUMS and MARGIN are raised; None if not known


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
        data = json.loads(read_text(path, MIB))
        raised, untold = data["raised"], data["untold"]
        if type(raised) is bool and (untold is None or untold["alarm"] is raised):
            since, seen_bad = data.get("since"), data.get("seen_bad")  # 0.2 has neither
            coverage = Coverage(int(seen_bad[0]), seen_bad[1]) if seen_bad else None
            parts = tuple(x for x in (SUMS, MARGIN) if x in (data.get("parts") or ())) or None
            return AlarmRecord(raised, untold, _time(since) if raised else None, coverage, parts)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        pass
    raise UserError(f"{path}: not a record of the alarm")


def _time(text: str | None) -> str | None:
    return None if text is None else datetime.fromisoformat(text).isoformat()


def write_record(path: Path, record: AlarmRecord) -> None:
    data = {"format": _FORMAT, **asdict(record)}
    write_atomically(path, json.dumps(data) + "\n", 0o600, durable=True)
