"""Log lines about dropped datagrams, of which anyone can send any number."""

import logging
from collections import Counter

from node.network.addresses import format_address
from protocol.errors import Drop
from protocol.events import Dropped

log = logging.getLogger(__name__)

_DROP_REPORT_SECONDS = 60.0
_DETAIL_CHARACTERS = 400
# Restarts and busy links cause these in a healthy mesh.
_ROUTINE_DROPS = {Drop.STALE, Drop.GREETING_LIMIT}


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
