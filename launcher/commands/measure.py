import asyncio
from dataclasses import asdict, replace
from pathlib import Path

import click

from launcher.central import file_source, read_once
from launcher.commands import options
from launcher.console import terminal
from node.config.node import load_config
from node.readings.line_warnings import line_warnings
from node.sources.registry import Measured
from protocol.metric import Telemetry
from protocol.settings import Settings


@click.command("measure")
@click.argument("path", metavar="CSV_OR_CONFIG", type=options.PATH)
@options.as_json
@click.option("--deadline", type=options.POSITIVE, help="Seconds to wait, as for slow MQTT topics.")
@options.encoding
@options.decimal
@click.option(
    "--good-quality", multiple=True, metavar="WORD",
    help="What a file's quality column holds for a good value. Can be repeated.",
)  # fmt: skip
@options.min_flow_fraction
def command(
    path: Path,
    as_json: bool,
    deadline: float | None,
    encoding: str | None,
    decimal: str | None,
    good_quality: tuple[str, ...] = (),
    min_flow_fraction: float | None = None,
) -> None:
    """Read a CSV or JSON file, or the source in a node's config (.toml), once."""
    measured: Measured
    if path.suffix.lower() == ".toml":
        measured = config = load_config(path)
        settings = config.mesh.settings()
    else:
        measured = file_source(path, encoding, decimal, good_quality)
        settings = Settings(expected_nodes=1)
    if min_flow_fraction is not None:
        settings = replace(settings, min_flow_fraction=min_flow_fraction)
    if deadline and measured.source:
        patient = measured.source.model_copy(update={"deadline": deadline})
        measured = measured.model_copy(update={"source": patient})
    reading = asyncio.run(read_once(measured, settings))
    own = settings.contribution(reading.lines)
    warnings = line_warnings(reading.lines, settings)
    terminal.notes(reading.notes)
    terminal.warnings(warnings)
    told = {line.id: dict[str, float]() for line in reading.lines} | {
        line_id: each.telemetry.given() for line_id, each in reading.telemetry.items()
    }
    more = [key for key in Telemetry._fields if any(key in each for each in told.values())]
    if as_json:
        lines = [asdict(x) | {"raw": reading.raw.get(x.id)} | told[x.id] for x in reading.lines]
        remarks = {"notes": reading.notes, "warnings": warnings}
        terminal.print_json({"lines": lines, "p_mw": own.p_mw, "r_n": own.r_n, **remarks})
        return
    counted = {line.id for line in settings.counted(reading.lines)}
    rows = [
        [
            line.id,
            *([reading.raw.get(line.id, "")] if reading.raw else []),
            f"{line.flow_mw:.3f}",
            f"{line.limit_mw:.3f}",
            f"{abs(line.flow_mw) / line.limit_mw:.0%}",
            "yes" if line.id in counted else "no",
            *(f"{told[line.id][key]:g}" if key in told[line.id] else "" for key in more),
        ]
        for line in reading.lines
    ]
    headers = ["line", *["raw"] * bool(reading.raw), "flow MW", "limit MW", "loading", "counts"]
    terminal.out.print(terminal.table(headers + more, rows))
    terminal.say(f"P = {own.p_mw:.3f} MW, R_n = {own.r_n:.6f}", "bold")
