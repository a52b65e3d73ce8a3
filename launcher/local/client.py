"""Talking to status sockets."""

import asyncio
import json
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from pathlib import Path

from node.errors import UserError
from node.outputs.status_socket import Status
from node.system.text import MIB

DOWN = "down"
_ANSWER_SECONDS = 3.0
_LONGEST_ANSWER = 64 * MIB  # the largest survey, with every character escaped
# Keeps a poll of a large mesh under the usual limit of open files.
_AT_ONCE = 64


async def answers(
    path: Path, request: str, seconds: float = _ANSWER_SECONDS
) -> AsyncGenerator[Status, None]:
    writer = None
    try:
        async with asyncio.timeout(seconds):
            reader, writer = await asyncio.open_unix_connection(path, limit=_LONGEST_ANSWER)
            writer.write(request.encode() + b"\n")
            line = await reader.readline()
        while line:
            answer = json.loads(line)
            if "error" in answer:
                raise UserError(f"{path}: {answer['error']}")
            yield answer
            line = await reader.readline()
    except TimeoutError:
        raise UserError(f"{path}: the daemon did not answer in {seconds:g} s") from None
    except OSError as error:
        raise UserError(f"{path}: {error.strerror or error}; is the daemon running?") from None
    except (ValueError, TypeError):
        raise UserError(f"{path}: the answer is not gridfly's") from None
    finally:
        if writer:
            writer.close()
    raise UserError(f"{path}: the daemon has closed the connection")


async def ask(path: Path, request: str = "status", seconds: float = _ANSWER_SECONDS) -> Status:
    async with aclosing(answers(path, request, seconds)) as stream:
        return await anext(stream)


async def poll(
    folder: Path, names: Sequence[str], seconds: float = _ANSWER_SECONDS
) -> list[Status]:
    """Each node's status. One that does not answer has only a name, a state and an error."""
    turn = asyncio.Semaphore(_AT_ONCE)

    async def one(name: str) -> Status:
        async with turn:
            try:
                return await ask(folder / f"{name}.sock", seconds=seconds)
            except UserError as error:
                return {"name": name, "state": DOWN, "error": str(error)}

    return await asyncio.gather(*map(one, names))
