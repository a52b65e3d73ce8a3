"""Why a datagram is dropped."""

from enum import StrEnum


class Drop(StrEnum):
    SIZE = "size"
    VERSION = "version"
    UNAUTHENTIC = "unauthentic"
    MALFORMED = "malformed"
    BAD_VALUE = "bad_value"
    BAD_TTL = "bad_ttl"
    BAD_ROUND = "bad_round"
    STALE = "stale"
    REPLAYED = "replayed"
    MISMATCH = "mismatch"
    TABLE_FULL = "table_full"
    GREETING_LIMIT = "greeting_limit"


class BadFrame(Exception):
    """The peer's fault. Raised before the datagram has changed any state."""

    def __init__(self, reason: Drop, detail: str = "") -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail
