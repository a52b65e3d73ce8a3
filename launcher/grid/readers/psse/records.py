"""A PSS/E file's records, and where each version has their fields."""

import re
from collections import defaultdict
from typing import NamedTuple

from node.errors import UserError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
_LARGEST = 1e30  # so that no product overflows
VERSIONS = range(30, 36)
TITLES = {
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "generator": "generator",
    "acline": "branch",
    "sysswd": "switching device",
    "transformer": "transformer",
    "area": "area",
    "twotermdc": "two-terminal DC",
    "vscdc": "VSC DC",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal DC",
    "msline": "multi-section line",
    "zone": "zone",
    "iatrans": "inter-area transfer",
    "owner": "owner",
    "facts": "FACTS device",
    "swshunt": "switched shunt",
    "gne": "GNE device",
    "indmach": "induction machine",
    "sub": "substation",
}
_SINCE = {"fixshunt": 31, "gne": 32, "indmach": 33, "sysswd": 34, "sub": 34}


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

    def is_closed(self) -> bool:
        """Of a switch. One with the status 2 is stuck closed."""
        return bool(self.code("stat", 1, range(3)))

    def ratings(self, name: str) -> tuple[float, float, float]:
        """The normal one, and two for an emergency."""
        long, short = (max(self.number(f"{name}{k}", 0), 0) for k in (2, 3))
        return self.rating(f"{name}1"), long, short

    def rating(self, name: str) -> float:
        if (mva := self.number(name, 0)) < 0:
            raise self.refusal(f"{name.upper()} is negative")
        return mva

    def refusal(self, problem: str) -> UserError:
        return UserError(f"{self.place}: {problem}")


Tables = defaultdict[str, list[Record]]


def sections(version: int) -> list[str]:
    found = [table for table in TITLES if version >= _SINCE.get(table, 0)]
    if version == 30:
        found.remove("swshunt")
        found.insert(found.index("impcor"), "swshunt")
    return found


def fields(version: int) -> dict[str, list[list[str]]]:
    """By table, for each line of a record."""
    more_rates = "_ " * (9 if version >= 34 else 0)
    line_name = "name" if version >= 34 else ""
    node = "_" if version >= 35 else ""  # version 34 has it at the end of the line
    windings = [
        f"windv{k} nomv{k} ang{k} wdg{k}rate1 wdg{k}rate2 wdg{k}rate3 {more_rates} cod{k} _ {node} "
        f"rma{k} rmi{k} _ _ ntp{k} tab{k}"
        for k in (1, 2, 3)
    ]
    shunt_id, shunt_status = "shntid" * (version >= 35), "_ stat" * (version >= 32)
    bus = (
        "gl bl area _ vm va" if version == 30 else "area _ _ vm va" + " nvhi nvlo" * (version > 32)
    )
    lines = {
        "caseid": ["ic sbase rev"],
        "bus": [f"ibus name baskv ide {bus}"],
        "load": ["ibus loadid stat _ _ pl ql ip iq yp yq _ _ _ dgenp dgenq dgenm"],
        "fixshunt": ["ibus shntid stat gl bl"],
        "swshunt": [f"ibus {shunt_id} _ {shunt_status} _ _ _ {node} _ _ binit"],
        "generator": [f"ibus machid pg qg qt qb vs ireg {node} _ _ _ _ _ _ stat _ pt"],
        "acline": [
            f"ibus jbus ckt rpu xpu bpu {line_name} rate1 rate2 rate3 {more_rates} gi bi gj bj stat"
        ],
        "sysswd": [f"ibus jbus ckt _ _ _ _ {more_rates} stat"],
        "transformer": [
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 _ name stat {'_ ' * 9} zcod",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1",
            *windings,
        ],
        "twotermdc": ["name mdc rdc setvl vschd", "ipr", "ipi"],
        "vscdc": [
            "name mdc rdc",
            *(f"ibus{k} type{k} _ dcset{k} _ aloss{k} bloss{k} minloss{k}" for k in (1, 2)),
        ],
        "ntermdc": ["name nconv ndcbs ndcln mdc vconv _ vconvn"],
        "ntermdcconv": [f"ib {'_ ' * 11} setvl _ _ cnvcod"],
        "facts": [f"name ibus jbus mode pdes {'_ ' * 11} set1 set2"],
        "gne": ["name _ nterm bus1"],
        "indmach": [f"ibus imid stat {'_ ' * 10} pset"],
        "sub": ["isub name"],
        "subnode": ["inode name ibus stat vm va"],
        "subswd": ["inode jnode _ _ _ stat"],
        "subterm": ["ibus inode type"],
    }
    return {table: [line.split() for line in each] for table, each in lines.items()}
