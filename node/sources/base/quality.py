"""What equipment says about its own values. Whatever is not known to be good is not."""

import contextlib
import re
from collections.abc import Sequence

from node.errors import UserError

Word = str | bool | int

# 192 is OPC's good. Its neighbours, 193 to 219, mark clamped or hand-entered values.
_GOOD = {
    "good", "goodnonspecific", "good192", "ok", "okay", "valid", "true", "yes", "y", "1", "192",
    "normal", "success", "healthy", "measured", "actual", "online", "connected",
    "on", "closed", "active", "inservice", "energized", "energised", "live",
}  # fmt: skip
_BAD = re.compile(
    r"(bad|uncertain|invalid|questionable|suspect|stale|fail|fault|error|comm).*"
    r"|false|no|n|nok|not(good|ok|valid|topical|connected)|offline|disconnected|lost|old|estimated"
)
# These describe the line and not the meter, so a flow of exactly zero bears them out.
_SWITCHED_OFF = {"open", "tripped", "outofservice", "deenergized", "deenergised"}
_NO_ALERT = {"", "0", "false", "no", "n", "none"}


class BadValue(UserError):
    """The input is well formed, and says or shows that a value must not be used."""


def normalised(word: object) -> str:
    text = str(word).strip("\0 \t\r\n\"'").casefold()
    with contextlib.suppress(ValueError):
        return str(int(text, 16)) if text.startswith("0x") else f"{float(text):.15g}"
    return re.sub(r"[\s_(),:-]+", "", text)


def is_known_bad(word: object) -> bool:
    return bool(_BAD.fullmatch(normalised(word)))


def means_switched_off(word: object) -> bool:
    return normalised(word) in _SWITCHED_OFF


def raises_no_alert(word: object) -> bool:
    """For a flag such as `questionable`, which is set when something is wrong."""
    return normalised(word) in _NO_ALERT


def quality_problem(name: str, word: object, good: Sequence[Word] | None) -> str | None:
    """`good` replaces our own list, since where 0 is good, 1 is not."""
    if normalised(word) in (_GOOD if good is None else map(normalised, good)):
        return None
    shown = str(word)[:40]
    if re.fullmatch(r"\d\.\d+e\+\d+", shown):
        shown = normalised(word)
    if is_known_bad(word):
        return f"its {name} is {shown!r}"
    return (
        f"its {name} is {shown!r}, which is not known as good; "
        "if it is, list the good values in the source's good_quality"
    )
