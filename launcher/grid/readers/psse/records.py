"""A PSS/E file's records, in tables and fields that are named as in .rawx."""

import re
from collections import defaultdict
from typing import NamedTuple

from node.errors import UserError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
_LARGEST = 1e30  # so that no product overflows


class Record(NamedTuple):
    place: str
    fields: dict[str, str]

    def text(self, name: str, default: str = "") -> str:
        return self.fields.get(name, "").strip() or default

    def number(self, name: str, default: float | None = None) -> float:
        text = self.text(name)
        if not text:
            if default is None:
                raise self.refusal(f"{name.upper()} is missing")
            return default
        if not _NUMBER.fullmatch(text):
            raise self.refusal(f"{name.upper()} is {text[:40]!r}, not a number")
        if abs(value := float(text.lower().replace("d", "e"))) > _LARGEST:
            raise self.refusal(f"{name.upper()} is {value:g}, which is out of range")
        return value if abs(value) > 1 / _LARGEST else 0.0

    def whole(self, name: str, default: int | None = None) -> int:
        if (value := self.number(name, default)) % 1:
            raise self.refusal(f"{name.upper()} is {value:g}, not a whole number")
        return int(value)

    def positive(self, name: str, default: float) -> float:
        """0 stands for the default."""
        if (value := self.number(name, 0) or default) <= 0:
            raise self.refusal(f"{name.upper()} must be above 0")
        return value

    def code(self, name: str, default: int, allowed: range = range(2)) -> int:
        if (value := self.whole(name, default)) not in allowed:
            raise self.refusal(f"{name.upper()} is {value}, not {allowed[0]} to {allowed[-1]}")
        return value

    def bus(self, name: str, default: int | None = None) -> int:
        """A minus sign only marks the metered end."""
        return abs(self.whole(name, default))

    def in_service(self) -> bool:
        return bool(self.code("stat", 1))

    def rating(self, name: str) -> float:
        if (mva := self.number(name, 0)) < 0:
            raise self.refusal(f"{name.upper()} is negative")
        return mva

    def refusal(self, problem: str) -> UserError:
        return UserError(f"{self.place}: {problem}")


Tables = defaultdict[str, list[Record]]
