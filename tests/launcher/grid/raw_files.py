"""Writes made-up PSS/E files. The layouts are typed out here, apart from the reader's."""

SECTIONS = {
    30: "bus,load,generator,branch,transformer,area,dc,vsc,switched shunt,correction,multi dc,"
    "multi-section,zone,transfer,owner,facts",
    33: "bus,load,fixed shunt,generator,branch,transformer,area,dc,vsc,correction,multi dc,"
    "multi-section,zone,transfer,owner,facts,switched shunt,gne,machine",
    35: "bus,load,fixed shunt,generator,branch,switching device,transformer,area,dc,vsc,correction,"
    "multi dc,multi-section,zone,transfer,owner,facts,switched shunt,gne,machine,substation",
}
SECTIONS |= {32: SECTIONS[33].removesuffix(",machine"), 34: SECTIONS[35]}


class Raw:
    """A triangle of equal lines: North sends 60 MW to East and 30 to West, as 50, 40 and -10."""

    def __init__(self, version=35, angles=(0, 0, 0)):
        self.version = version
        self.rows = {name: [] for name in SECTIONS[version].split(",")}
        for number, name in enumerate(("North", "East", "West"), 1):
            self.bus(number, name, 3 if number == 1 else 1, angle=angles[number - 1])
        self.load(2, 60).load(3, 30).generator(1, 90)
        self.line(1, 2).line(1, 3).line(2, 3)

    def add(self, section, *rows):
        self.rows[section] += rows
        return self

    def bus(self, number, name, kind=1, kv=220, angle=0):
        middle = "0,0,1,1" if self.version == 30 else "1,1,1"
        return self.add("bus", f"{number},'{name}',{kv},{kind},{middle},1.0,{angle}")

    def load(self, bus, mw, name="1", status=1, more="0,0,0,0,1,1"):
        return self.add("load", f"{bus},'{name}',{status},1,1,{mw},0,{more}")

    def generator(self, bus, mw, status=1):
        node = "0," * (self.version == 35)
        row = f"{bus},'1',{mw},0,99,-99,1.0,0,{node}100,0,1,0,0,1,{status},100,400,0"
        return self.add("generator", row)

    def rates(self, mva):
        return f"{mva}" + ",7" * (11 if self.version >= 34 else 2)

    def line(self, first, second, status=1, circuit="1"):
        name = "''," * (self.version >= 34)
        row = f"{first},{second},'{circuit}',0,0.1,0,{name}{self.rates(100)},0,0,0,0,{status},1,0"
        return self.add("branch", row)

    def winding(self, ratio=1, kv=0, angle=0, table=0, mode=0):
        node = "0," * (self.version == 35)
        rates = self.rates(80)
        return f"{ratio},{kv},{angle},{rates},{mode},0,{node}1.1,0.9,1.1,0.9,33,{table},0,0,0"

    def transformer(self, buses, impedances, *windings, units="1,1", status=1):
        """`buses` ends with 0 for two windings."""
        head = f"{buses},'T',{units},1,0,0,2,'',{status},1,1"
        return self.add("transformer", head, impedances, *windings)

    def __str__(self):
        lines = [f"0, 100.0, {self.version}, 0, 1, 50.0 / made up", "A triangle", ""]
        if self.version >= 34:
            lines += ["GENERAL, THRSHZ=0.0001", "0 / END OF SYSTEM-WIDE DATA"]
        for name, rows in self.rows.items():
            lines += [*rows, f"0 / END OF {name.upper()} DATA"]
        return "\n".join([*lines, "Q", ""])
