"""Keeps the import paths of earlier releases working, in all three packages.

gridfly's own code uses none of them. mypy does not see this table, and so holds it to that.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

# Each released module, and the modules that hold its names now, separated by spaces.
MOVED = {
    "protocol.alarm": "protocol.alarm.states",
    "protocol.dice": "protocol.link.link",
    "protocol.doubts": "protocol.result.uncertainty",
    "protocol.engine": "protocol.gossip.gossip",
    "protocol.estimate": "protocol.result.estimate",
    "protocol.estimators": "",
    "protocol.estimators.base": "protocol.gossip.estimators.base protocol.result.estimate",
    "protocol.estimators.census": "protocol.gossip.estimators.census",
    "protocol.estimators.entries": "protocol.gossip.estimators.entries",
    "protocol.estimators.lifetimes": "protocol.gossip.estimators.lifetimes",
    "protocol.estimators.slots": "protocol.gossip.estimators.slots",
    "protocol.estimators.sums": "protocol.gossip.estimators.sums",
    "protocol.exchange": "protocol.gossip.exchange",
    "protocol.firefly": "protocol.link.firefly",
    "protocol.gossip": "protocol.gossip.gossip",
    "protocol.gossip.notes": "protocol.gossip.snapshot",
    "protocol.gossip.pacer": "protocol.gossip.rounds",
    "protocol.gossip.reconciler": "protocol.gossip.partners",
    "protocol.link": "protocol.link.link",
    "protocol.link.asides": "protocol.link.piggyback",
    "protocol.link.inner_lines": "protocol.link.station",
    "protocol.link.twins": "protocol.link.station",
    "protocol.margin_watch": "protocol.alarm.watch",
    "protocol.methods": "protocol.settings protocol.engine",
    "protocol.names": "protocol.link.fields",
    "protocol.neighbours": "protocol.link.neighbours protocol.gossip.partners",
    "protocol.pacer": "protocol.gossip.pacer",
    "protocol.pairing": "protocol.link.pairing",
    "protocol.reconciler": "protocol.gossip.partners",
    "protocol.rounds": "protocol.gossip.rounds",
    "protocol.settle": "protocol.gossip.settle",
    "protocol.snapshot": "protocol.gossip.snapshot",
    "protocol.spread": "protocol.result.uncertainty",
    "protocol.survey.courier": "protocol.survey.channel",
    "protocol.survey.gathering": "protocol.survey.surveyor",
    "protocol.survey.letters": "protocol.survey.messages",
    "protocol.survey.route": "protocol.survey.channel",
    "protocol.tally.pace": "protocol.tally.news",
    "protocol.tally.peer": "protocol.tally.contacts",
    "protocol.tally.pointers": "protocol.link.fields",
    "protocol.timing": "protocol.gossip.timing",
    "protocol.watch": "protocol.alarm.watch",
    "protocol.wire": "",
    "protocol.wire.frames": "protocol.link.frames",
    "protocol.wire.freshness": "protocol.link.freshness",
    "protocol.wire.notes": "protocol.gossip.snapshot",
    "protocol.wire.sealing": "protocol.link.sealing",
    "node.addresses": "node.network.addresses",
    "node.change_filter": "node.readings.sampling_policy",
    "node.clock": "node.system.clock",
    "node.config.devices": (
        "node.sources.base.points node.sources.modbus.config node.sources.mqtt.config"
    ),
    "node.config.far_ends": "node.config.node",
    "node.config.fields": "node.schema.fields",
    "node.config.files": "node.schema.files",
    "node.config.layout": "node.sources.tables.layout",
    "node.config.modbus": "node.sources.modbus.config",
    "node.config.mqtt": "node.sources.mqtt.config",
    "node.config.outstation": "node.config.node",
    "node.config.points": "node.sources.base.points",
    "node.config.policy": "node.sources.base.policy",
    "node.config.sources": (
        "node.sources.registry node.sources.tables.layout node.sources.file.config "
        "node.sources.series.config node.sources.push.config"
    ),
    "node.config.stations": (
        "node.sources.base.stations node.sources.iec104.config node.sources.dnp3.config"
    ),
    "node.dice": "node.system.dice",
    "node.iec104.stream": "node.iec104.transport",
    "node.keys": "node.network.keys",
    "node.line_warnings": "node.readings.line_warnings",
    "node.logs": "node.system.logs node.network.transport",
    "node.network.drop_log": "node.network.transport",
    "node.network.reply_addresses": "node.network.transport",
    "node.outputs.backlog": "node.system.tasks",
    "node.outputs.page.trend": "node.outputs.page.data",
    "node.outputs.survey_requests": "node.outputs.requests",
    "node.outputs.thinning": "node.outputs.reporter",
    "node.page": "",
    "node.page.assets": "node.outputs.page.assets",
    "node.page.data": "node.outputs.page.data",
    "node.page.trend": "node.outputs.page.trend",
    "node.pushes": "node.outputs.requests",
    "node.quality": "node.sources.base.quality",
    "node.readings.change_filter": "node.readings.sampling_policy",
    "node.readings.pushes": "node.outputs.requests",
    "node.reply_addresses": "node.network.transport",
    "node.reporter": "node.outputs.reporter",
    "node.resolver": "node.network.resolver",
    "node.sampler": "node.readings.sampler",
    "node.sampling_policy": "node.readings.sampling_policy",
    "node.sources": "node.sources.registry",
    "node.sources.base": "node.sources.base.source node.sources.base.values",
    "node.sources.base.breakers": "node.sources.base.stations",
    "node.sources.base.combined": "node.sources.base.source",
    "node.sources.base.ratings": "node.sources.base.values",
    "node.sources.base.yielding": "node.sources.base.subscription",
    "node.sources.breakers": "node.sources.base.stations",
    "node.sources.combined": "node.sources.base.source",
    "node.sources.dnp3": "node.sources.dnp3.source",
    "node.sources.dnp3_answer": "node.sources.dnp3.answer",
    "node.sources.dnp3_link": "node.sources.dnp3.link",
    "node.sources.file": "node.sources.file.source",
    "node.sources.file.replacements": "node.sources.file.source",
    "node.sources.iec104": "node.sources.iec104.source",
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
    "node.sources.series": "node.sources.series.source",
    "node.sources.subscription": "node.sources.base.subscription node.system.tasks",
    "node.sources.table_values": "node.sources.tables.table_values",
    "node.sources.tables.config": "node.sources.tables.layout",
    "node.sources.tables.lines": "node.sources.tables.entries node.sources.tables.line_columns",
    "node.sources.tables.refilling": "node.retired",
    "node.sources.tables.timeline": "node.sources.tables.times",
    "node.sources.values": "node.sources.base.values",
    "node.sources.watched_file": "node.sources.tables.watched_file",
    "node.status": "node.outputs.status node.outputs.warnings protocol.health",
    "node.system.dice": "node.retired",
    "node.system.memory": "node.retired",
    "node.system.threads": "node.system.tasks",
    "node.tables": "",
    "node.tables.entries": "node.sources.tables.entries",
    "node.tables.headers": "node.sources.tables.headers",
    "node.tables.line_columns": "node.sources.tables.line_columns",
    "node.tables.lines": "node.sources.tables.lines",
    "node.tables.numbers": "node.sources.tables.numbers",
    "node.tables.rows": "node.sources.tables.rows",
    "node.tables.table": "node.sources.tables.table",
    "node.tables.timeline": "node.sources.tables.times",
    "node.tables.times": "node.sources.tables.times",
    "node.tables.units": "node.sources.tables.units node.sources.base.values",
    "node.text": "node.system.text",
    "node.threads": "node.system.tasks",
    "node.transport": "node.network.transport",
    "launcher.bench.accuracy": "launcher.bench.simulated",
    "launcher.bench.calibration": "launcher.bench.margins",
    "launcher.bench.scale": "launcher.bench.baselines",
    "launcher.bench.started": "launcher.bench.processes",
    "launcher.bracing": "launcher.fleet.cuts",
    "launcher.calibration.truths": "launcher.calibration.samples",
    "launcher.console.outlooks": "node.outputs.sentences",
    "launcher.cuts": "launcher.fleet.cuts",
    "launcher.fleet.bracing": "launcher.fleet.cuts",
    "launcher.fleet.defaults": "launcher.fleet.topology",
    "launcher.fleet.inventory": "launcher.commands.deploy",
    "launcher.fleet.pairs": "launcher.fleet.topology",
    "launcher.generated": "launcher.fleet.generated",
    "launcher.graph": "launcher.fleet.graph",
    "launcher.grid.admittance": "launcher.grid.newton",
    "launcher.grid.arithmetic": "launcher.grid.readers.arithmetic",
    "launcher.grid.conditions": "launcher.grid.readers.conditions",
    "launcher.grid.curve_days": "launcher.grid.curves",
    "launcher.grid.day": "launcher.grid.moving",
    "launcher.grid.formats": "launcher.grid.readers.formats",
    "launcher.grid.matfile": "launcher.grid.readers.matpower_fields",
    "launcher.grid.matpower": "launcher.grid.readers.matpower",
    "launcher.grid.matpower_fields": "launcher.grid.readers.matpower_fields",
    "launcher.grid.powsybl": "launcher.grid.readers.powsybl",
    "launcher.grid.powsybl_case": "launcher.grid.readers.powsybl_case",
    "launcher.grid.readers.matfile": "launcher.grid.readers.matpower_fields",
    "launcher.grid.readers.matpower_solution": "launcher.grid.readers.matpower_fields",
    "launcher.grid.readers.packages": "launcher.grid.readers.archives",
    "launcher.grid.readers.psse.rawx": "launcher.grid.readers.psse.read",
    "launcher.grid.readers.station_names": "launcher.grid.readers.model",
    "launcher.grid.readers.ucte": "launcher.grid.readers.powsybl",
    "launcher.grid.slack": "launcher.grid.flow",
    "launcher.grid.statements": "launcher.grid.readers.statements",
    "launcher.grid.station_names": "launcher.grid.readers.model",
    "launcher.inventory": "launcher.commands.deploy",
    "launcher.local.capacity": "launcher.local.mesh",
    "launcher.local.surveys": "launcher.local.client",
    "launcher.parallel": "launcher.console.parallel",
    "launcher.plotting": "launcher.console.plotting",
    "launcher.sheets.buses": "launcher.sheets.reading",
    "launcher.sheets.finding": "launcher.sheets.prefill",
    "launcher.sim.alarms": "launcher.sim.fleet_audit",
    "launcher.sim.fleet_faults": "launcher.sim.faults",
    "launcher.sim.offers": "launcher.sim.contents",
    "launcher.sim.service": "launcher.sim.runners",
    "launcher.sim.surveys": "launcher.bench.surveys",
    "launcher.studies.cascade": "launcher.studies.own",
    "launcher.studies.dynamics": "launcher.studies.scaling",
    "launcher.studies.one_sum": "launcher.studies.scaling",
    "launcher.studies.roc": "launcher.studies.own",
    "launcher.terminal": "launcher.console.terminal",
    "launcher.topology": "launcher.fleet.topology",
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
