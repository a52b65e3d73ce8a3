"""MATLAB source as statements, and which of them its conditions let run."""

import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass

from launcher.grid.readers import arithmetic
from launcher.grid.readers.arithmetic import Scope, Unsupported

# A quote straight after a value is the transpose operator, not the start of a string.
_TOKEN = re.compile(
    r"""(?P<string>(?<![\w\])}.'])'(?:[^']|'')*'|"[^"]*")
      | (?P<comment>%.*)
      | (?P<continuation>\.\.\..*)
      | (?P<open>[\[({]) | (?P<close>[\])}]) | (?P<end>[;,])
      | [^'"%.\[\](){};,]+ | .""",
    re.VERBOSE,
)
_CLOSER = {"[": "]", "(": ")", "{": "}"}
# Stands where a line was continued: white space to the parser, a new line to the count.
CONTINUED = "\v"
_KEYWORD = re.compile(r"(if|elseif|for|parfor|while|switch|try)\b(.*)|(else|end|endif)", re.DOTALL)
_COMPARISONS = {
    "==": operator.eq, "~=": operator.ne, "<=": operator.le, ">=": operator.ge,
    "<": operator.lt, ">": operator.gt,
}  # fmt: skip


class SourceError(Exception):
    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")


@dataclass(frozen=True)
class Statement:
    line: int
    text: str

    def refusal(self) -> SourceError:
        shown = " ".join(self.text.split())[:60]
        return SourceError(
            self.line,
            f"cannot carry out {shown!r}, which may change the data; "
            "load the case in MATPOWER and write it out again with savecase",
        )


def statements(source: str) -> Iterator[Statement]:
    parts: list[str] = []
    closers: list[str] = []
    start = 0
    for number, line in enumerate(_without_block_comments(source), 1):
        for token in _TOKEN.finditer(line.replace(CONTINUED, " ")):
            kind, text = token.lastgroup, token[0]
            if kind == "comment":
                continue
            if kind == "continuation":
                parts.append(CONTINUED)
                break
            if kind == "end" and not closers:
                yield from _finish(start, parts)
                continue
            if kind == "open":
                closers.append(_CLOSER[text])
            elif kind == "close" and (not closers or closers.pop() != text):
                raise SourceError(number, f"{text} closes nothing")
            if not parts:
                start = number
            parts.append(text)
        else:
            if not closers:
                yield from _finish(start, parts)
            else:
                parts.append("\n")
    if closers:
        raise SourceError(start, f"the closing {closers[0]} is missing; is the file cut short?")
    yield from _finish(start, parts)


def _finish(line: int, parts: list[str]) -> Iterator[Statement]:
    text = "".join(parts).strip()
    parts.clear()
    if text:
        yield Statement(line, text)


def _without_block_comments(source: str) -> Iterator[str]:
    opened: list[int] = []
    for number, line in enumerate(source.split("\n"), 1):
        if line.strip() == "%{":
            opened.append(number)
        yield "" if opened else line
        if opened and line.strip() == "%}":
            opened.pop()
    if opened:
        raise SourceError(opened[0], "this %{ comment is never closed")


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
