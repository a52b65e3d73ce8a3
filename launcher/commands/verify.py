import sys
import time
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from launcher.commands import options
from launcher.console import terminal
from launcher.fleet.topology import Topology
from launcher.sheets.applying import Site, load_site
from launcher.sheets.prefill import STATIONS, find_sheet
from launcher.verification import diagnosis
from launcher.verification.asking import ask_all, by_http, by_socket, by_ssh
from launcher.verification.readings import MeteredEnd, MeterFinding, ends_in
from launcher.verification.telemetry import misfits, unread_telemetry
from node.network.tls import client_context
from node.outputs.status_keys import Status
from node.schema.fields import TlsKeys

if TYPE_CHECKING:  # an extra
    from launcher.lookahead.forecaster import Forecaster


class MeterReport(NamedTuple):
    """All that a few looks at a fleet show, and what they could not."""

    findings: list[MeterFinding]
    confirmed: list[MeteredEnd]
    idle: list[MeteredEnd]  # so that a wrong sign or scale would not show
    lone: list[MeteredEnd]  # with no second meter to be held against


def verdict_on(
    topology: Topology, modelled: Topology, looks: Sequence[Mapping[str, Status | str]]
) -> MeterReport:
    ends, findings = ends_in(topology, modelled, looks)
    findings += diagnosis.disagreements(ends)
    findings += diagnosis.shared_mistakes(_clear_of(findings, ends))
    clear = set(_clear_of(findings, ends))
    balanced: set[MeteredEnd] = set()
    for bus, senses in diagnosis.passive_buses(ends, topology).items():
        if clear.issuperset(senses):
            if found := diagnosis.imbalance(bus, senses):
                findings.append(found)
            else:
                balanced |= senses.keys()
    rest = _clear_of(findings, ends)
    findings += diagnosis.wrong_limits(ends)
    findings += unread_telemetry(topology, looks)
    moving = [end for end in rest if not end.is_idle]
    return MeterReport(
        findings,
        [end for end in moving if end.far or end in balanced],
        [end for end in rest if end.is_idle],
        [end for end in moving if not (end.far or end in balanced)],
    )


def _clear_of(findings: Sequence[MeterFinding], ends: Sequence[MeteredEnd]) -> list[MeteredEnd]:
    named = {key for each in findings for key in each.ends}
    return [x for x in ends if x.key not in named and not (x.far and x.far.key in named)]


@click.command("verify")
@click.argument("topology_file", metavar="TOPOLOGY", type=options.PATH)
@click.option("--ssh", is_flag=True, help="Ask by SSH and sudo, not at each gateway's http.")
@click.option("--user", help="The SSH user.")
@click.option("--run-dir", default="/run/gridfly", help="For --ssh: as given to deploy.")
@click.option("--dir", "folder", type=options.PATH, help="Ask the status sockets in this folder.")
@click.option("--ca-file", type=options.PATH, help="For http with tls: the authority to trust.")
@click.option("--cert-file", type=options.PATH, help="The client certificate, if it wants one.")
@click.option(
    "--cert-key-file", type=options.PATH, help="Its key, unless that is in the same file."
)
@click.option("--looks", type=click.IntRange(1, 100), default=3, show_default=True)
@click.option(
    "--pause", type=options.Finite(0, 3600), default=3.0, show_default=True,
    help="Seconds between looks. A mistake must show in all of them.",
)  # fmt: skip
@click.option("--case", help="The grid's model, to check MVAr, kV and taps by state estimation.")
@options.as_json
def command(
    topology_file: Path,
    ssh: bool,
    user: str | None,
    run_dir: str,
    folder: Path | None,
    looks: int,
    pause: float,
    as_json: bool,
    ca_file: Path | None = None,
    cert_file: Path | None = None,
    cert_key_file: Path | None = None,
    case: str | None = None,
) -> None:
    """Check the meters of TOPOLOGY's running fleet against each other and against the model.

    Exits with 1 if it finds a mistake, or cannot read some gateway or line.
    """
    if folder and (ssh or user):
        raise click.UsageError("give either --dir or --ssh")
    if cert_key_file and not cert_file:
        raise click.UsageError("--cert-key-file needs --cert-file")
    site = load_site(topology_file, folder=Path())
    forecaster = _forecaster(case, site) if case else None
    files = TlsKeys(tls=True, ca_file=ca_file, cert_file=cert_file, cert_key_file=cert_key_file)
    by_web = partial(by_http, tls=client_context(files, "verify"))
    way = by_socket(folder) if folder else by_ssh(user, run_dir) if ssh or user else by_web
    answers = [ask_all(site.topology.nodes, way)]
    for _ in range(looks - 1):
        time.sleep(pause)
        answers.append(ask_all(site.topology.nodes, way))
    verdict = verdict_on(site.topology, site.modelled, answers)
    if forecaster:
        verdict.findings.extend(misfits(forecaster, site.topology, answers))
    (_print_json if as_json else _print)(verdict, site)
    sys.exit(bool(verdict.findings))


def _forecaster(case: str, site: Site) -> "Forecaster":
    from launcher.grid.load import load_grid
    from launcher.grid.naming import buses_in
    from launcher.lookahead.forecaster import Forecaster

    model, path = site.modelled.model, site.modelled.path
    lines = path.parent / model.lines if model.lines else None
    grid, area = load_grid(case, lines=lines, own_names=model.own_names), model.area
    if len(site.topology.nodes) < len(site.modelled.nodes):
        sheet = find_sheet(path, STATIONS, model.sheets)
        area = str(sheet.path) if sheet else area
    return Forecaster(grid, area=buses_in(grid, area) if area else None)


def _print(verdict: MeterReport, site: Site) -> None:
    for finding in verdict.findings:
        places = [site.places[key] for key in finding.ends if key in site.places]
        terminal.say(finding.words + f" ({'; '.join(places)})" * bool(places))
    idle = verdict.idle, "carry too little to be checked; verify again under load"
    lone = verdict.lone, "have no second meter; compare them with the station's panel"
    for ends, why in (idle, lone):
        if ends:
            names = terminal.listed([f"{end.line} at {end.station}" for end in ends], 10)
            terminal.note(f"{len(ends)} line end(s) {why}: {names}")
    terminal.say(
        f"{len(verdict.findings)} finding(s); {len(verdict.confirmed)} line end(s) agree with "
        "other meters",
        "bold",
    )


def _print_json(verdict: MeterReport, site: Site) -> None:
    def end(station: str, line: str) -> dict[str, str | None]:
        return {"station": station, "line": line or None, "row": site.places.get((station, line))}

    def listed(ends: list[MeteredEnd]) -> list[dict[str, str | None]]:
        return [end(*each.key) for each in ends]

    findings = [
        {"kind": each.kind, "message": each.words, "ends": [end(*key) for key in each.ends]}
        for each in verdict.findings
    ]
    unchecked = {"idle": listed(verdict.idle), "lone": listed(verdict.lone)}
    terminal.print_json({"findings": findings, "confirmed": len(verdict.confirmed), **unchecked})
