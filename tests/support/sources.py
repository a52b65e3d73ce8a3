"""Sources opened from a config's table, and read as the daemon reads them."""

import asyncio
import contextlib
from pathlib import Path

from node.errors import UserError
from node.schema.files import validate
from node.sources.base.source import checked_read
from node.sources.registry import Measured, open_source
from protocol.settings import Settings


def measured(source, folder=Path()):
    return validate(Measured, {"source": source}, folder / "node.toml")


class Reader:
    def __init__(self, source, folder):
        self.config = measured(source, folder)
        self.source = open_source(self.config)

    async def read(self, step=0):
        return await checked_read(self.source, step, self.config.policy, Settings(1))

    async def outcome(self):
        """Flows by line, or the error's text."""
        try:
            return {line.id: round(line.flow_mw, 6) for line in (await self.read()).lines}
        except UserError as error:
            return str(error)

    async def becomes(self, wanted, seconds=30, meanwhile=lambda: None):
        """`wanted` is flows by line, or part of an error."""
        seen = None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while True:
                    meanwhile()
                    seen = await self.outcome()
                    if wanted in str(seen) if isinstance(wanted, str) else seen == wanted:
                        return seen
                    await asyncio.sleep(0.02)
        raise AssertionError(f"wanted {wanted!r}, and last saw {seen!r}")

    async def outcomes(self, seconds, meanwhile=lambda: None):
        """One for each second. For tests on virtual time."""
        seen = []
        for _ in range(seconds):
            meanwhile()
            await asyncio.sleep(1)
            seen.append(await self.outcome())
        return seen


@contextlib.asynccontextmanager
async def reading(source, folder=Path()):
    reader = Reader(source, folder)
    try:
        yield reader
    finally:
        await reader.source.close()


async def read_once(source, folder=Path()):
    async with reading(source, folder) as reader:
        return await reader.outcome()


async def until(condition, seconds=30):
    async with asyncio.timeout(seconds):
        while not (value := condition()):
            await asyncio.sleep(0.01)
    return value
