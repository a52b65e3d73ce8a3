"""Readable logs: one line an event, and a bounded number of them whatever arrives."""

import logging
import math
import os
import re
import sys
from collections import Counter

from node.addresses import format_address
from node.errors import printable
from protocol.errors import Drop
from protocol.events import Dropped

log = logging.getLogger(__name__)

_DROP_REPORT_SECONDS = 60.0
_DETAIL_CHARACTERS = 400
# After this many changes of state in quick succession, one is logged in each such period.
_STATE_BURST, _STATE_SECONDS = 10, 60.0
# Restarts and busy links cause these in a healthy mesh.
_ROUTINE_DROPS = {Drop.STALE, Drop.GREETING_LIMIT}


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def configure(level: str) -> None:
    timestamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_OneLine(timestamp + "%(levelname)-7s %(message)s"))
    # A log that cannot be written, as on a full disk, must not stop the daemon or add noise.
    logging.raiseExceptions = False
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("node").setLevel(level.upper())


class StateLog:
    """Logs each new state of one thing, but only so often. The last is never left untold."""

    def __init__(self, logger: logging.Logger, all_well: str) -> None:
        self._logger = logger
        self._all_well = all_well
        self._told = self._seen = ""
        self._untold = 0
        self._credit_from = -math.inf

    def note(self, problem: str | None, now: float) -> None:
        # A problem that differs only in a measured figure is the same one.
        state = re.sub(r"-?\d[\d.e+-]* MW|0x\w+", "", problem or "")
        self._untold += state != self._seen
        self._seen = state
        credit_from = max(self._credit_from, now - _STATE_BURST * _STATE_SECONDS)
        if state == self._told or now - credit_from < _STATE_SECONDS:
            return
        skipped = f" (after {self._untold - 1} changes not logged)" if self._untold > 1 else ""
        level = logging.WARNING if problem else logging.INFO
        self._logger.log(level, "%s%s", problem or self._all_well, skipped)
        self._told, self._untold, self._credit_from = state, 0, credit_from + _STATE_SECONDS


class DropLog:
    """Reports the first drop of each reason at once, then a count once a minute."""

    def __init__(self) -> None:
        self._reported_at: dict[Drop, float] = {}
        self._unreported: Counter[Drop] = Counter()

    def note(self, drop: Dropped, now: float) -> None:
        self._unreported[drop.reason] += 1
        last = self._reported_at.get(drop.reason)
        if last is not None and now - last < _DROP_REPORT_SECONDS:
            return
        self._reported_at[drop.reason] = now
        log.log(
            logging.INFO if drop.reason in _ROUTINE_DROPS else logging.WARNING,
            "dropped %d datagram(s) as %s, the latest from %s%s",
            self._unreported.pop(drop.reason),
            drop.reason,
            format_address(drop.address),
            drop.detail and f": {drop.detail[:_DETAIL_CHARACTERS]}",
        )
