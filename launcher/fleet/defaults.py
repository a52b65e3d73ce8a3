"""A topology's [defaults]: what all its nodes share, said once."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from node.errors import UserError

_EACH_NODES_OWN = {"name", "address", "neighbours", "neighbors", "lines", "far_ends"}


def with_defaults(data: dict[str, Any], path: Path) -> dict[str, Any]:
    """What is malformed is left for the models to refuse."""
    defaults, nodes = data.get("defaults"), data.get("node")
    if not (isinstance(defaults, dict) and isinstance(nodes, list)):
        return data
    if own := _EACH_NODES_OWN & defaults.keys():
        raise UserError(f"{path}: defaults.{min(own)}: no two nodes share that; move it to a node")
    without_source = {key: value for key, value in defaults.items() if key != "source"}
    return data | {
        "node": [
            laid_over(without_source if node.get("lines") else defaults, node)
            if isinstance(node, dict)
            else node
            for node in nodes
        ]
    }


def laid_over(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Tables are merged key by key, unless they are sources of different kinds."""
    found = {**under, **over}
    for key, value in over.items():
        lower = under.get(key)
        if isinstance(value, dict) and isinstance(lower, dict):
            kinds = {each["kind"] for each in (lower, value) if isinstance(each.get("kind"), str)}
            found[key] = value if len(kinds) > 1 else laid_over(lower, value)
    return found
