"""The token file: on each line an operator's name, and then that operator's token."""

import hmac
from pathlib import Path

from node.errors import UserError
from node.system.text import MIB, read_text

# Nobody guesses one that is so long and random, however fast the page answers.
_SHORTEST = 20


def read_tokens(path: Path) -> dict[str, str]:
    """The names, by token."""
    names: dict[str, str] = {}
    for number, line in enumerate(read_text(path, MIB).split("\n"), 1):
        if (words := line.split()) and not words[0].startswith("#"):
            *name, token = words
            if not (name and len(token) >= _SHORTEST and token.isascii()):
                raise UserError(
                    f"{path}: line {number} must be a name, and a token of at least {_SHORTEST} "
                    "characters; `gridfly keygen` prints one"
                )
            if token in names:
                raise UserError(f"{path}: line {number} has another line's token; give it its own")
            names[token] = " ".join(name)
    return names


def holder_of(token: str, path: Path) -> str | None:
    """By the file as it is now, so that a token which is taken out stops working at once."""
    try:
        names = read_tokens(path)
    except UserError:
        return None  # a warning says why; a stranger is not told
    given = token.encode(errors="replace")
    return next((name for x, name in names.items() if hmac.compare_digest(x.encode(), given)), None)
