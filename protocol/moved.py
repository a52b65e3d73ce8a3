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
    "protocol.engine": "protocol.gossip.gossip",
    "protocol.estimators": "",
    "protocol.estimators.base": "protocol.gossip.estimators.base protocol.estimate",
    "protocol.estimators.census": "protocol.gossip.estimators.census",
    "protocol.estimators.entries": "protocol.gossip.estimators.entries",
    "protocol.estimators.lifetimes": "protocol.gossip.estimators.lifetimes",
    "protocol.estimators.slots": "protocol.gossip.estimators.slots",
    "protocol.estimators.sums": "protocol.gossip.estimators.sums",
    "protocol.exchange": "protocol.gossip.exchange",
    "protocol.gossip": "protocol.gossip.gossip",
    "protocol.link": "protocol.link.link",
    "protocol.neighbours": "protocol.link.neighbours protocol.gossip.partners",
    "protocol.pacer": "protocol.gossip.pacer",
    "protocol.reconciler": "protocol.gossip.reconciler",
    "protocol.rounds": "protocol.gossip.rounds",
    "protocol.settle": "protocol.gossip.settle",
    "protocol.snapshot": "protocol.gossip.snapshot",
    "protocol.tally.pointers": "protocol.names",
    "protocol.timing": "protocol.gossip.timing",
    "protocol.wire": "",
    "protocol.wire.frames": "protocol.link.frames",
    "protocol.wire.freshness": "protocol.link.freshness",
    "protocol.wire.notes": "protocol.gossip.notes",
    "protocol.wire.sealing": "protocol.link.sealing",
    "node.addresses": "node.network.addresses",
    "node.change_filter": "node.readings.change_filter",
    "node.clock": "node.system.clock",
    "node.config.devices": (
        "node.sources.base.points node.sources.modbus.config node.sources.mqtt.config"
    ),
    "node.config.fields": "node.schema.fields",
    "node.config.files": "node.schema.files",
    "node.config.layout": "node.sources.tables.layout",
    "node.config.modbus": "node.sources.modbus.config",
    "node.config.mqtt": "node.sources.mqtt.config",
    "node.config.points": "node.sources.base.points",
    "node.config.policy": "node.sources.base.policy",
    "node.config.sources": (
        "node.sources.registry "
        "node.sources.inline "
        "node.sources.tables.config "
        "node.sources.file.config "
        "node.sources.series.config "
        "node.sources.push.config"
    ),
    "node.config.stations": (
        "node.sources.base.stations node.sources.iec104.config node.sources.dnp3.config"
    ),
    "node.dice": "node.system.dice",
    "node.keys": "node.network.keys",
    "node.line_warnings": "node.readings.line_warnings",
    "node.logs": "node.system.logs node.network.drop_log",
    "node.page": "",
    "node.page.assets": "node.outputs.page.assets",
    "node.page.data": "node.outputs.page.data",
    "node.page.trend": "node.outputs.page.trend",
    "node.pushes": "node.readings.pushes",
    "node.quality": "node.sources.base.quality",
    "node.reply_addresses": "node.network.reply_addresses",
    "node.reporter": "node.outputs.reporter",
    "node.resolver": "node.network.resolver",
    "node.sampler": "node.readings.sampler",
    "node.sampling_policy": "node.readings.sampling_policy",
    "node.sources": "node.sources.registry",
    "node.sources.base": "node.sources.base.source node.sources.base.values",
    "node.sources.breakers": "node.sources.base.breakers",
    "node.sources.combined": "node.sources.base.combined",
    "node.sources.dnp3": "node.sources.dnp3.source",
    "node.sources.dnp3_answer": "node.sources.dnp3.answer",
    "node.sources.dnp3_link": "node.sources.dnp3.link",
    "node.sources.file": "node.sources.file.source",
    "node.sources.iec104": "node.sources.iec104.source",
    "node.sources.modbus": "node.sources.modbus.source node.sources.modbus.numbers",
    "node.sources.modbus_link": "node.sources.modbus.link",
    "node.sources.modbus_numbers": "node.sources.modbus.numbers",
    "node.sources.modbus_plan": "node.sources.modbus.plan",
    "node.sources.mqtt": "node.sources.mqtt.source",
    "node.sources.mqtt_payload": "node.sources.mqtt.payload",
    "node.sources.mqtt_session": "node.sources.mqtt.session",
    "node.sources.push": "node.sources.push.source",
    "node.sources.series": "node.sources.series.source",
    "node.sources.subscription": "node.sources.base.subscription node.system.tasks",
    "node.sources.table_values": "node.sources.tables.table_values",
    "node.sources.values": "node.sources.base.values",
    "node.sources.watched_file": "node.sources.tables.watched_file",
    "node.status": "node.outputs.status node.outputs.warnings protocol.health",
    "node.tables": "",
    "node.tables.entries": "node.sources.tables.entries",
    "node.tables.headers": "node.sources.tables.headers",
    "node.tables.line_columns": "node.sources.tables.line_columns",
    "node.tables.lines": "node.sources.tables.lines",
    "node.tables.numbers": "node.sources.tables.numbers",
    "node.tables.rows": "node.sources.tables.rows",
    "node.tables.table": "node.sources.tables.table",
    "node.tables.timeline": "node.sources.tables.timeline",
    "node.tables.times": "node.sources.tables.times",
    "node.tables.units": "node.sources.tables.units node.sources.base.ratings",
    "node.text": "node.system.text",
    "node.threads": "node.system.threads",
    "node.transport": "node.network.transport",
    "launcher.bracing": "launcher.fleet.bracing",
    "launcher.cuts": "launcher.fleet.cuts",
    "launcher.generated": "launcher.fleet.generated",
    "launcher.graph": "launcher.fleet.graph",
    "launcher.grid.arithmetic": "launcher.grid.readers.arithmetic",
    "launcher.grid.conditions": "launcher.grid.readers.conditions",
    "launcher.grid.formats": "launcher.grid.readers.formats",
    "launcher.grid.matfile": "launcher.grid.readers.matfile",
    "launcher.grid.matpower": "launcher.grid.readers.matpower",
    "launcher.grid.matpower_fields": "launcher.grid.readers.matpower_fields",
    "launcher.grid.powsybl": "launcher.grid.readers.powsybl",
    "launcher.grid.powsybl_case": "launcher.grid.readers.powsybl_case",
    "launcher.grid.statements": "launcher.grid.readers.statements",
    "launcher.grid.station_names": "launcher.grid.readers.station_names",
    "launcher.inventory": "launcher.fleet.inventory",
    "launcher.parallel": "launcher.console.parallel",
    "launcher.plotting": "launcher.console.plotting",
    "launcher.terminal": "launcher.console.terminal",
    "launcher.topology": "launcher.fleet.topology",
}
# Released names that are spelt differently now. These two had gossip's fields, as Partner does.
RENAMED = {"protocol.neighbours": {"Neighbour": "Partner", "Neighbours": "Partners"}}

_ROOT = __file__.rpartition("protocol")[0]
_UNPATCHED: dict[tuple[ModuleType, str], Any] = {}


class _Scattered(ModuleType):
    """A module whose names, or some of them, live elsewhere now."""

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            found = {each for home in _homes(self) for each in vars(import_module(home))} | set(
                vars(self)
            )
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
    return MOVED[module.__name__].split()


def _place_of(name: str, module: ModuleType) -> tuple[ModuleType, str] | None:
    child, folders = f"{module.__name__}.{name}", vars(module).get("__path__", [])
    # The import system asks for a submodule as an attribute first, which must load nothing.
    if name.startswith("__") or child in MOVED or PathFinder.find_spec(child, folders):
        return None
    name = RENAMED.get(module.__name__, {}).get(name, name)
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
            case [home]:
                sys.modules[module.__name__] = import_module(home)
            case _:
                module.__class__ = _Scattered


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:  # or a folder that only holds old bytecode
            return ModuleSpec(name, _Gone(name, __file__), is_package=not MOVED[name])
        if not spec.origin.startswith(_ROOT):  # another release, loaded beside this one
            return None
        spec.loader = _StillThere(name, spec.origin)
        return spec


sys.meta_path.insert(0, _Finder())
