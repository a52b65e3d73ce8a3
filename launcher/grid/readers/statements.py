"""Splitting MATLAB source into statements, without its comments."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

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
