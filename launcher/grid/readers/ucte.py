"""Checking that a UCTE-DEF file is whole. It has no closing mark, but its columns are fixed."""

import re

from node.errors import UserError

# By block, the columns at which a record may stop. From the last on, it may stop anywhere.
_WHOLE_AT = {"L": (44, 51), "T": (69, 76), "R": (19, 32, 38, 57, 63, 68)}
_VERSIONS = ("2003.09.01", "2007.05.01")


def checked_ucte(text: str, origin: str) -> str:
    """Without the blank lines and end marks that editors add."""
    lines = text.rstrip("\x1a").split("\n")
    blocks = [line for line in lines if line.startswith("##")]
    version = re.match(r"##C +(\S+)", blocks[0]) if blocks else None
    if version and version[1] not in _VERSIONS and len(blocks) > 1:
        raise UserError(
            f"{origin}: UCTE-DEF version {version[1][:20]}, and gridfly reads "
            f"{' and '.join(_VERSIONS)}"
        )
    kinds = ["".join(line[2:].split()[:1]) for line in blocks]
    ending = f"it ends at line {len(lines) - (not lines[-1])}"
    if not {"L", "T"}.intersection(kinds):
        raise UserError(f"{origin}: is cut short, or is not UCTE-DEF: {ending}, with no ##L block")
    stops, last = _WHOLE_AT.get(kinds[-1], (0,)), lines[-1].rstrip()
    if last and last not in blocks and len(last) < stops[-1] and len(last) not in stops:
        raise UserError(f"{origin}: is cut short: {ending}, within a record")
    return "".join(f"{line}\n" for line in lines if line.strip())
