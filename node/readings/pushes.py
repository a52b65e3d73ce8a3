"""The status socket's requests that bring measurements."""

import json
from collections.abc import Callable, Sequence
from typing import Any

from node.errors import UserError
from node.readings.line_warnings import line_warnings
from node.sources.base.source import Source
from protocol.metric import Line
from protocol.settings import Settings

Answer = dict[str, Any]


def push_commands(
    source: Callable[[], Source], settings: Settings
) -> dict[str, Callable[[str], Answer]]:
    def answer(lines: Sequence[Line]) -> Answer:
        own = settings.contribution(lines)
        warnings = line_warnings(lines, settings)
        found: Answer = {"ok": True, "p_mw": own.p_mw, "r_n": own.r_n}
        return found | {"warnings": warnings} if warnings else found

    def push_file(argument: str) -> Answer:
        lines = source().accept_file(*_file_in(argument))
        return answer(lines) | {"lines": len(lines)}

    return {"push": lambda table: answer(source().accept(table)), "push-file": push_file}


def _file_in(argument: str) -> tuple[str, str, str | None]:
    try:
        file = json.loads(argument)
        text, name, decimal = file["text"], file.get("name", "push"), file.get("decimal")
        if isinstance(text, str) and isinstance(name, str) and decimal in (None, ".", ","):
            return text, name[:200], decimal
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise UserError('push-file takes {"text": …}, and optionally "name" and "decimal"')
