"""A site's folder, with its sheets edited as a user's script would."""

import csv
import tomllib

from click.testing import CliRunner

from launcher.commands.group import gridfly
from node.config.node import load_config
from node.errors import UserError
from tests.support.shared import ROOT

COAST = ROOT / "deploy/examples/coast.m"


def call(*arguments):
    """All that the command printed, run in this process. A UserError is raised."""
    done = CliRunner().invoke(gridfly, list(map(str, arguments)))
    if isinstance(done.exception, UserError):
        raise done.exception
    assert done.exit_code == 0, (done.output, done.exception)
    return done.output


class Site:
    def __init__(self, folder, case=COAST, *options):
        self.folder, self.toml = folder, folder / "site.toml"
        self.said = self.topology(case, *options)

    def topology(self, case, *options):
        return call("topology", case, "-o", self.toml, *options)

    def file(self, kind):
        return self.folder / f"site-{kind}.csv"

    def rows(self, kind):
        with self.file(kind).open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    def save(self, kind, rows):
        columns = list({column: None for row in rows for column in row})
        with self.file(kind).open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, columns)
            writer.writeheader()
            writer.writerows(rows)

    def fill(self, kind, cells):
        """`cells` gives those of each row, from the row and its number, but for the defaults."""
        defaults, *rows = self.rows(kind)
        self.save(kind, [defaults, *(row | cells(row, n) for n, row in enumerate(rows, 3))])

    def set(self, station, line=None, /, **cells):
        kind = "stations" if line is None else "points"
        rows = self.rows(kind)
        self._among(rows, station, line).update(cells)
        self.save(kind, rows)

    def row(self, station, line=None):
        return self._among(self.rows("stations" if line is None else "points"), station, line)

    def commission(self):
        """Each station is read by IEC 104."""
        self.set("*", source="iec104", common_address="1", http="9470")
        self.fill(
            "stations",
            lambda _, n: {"address": f"10.1.{n // 250}.{n % 250}", "device": f"rtu{n}.example"},
        )
        self.fill("points", lambda _, n: {"address": str(1000 + n)})
        return self

    def deploy(self, *options):
        self.said = call("deploy", self.toml, "-o", self.folder / "hosts", *options)
        names = [node["name"] for node in self.data()["node"]]
        return {name: load_config(self.folder / "hosts" / f"{name}.toml") for name in names}

    def data(self):
        return tomllib.loads(self.toml.read_text())

    def kept(self):
        return sorted((self.folder / "kept").glob("*"))

    @staticmethod
    def _among(rows, station, line):
        [row] = (
            row
            for row in rows
            if row["station"].lstrip("'") == station
            and line in (None, row.get("line", "").lstrip("'"))
        )
        return row
