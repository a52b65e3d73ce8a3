"""Following a case file's `if` blocks."""

import operator
import re
from collections.abc import Iterator

from launcher.grid.readers import arithmetic
from launcher.grid.readers.arithmetic import Scope, Unsupported
from launcher.grid.readers.statements import SourceError, Statement

_KEYWORD = re.compile(r"(if|elseif|for|parfor|while|switch|try)\b(.*)|(else|end|endif)", re.DOTALL)
_COMPARISONS = {
    "==": operator.eq, "~=": operator.ne, "<=": operator.le, ">=": operator.ge,
    "<": operator.lt, ">": operator.gt,
}  # fmt: skip


def taken(listed: Iterator[Statement], scope: Scope) -> Iterator[Statement]:
    """The statements that MATLAB would reach. Carry each out before asking for the next."""
    opened: list[Statement] = []
    for statement in listed:
        word, condition = _keyword(statement)
        if word == "if":
            opened.append(statement)
            while word != "end" and word != "else" and not _holds(condition, statement, scope):
                statement = _skip(listed, opened[-1], ("elseif", "else", "end"))
                word, condition = _keyword(statement)
            if word == "end":
                opened.pop()
        elif opened and word in ("elseif", "else"):
            _skip(listed, opened.pop(), ("end",))
        elif opened and word == "end":
            opened.pop()
        else:
            yield statement
    if opened:
        raise _unclosed(opened[-1])


def _keyword(statement: Statement) -> tuple[str, str]:
    found = _KEYWORD.fullmatch(statement.text)
    return ((found[1] or found[3]).replace("endif", "end"), found[2] or "") if found else ("", "")


def _skip(listed: Iterator[Statement], opening: Statement, until: tuple[str, ...]) -> Statement:
    depth = 0
    for statement in listed:
        word = _keyword(statement)[0]
        if not depth and word in until:
            return statement
        depth += (word not in ("", "elseif", "else", "end")) - (word == "end")
    raise _unclosed(opening)


def _unclosed(opening: Statement) -> SourceError:
    return SourceError(opening.line, "this if has no end; is the file cut short?")


def _holds(condition: str, statement: Statement, scope: Scope) -> bool:
    text = condition.strip()
    if re.fullmatch(r"\([^()]*\)", text):
        text = text[1:-1].strip()
    try:
        if negated := re.fullmatch(r"~\s*(\w+)", text):
            return not _scalar(negated[1], scope)
        left, *rest = re.split(f"({'|'.join(_COMPARISONS)})", text, maxsplit=1)
        if rest:
            return bool(_COMPARISONS[rest[0]](_scalar(left, scope), _scalar(rest[1], scope)))
        return bool(_scalar(text, scope))
    except Unsupported:
        raise statement.refusal() from None


def _scalar(text: str, scope: Scope) -> float:
    if (value := arithmetic.evaluate(text, scope)).size != 1:
        raise Unsupported
    return float(value.item())
