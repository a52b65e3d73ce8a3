"""Keeps the import paths of earlier releases working, in all three packages.

gridfly's own code uses none of them. mypy does not see this table, and so holds it to that.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

# By old and new package: the modules that have moved whole, and have kept their names.
_REHOUSED = {
    ("protocol", "protocol.gossip"): (
        "exchange gossip pacer reconciler rounds settle snapshot timing"
    ),
    ("protocol", "protocol.link"): "firefly link pairing",
    ("protocol.estimators", "protocol.gossip.estimators"): "census entries lifetimes slots sums",
    ("protocol.wire", "protocol.link"): "frames freshness sealing",
    ("node", "node.network"): "addresses keys reply_addresses resolver transport",
    ("node", "node.readings"): "change_filter line_warnings pushes sampler sampling_policy",
    ("node", "node.system"): "clock dice text threads",
    ("node.config", "node.schema"): "fields files",
    ("node.page", "node.outputs.page"): "assets data trend",
    ("node.sources", "node.sources.tables"): "table_values watched_file",
    ("node.sources", "node.sources.base"): "breakers combined values",
    ("node.tables", "node.sources.tables"): (
        "entries headers line_columns lines numbers rows table times"
    ),
    ("launcher", "launcher.console"): "parallel plotting terminal",
    ("launcher", "launcher.fleet"): "bracing cuts generated graph inventory topology",
    ("launcher.grid", "launcher.grid.readers"): (
        "arithmetic conditions formats matfile matpower matpower_fields powsybl powsybl_case "
        "statements"
    ),
}
# Each released module, and the modules that hold its names now, separated by spaces.
MOVED = {
    f"{old}.{name}": f"{new}.{name}"
    for (old, new), names in _REHOUSED.items()
    for name in names.split()
} | {
    "launcher.lookahead.angles": "launcher.lookahead.retired launcher.lookahead.meters",
    "launcher.sheets.mistakes": "launcher.sheets.sheet",
    "launcher.sim.timeline_plot": "launcher.commands.simulate",
    "launcher.studies.daily": "launcher.studies.scaling",
    "protocol.alarm": "protocol.alarm.watch protocol.alarm.retired",
    "protocol.dice": "protocol.link.link",
    "protocol.doubts": "protocol.result.uncertainty",
    "protocol.engine": "protocol.gossip.gossip",
    "protocol.estimate": "protocol.result.estimate",
    "protocol.estimators": "",
    "protocol.estimators.base": "protocol.gossip.estimators.base protocol.result.estimate",
    "protocol.gossip.notes": "protocol.gossip.snapshot",
    "protocol.gossip.pacer": "protocol.gossip.rounds",
    "protocol.gossip.reconciler": "protocol.gossip.partners",
    "protocol.link.asides": "protocol.link.piggyback",
    "protocol.link.inner_lines": "protocol.link.station",
    "protocol.link.pair": "protocol.link.ends",
    "protocol.link.twins": "protocol.link.station",
    "protocol.margin_watch": "protocol.alarm.retired",
    "protocol.methods": "protocol.settings protocol.engine",
    "protocol.names": "protocol.link.fields",
    "protocol.neighbours": "protocol.link.neighbours protocol.gossip.partners",
    "protocol.spread": "protocol.result.uncertainty",
    "protocol.survey.courier": "protocol.survey.channel",
    "protocol.survey.gathering": "protocol.survey.surveyor",
    "protocol.survey.letters": "protocol.survey.messages",
    "protocol.survey.records": "protocol.survey.surveyor",
    "protocol.survey.route": "protocol.survey.channel",
    "protocol.tally.attendance": "protocol.tally.wave",
    "protocol.tally.pace": "protocol.tally.news",
    "protocol.tally.peer": "protocol.tally.contacts",
    "protocol.tally.pointers": "protocol.tally.totals protocol.link.fields",
    "protocol.tally.standing_in": "protocol.tally.bus_shares",
    "protocol.tally.tally": "protocol.tally.results",
    "protocol.watch": "protocol.alarm.watch",
    "protocol.wire": "",
    "protocol.wire.notes": "protocol.gossip.snapshot",
    "node.config.devices": (
        "node.sources.base.points node.sources.modbus.config node.sources.mqtt.config"
    ),
    "node.config.far_ends": "node.config.node",
    "node.config.layout": "node.sources.tables.layout",
    "node.config.modbus": "node.sources.modbus.config",
    "node.config.mqtt": "node.sources.mqtt.config",
    "node.config.outstation": "node.config.node",
    "node.config.points": "node.sources.base.points",
    "node.config.policy": "node.sources.base.points",
    "node.config.sources": "node.sources.registry node.sources.tables.layout",
    "node.config.stations": (
        "node.sources.base.stations node.sources.iec104.config node.sources.dnp3.config"
    ),
    "node.iec104.stream": "node.iec104.transport",
    "node.logs": "node.system.logs node.network.transport",
    "node.network.drop_log": "node.network.transport",
    "node.network.reply_addresses": "node.network.transport",
    "node.outputs.backlog": "node.system.tasks",
    "node.outputs.page.trend": "node.outputs.page.data",
    "node.outputs.survey_requests": "node.outputs.requests",
    "node.outputs.thinning": "node.outputs.reporter",
    "node.page": "",
    "node.quality": "node.sources.base.values",
    "node.readings.change_filter": "node.readings.sampling_policy",
    "node.readings.pushes": "node.outputs.requests",
    "node.reporter": "node.outputs.reporter",
    "node.schema.tls": "node.schema.fields",
    "node.sources": "node.sources.registry",
    "node.sources.base": "node.sources.base.source node.sources.base.values",
    "node.sources.base.breakers": "node.sources.base.stations",
    "node.sources.base.combined": "node.sources.base.source",
    "node.sources.base.policy": "node.sources.base.points",
    "node.sources.base.polled": "node.sources.base.subscription",
    "node.sources.base.quality": "node.sources.base.values",
    "node.sources.base.ratings": "node.sources.base.values",
    "node.sources.base.yielding": "node.sources.base.subscription",
    "node.sources.dnp3": "node.sources.dnp3.source",
    "node.sources.dnp3.answer": "node.sources.dnp3.source",
    "node.sources.dnp3_answer": "node.sources.dnp3.source",
    "node.sources.dnp3_link": "node.sources.dnp3.link",
    "node.sources.file": "node.sources.file.source",
    "node.sources.file.config": "node.sources.tables.layout",
    "node.sources.iec104": "node.sources.iec104.source",
    "node.sources.iec104.interrogation": "node.sources.iec104.source",
    "node.sources.iec61850.device": "node.sources.iec61850.association",
    "node.sources.iec61850.references": "node.sources.iec61850.mms",
    "node.sources.inline": "node.sources.registry",
    "node.sources.modbus": "node.sources.modbus.source",
    "node.sources.modbus.numbers": "node.sources.modbus.source",
    "node.sources.modbus.plan": "node.sources.modbus.source",
    "node.sources.modbus_link": "node.sources.modbus.link",
    "node.sources.modbus_numbers": "node.sources.modbus.source",
    "node.sources.modbus_plan": "node.sources.modbus.plan",
    "node.sources.mqtt": "node.sources.mqtt.source",
    "node.sources.mqtt_payload": "node.sources.mqtt.payload",
    "node.sources.mqtt_session": "node.sources.mqtt.session",
    "node.sources.push": "node.sources.push.source",
    "node.sources.push.config": "node.sources.tables.layout",
    "node.sources.series": "node.sources.series.source",
    "node.sources.series.config": "node.sources.tables.layout",
    "node.sources.subscription": "node.sources.base.subscription node.system.tasks",
    "node.sources.tables.config": "node.sources.tables.layout",
    "node.sources.tables.line_columns": "node.sources.tables.entries",
    "node.sources.tables.lines": "node.sources.tables.entries",
    "node.sources.tables.refilling": "node.retired",
    "node.sources.tables.rows": "node.sources.tables.table",
    "node.sources.tables.timeline": "node.sources.tables.times",
    "node.sources.tables.units": "node.sources.tables.headers",
    "node.status": "node.outputs.status node.outputs.warnings protocol.health",
    "node.system.dice": "node.retired",
    "node.system.memory": "node.retired",
    "node.system.threads": "node.system.tasks",
    "node.tables": "",
    "node.tables.timeline": "node.sources.tables.times",
    "node.tables.units": "node.sources.tables.headers node.sources.base.values",
    "launcher.bench.accuracy": "launcher.bench.simulated",
    "launcher.bench.calibration": "launcher.bench.margins",
    "launcher.bench.lookouts": "launcher.bench.reaction",
    "launcher.bench.meters": "launcher.bench.fleet",
    "launcher.bench.moving": "launcher.bench.simulated",
    "launcher.bench.news": "launcher.bench.tally",
    "launcher.bench.scale": "launcher.bench.baselines",
    "launcher.bench.serf": "launcher.bench.daemons",
    "launcher.bench.started": "launcher.bench.processes",
    "launcher.browsing.scl_tree": "launcher.browsing.scl",
    "launcher.calibration.shortage": "launcher.calibration.scoring",
    "launcher.calibration.truths": "launcher.calibration.samples",
    "launcher.console.outlooks": "node.outputs.sentences",
    "launcher.fleet.bracing": "launcher.fleet.cuts",
    "launcher.fleet.defaults": "launcher.fleet.topology",
    "launcher.fleet.inventory": "launcher.commands.deploy",
    "launcher.fleet.pairs": "launcher.fleet.topology",
    "launcher.grid.admittance": "launcher.grid.newton",
    "launcher.grid.curve_days": "launcher.grid.curves",
    "launcher.grid.day": "launcher.grid.moving",
    "launcher.grid.elimination": "launcher.grid.many_cascades",
    "launcher.grid.readers.conditions": "launcher.grid.readers.statements",
    "launcher.grid.readers.matfile": "launcher.grid.readers.matpower_fields",
    "launcher.grid.readers.matpower_solution": "launcher.grid.readers.matpower_fields",
    "launcher.grid.readers.packages": "launcher.grid.readers.archives",
    "launcher.grid.readers.powsybl_solution": "launcher.grid.readers.powsybl_case",
    "launcher.grid.readers.psse.layouts": "launcher.grid.readers.psse.records",
    "launcher.grid.readers.psse.raw": "launcher.grid.readers.psse.read",
    "launcher.grid.readers.psse.rawx": "launcher.grid.readers.psse.read",
    "launcher.grid.readers.psse.transfers": "launcher.grid.readers.psse.injections",
    "launcher.grid.readers.station_names": "launcher.grid.readers.model",
    "launcher.grid.readers.ucte": "launcher.grid.readers.powsybl",
    "launcher.grid.slack": "launcher.grid.flow",
    "launcher.grid.station_names": "launcher.grid.readers.model",
    "launcher.local.capacity": "launcher.local.mesh",
    "launcher.local.slow_cascade": "launcher.local.played_grid",
    "launcher.local.supervision": "launcher.local.mesh",
    "launcher.local.surveys": "launcher.local.client",
    "launcher.sheets.buses": "launcher.sheets.reading",
    "launcher.sheets.finding": "launcher.sheets.prefill",
    "launcher.sheets.merging": "launcher.sheets.writing",
    "launcher.sim.alarms": "launcher.sim.fleet_audit",
    "launcher.sim.contents": "launcher.sim.truth",
    "launcher.sim.fleet_faults": "launcher.sim.faults",
    "launcher.sim.offers": "launcher.sim.truth",
    "launcher.sim.playback": "launcher.sim.simulation",
    "launcher.sim.service": "launcher.sim.runners",
    "launcher.sim.staleness": "launcher.sim.audit",
    "launcher.sim.stations": "launcher.sim.world",
    "launcher.sim.surveys": "launcher.bench.surveys",
    "launcher.studies.cascade": "launcher.studies.own",
    "launcher.studies.dynamics": "launcher.studies.scaling",
    "launcher.studies.one_sum": "launcher.studies.scaling",
    "launcher.studies.roc": "launcher.studies.own",
    "launcher.verification.against_model": "launcher.verification.diagnosis",
    "launcher.verification.two_ends": "launcher.verification.diagnosis",
    "launcher.verification.verdict": "launcher.commands.verify",
    "launcher.web.layout": "launcher.web.server",
    "launcher.web.subject": "launcher.web.server",
}
# Each released module, and those of its names that are spelt differently now.
RENAMED = {
    "protocol.dice": {"Dice": "RandomSource"},
    "protocol.doubts": {"Doubts": "Uncertainty", "End": "DisputedEnd"},
    "protocol.gossip.estimators.sums": {"Layout": "VectorLayout"},
    "protocol.gossip.pacer": {"Pacer": "RoundSchedule"},
    "protocol.gossip.settle": {"Settling": "TerminationDetector"},
    "protocol.link.asides": {
        "Aside": "Piggyback",
        "Inner": "InnerLine",
        "Swapped": "SharedReading",
    },
    "protocol.link.ends": {"Ends": "LineEnds", "Metered": "MeterReading", "View": "StationReading"},
    "protocol.link.freshness": {"Freshness": "ReplayGuard"},
    "protocol.link.inner_lines": {"InnerLines": "InnerLineReport"},
    "protocol.link.link": {"Heard": "Admission"},
    "protocol.link.neighbours": {"Acquaintance": "NeighbourSession"},
    "protocol.link.pair": {"Word": "FarEndReading", "Pair": "PairedLine"},
    "protocol.link.station": {"Station": "LocalStation"},
    "protocol.link.twins": {"Twins": "TwinElection"},
    "protocol.neighbours": {"Neighbour": "Partner", "Neighbours": "Partners"},
    "protocol.spread": {"Spread": "SumBounds", "Sums": "GridSums"},
    "protocol.survey.board": {"Board": "VerdictBoard", "Notice": "DatedVerdict"},
    "protocol.survey.courier": {"Courier": "ReliableChannel"},
    "protocol.survey.gathering": {"Gathering": "Convergecast"},
    "protocol.survey.letters": {
        "Letter": "SurveyMessage",
        "Piece": "RecordChunk",
        "Part": "VerdictChunk",
    },
    "protocol.survey.route": {"Route": "SendWindow", "Posted": "QueuedMessage"},
    "protocol.tally.attendance": {"Attendance": "OwnShare"},
    "protocol.tally.bus_shares": {"Bus": "BusSums"},
    "protocol.tally.contacts": {"Contacts": "PeerTable", "Contact": "PeerAnswer"},
    "protocol.tally.messages": {"Outcome": "WaveResult"},
    "protocol.tally.news": {"News": "ChangeDetector"},
    "protocol.tally.pace": {"Pace": "WaveSchedule"},
    "protocol.tally.pointers": {"Pointers": "NamedPlaces"},
    "protocol.tally.results": {"Results": "ResultStore"},
    "node.config.certificates": {"End": "CertificateExpiry"},
    "node.iec104.asdus": {"Header": "AsduHeader"},
    "node.iec104.link": {"Link": "Iec104Link"},
    "node.outputs.page.trend": {"Point": "TrendPoint"},
    "node.sources.base.freshness": {"Freshness": "LatestValues"},
    "node.sources.base.source": {"Kind": "SourceModel"},
    "node.sources.base.yielding": {"Yielding": "StandbyBackoff"},
    "node.sources.dnp3.link": {"HungUp": "OutstationHungUp"},
    "node.sources.iec104.image": {"Image": "ProcessImage"},
    "node.sources.modbus.link": {"Refused": "ExceptionReply"},
    "node.sources.modbus.plan": {"Plan": "RequestPlan"},
    "node.sources.tables.entries": {"Entry": "LineEntry"},
    "node.sources.tables.table_values": {"Snapshot": "TableValues"},
    "launcher.bench.accuracy": {"measure": "accuracy"},
    "launcher.bench.baselines": {"measure": "baselines"},
    "launcher.bench.calibration": {"measure": "calibration"},
    "launcher.bench.serf": {"measure": "serf_agents"},
    "launcher.bench.lookouts": {"measure": "lookouts"},
    "launcher.bench.moving": {"measure": "moving"},
    "launcher.bench.news": {"measure": "news"},
    "launcher.bench.scale": {"measure": "scale"},
    "launcher.browsing.scl": {"Station": "SclStation"},
    "launcher.grid.cascade": {"Outcome": "AttackOutcome"},
    "launcher.grid.elimination": {"Elimination": "KronReduction"},
    "launcher.grid.outages": {"Wiring": "BusBranchModel", "Switched": "DcPowerFlow"},
    "launcher.grid.readers.model": {"Model": "NetworkModel"},
    "launcher.grid.readers.psse.wiring": {"Wiring": "TopologyProcessor", "End": "Terminal"},
    "launcher.sheets.keys": {"Table": "KeyTable"},
    "launcher.sheets.sheet": {"Row": "SheetRow"},
    "launcher.sim.batch": {"Contacts": "PartnerChoice"},
    "launcher.sim.runners": {"Moment": "TickState"},
    "launcher.sim.trials": {"Verdict": "TrialResult"},
    "launcher.sim.world": {"World": "SimulatedGrid"},
    "launcher.studies.cascade": {"run": "cascade"},
    "launcher.studies.dynamics": {"run": "dynamics"},
    "launcher.studies.roc": {"run": "roc"},
    "launcher.verification.readings": {"End": "MeteredEnd", "Finding": "MeterFinding"},
    "launcher.verification.verdict": {"Verdict": "MeterReport"},
    "launcher.web.subject": {"Mesh": "ShownMesh", "Controls": "PageControls"},
}

_ROOT = __file__.rpartition("protocol")[0]
_UNPATCHED: dict[tuple[ModuleType, str], Any] = {}


class _Scattered(ModuleType):
    """A module whose names, or some of them, live elsewhere now."""

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            homes = [self, *map(import_module, _homes(self))]
            found = {x for home in homes for x in (*vars(home), *RENAMED.get(home.__name__, ()))}
            return sorted(each for each in found if not each.startswith("_"))
        if place := _place_of(name, self):
            return getattr(*place)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        """Patching an old path must reach the code that reads the name."""
        is_own = name in vars(self) or isinstance(value, ModuleType)
        if not is_own and (place := _place_of(name, self)):
            _UNPATCHED.setdefault(place, getattr(*place))
            setattr(*place, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        """This is how a patch is undone, for a name that the module did not hold itself."""
        if (place := _place_of(name, self)) and place in _UNPATCHED:
            setattr(*place, _UNPATCHED.pop(place))
        else:
            super().__delattr__(name)


def _homes(module: ModuleType) -> list[str]:
    return MOVED.get(module.__name__, "").split()


def _place_of(name: str, module: ModuleType) -> tuple[ModuleType, str] | None:
    child, folders = f"{module.__name__}.{name}", vars(module).get("__path__", [])
    # The import system asks for a submodule as an attribute first, which must load nothing.
    if name.startswith("__") or child in MOVED or PathFinder.find_spec(child, folders):
        return None
    if (name := RENAMED.get(module.__name__, {}).get(name, name)) in vars(module):
        return module, name
    for home in map(import_module, _homes(module)):
        if hasattr(home, name):
            return home, name
    return None


class _StillThere(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        module.__class__ = _Scattered


class _Gone(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        match _homes(module):
            case [home] if module.__name__ not in RENAMED:
                sys.modules[module.__name__] = import_module(home)
            case _:
                module.__class__ = _Scattered


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in MOVED and name not in RENAMED:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:  # or a folder that only holds old bytecode
            return ModuleSpec(name, _Gone(name, __file__), is_package=not MOVED.get(name))
        if not spec.origin.startswith(_ROOT):  # another release, loaded beside this one
            return None
        spec.loader = _StillThere(name, spec.origin)
        return spec


sys.meta_path.insert(0, _Finder())
