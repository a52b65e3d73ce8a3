"""Whether the `far_ends` of several nodes mirror each other."""

from collections.abc import Iterator, Mapping

from node.config.node import NodeOptions


def mismatches(node: NodeOptions, others: Mapping[str, NodeOptions]) -> Iterator[str]:
    """Between one node and those of its far ends that are among `others`, by name."""
    yield from wrong_buses(node, others)
    for far in node.far_ends:
        if (other := others.get(far.node)) is None:
            continue
        place, id_there = f"{node.name}: far_ends[{far.id!r}]", far.their_id or far.id
        back = next((each for each in other.far_ends if each.id == id_there), None)
        if back is None:
            yield f"{place}: {other.name} has no far end for {id_there!r}; add it, or set their_id"
        elif (back.node, back.their_id or back.id) != (node.name, far.id):
            yield (
                f"{place}: {other.name} says that its {id_there!r} leads to "
                f"{back.their_id or back.id!r} of {back.node}"
            )
        if (
            not far.their_bus
            and len({b for x in other.described.values() for b in x.buses if b}) > 1
        ):
            yield f"{place}: {other.name} has several buses; add their_bus"
        ids = other.line_ids
        count = len(other.far_ends if ids is None else ids)
        if far.their_lines < count or (ids is not None and far.their_lines != count):
            has = f"at least {count}" if ids is None else count
            yield f"{place}: their_lines is {far.their_lines}, but {other.name} has {has} lines"


def wrong_buses(node: NodeOptions, others: Mapping[str, NodeOptions]) -> Iterator[str]:
    for far in node.far_ends:
        if far.their_bus and (other := others.get(far.node)):
            line = other.described.get(id_there := far.their_id or far.id)
            if not line or line.bus != far.their_bus:
                has = f"the bus {line.bus!r}" if line and line.bus else "no bus"
                yield (
                    f"{node.name}: far_ends[{far.id!r}]: their_bus is {far.their_bus!r}, but "
                    f"{other.name} gives {id_there!r} {has}; each of its lines or points needs one"
                )
