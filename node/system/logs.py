"""Readable logs: one line an event, and a bounded number of them whatever arrives."""

import logging
import math
import os
import re
import sys

from node.errors import printable

# After this many changes of state in quick succession, one is logged in each such period.
_STATE_BURST, _STATE_SECONDS = 10, 60.0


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
        if not (problem or self._seen or self._told):
            return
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
