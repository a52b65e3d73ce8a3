"""Where each version of .raw keeps its sections, and the fields that we read ("_" for others)."""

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


def sections(version: int) -> list[str]:
    found = [table for table in TITLES if version >= _SINCE.get(table, 0)]
    if version == 30:
        found.remove("swshunt")
        found.insert(found.index("impcor"), "swshunt")
    return found


def fields(version: int) -> dict[str, list[list[str]]]:
    """By table, for each line of a record."""
    more_rates = "_ " * (11 if version >= 34 else 2)
    line_name = "name" if version >= 34 else ""
    node = "_" if version >= 35 else ""  # version 34 has it at the end of the line
    windings = [
        f"windv{k} nomv{k} ang{k} wdg{k}rate1 {more_rates} cod{k} _ {node} _ _ _ _ _ tab{k}"
        for k in (1, 2, 3)
    ]
    lines = {
        "caseid": ["ic sbase rev"],
        "bus": [f"ibus name baskv ide {'gl _ _ _' if version == 30 else '_ _ _'} vm va"],
        "load": ["ibus loadid stat _ _ pl _ ip _ yp _ _ _ _ dgenp _ dgenm"],
        "fixshunt": ["ibus shntid stat gl"],
        "generator": [f"ibus machid pg _ _ _ _ _ {node} _ _ _ _ _ _ stat _ pt"],
        "acline": [f"ibus jbus ckt rpu xpu _ {line_name} rate1 {more_rates} gi _ gj _ stat"],
        "sysswd": [f"ibus jbus ckt _ _ {more_rates} stat"],
        "transformer": [
            f"ibus jbus kbus ckt cw cz cm mag1 _ _ name stat {'_ ' * 9} zcod",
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
