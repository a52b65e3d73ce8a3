"""Browsing a device over MMS. It only reads."""

import contextlib
import re
from collections.abc import AsyncIterator

from launcher.browsing.found import (
    BREAKER,
    KV,
    MVAR,
    POWER,
    TAP,
    Found,
    is_breaker,
    is_generic,
    is_instantaneous,
    is_present_power,
    telemetry_in,
)
from node.errors import UserError, cause_of
from node.network.addresses import format_address
from node.sources.base.stations import Position
from node.sources.base.values import BadValue
from node.sources.iec61850.association import Association, Batching, Device, associated
from node.sources.iec61850.config import MMS_PORT, Addressing
from node.sources.iec61850.mms import MEASURED, Reference, Refused, Variable
from node.sources.iec61850.objects import POWER_OBJECTS, Meter, Switch
from node.system.tasks import until_one_ends
from protocol.events import Address

_POSITIONS = {
    Position.MOVING: "moving",
    Position.OFF: "open",
    Position.ON: "closed",
    Position.FAULTY: "both open and closed",
}


async def browse_device(address: Address, addressing: Addressing, timeout: float) -> list[Found]:
    place = address[0] if address[1] == MMS_PORT else format_address(address)
    given = addressing.model_dump(exclude_none=True)
    found: list[Found] = []

    async def look(association: Association) -> None:
        device = Device(association, Batching())
        async for kind, each in _candidates(association, device):
            if outcome := await _outcome(device, kind, each):
                found.append(Found(kind, str(each.reference), place, "", *outcome, "", given))

    try:
        async with associated(address, addressing, timeout) as association:
            await until_one_ends(association.receive(), look(association))
    except (OSError, UserError) as error:
        raise UserError(f"{format_address(address)}: {cause_of(error)}") from None
    return found


async def _candidates(
    association: Association, device: Device
) -> AsyncIterator[tuple[str, Meter | Switch]]:
    for logical in await association.names():
        paths = [name.split("$") for name in await association.names(logical)]
        lists_only_nodes = all(len(path) < 3 for path in paths)
        measured: dict[str, list[str]] = {path[0]: [] for path in paths}
        for path in paths:
            if len(path) >= 3 and (path[1] == MEASURED or telemetry_in(path[0], path[2])):
                measured[path[0]].append(path[2])
        for node, names in measured.items():
            if is_breaker(node):
                yield BREAKER, Switch(Reference(logical, node, ("Pos",)))
            elif lists_only_nodes and re.search(r"(M[A-Z]{3}|GGIO)\d+$", node):
                names = list(await device.shape_of(Variable(logical, (node, MEASURED))) or ())
            for name in dict.fromkeys(names):
                is_power = is_present_power(node, name)
                if is_generic(node) or (is_power and await _measures_now(device, logical, node)):
                    yield POWER, Meter(Reference(logical, node, (name,)))
                elif (more := telemetry_in(node, name)) and await _measures_now(
                    device, logical, node
                ):
                    kind, at = more[0], Reference(logical, node, tuple(more[1].split(".")))
                    yield kind, Meter(at, quantity=kind) if kind in (MVAR, KV) else Switch(at)


async def _measures_now(device: Device, logical: str, node: str) -> bool:
    """With a ClcMth, an MMXU may hold a mean or a maximum."""
    for constraint in ("SP", "CF"):
        method = Variable(logical, (node, constraint, "ClcMth"))
        with contextlib.suppress(Refused):
            if shape := await device.shape_of(method):
                found = (await device.read({method: shape})).data[method]
                return isinstance(found, dict) and is_instantaneous(found.get("setVal"))
    return True


async def _outcome(
    device: Device, kind: str, each: Meter | Switch
) -> tuple[float | str | None, str | None] | None:
    """Its value, and what is wrong with it. None if it turns out to be no active power."""
    is_wanted = isinstance(each, Switch) or each.reference.data[0] in POWER_OBJECTS
    try:
        await each.learn(device.shape_of)
        data = (await device.read(each.shapes)).data
        if isinstance(each, Switch) and kind == TAP:
            return f"at {each.step(data)}", None
        if isinstance(each, Switch):
            return _POSITIONS[each.position(data)], None
        is_wanted |= each.states_watts(data)
        power = each.power(data)
    except (BadValue, Refused) as error:
        return (None, _about(each, str(error))) if is_wanted else None
    return power.mw, power.note and _about(each, power.note)


def _about(each: Meter | Switch, words: str) -> str:
    return words.replace(str(each.reference), "it", 1)
