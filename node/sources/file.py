"""A CSV or JSON file that holds the present flows."""

import time

from node.config.sources import FileConfig
from node.errors import UserError
from node.sources.base import Reading, Source
from node.sources.watched_file import WatchedFile
from node.tables.lines import parse_lines
from node.text import MIB

MAX_FILE_BYTES = MIB


class FileSource(Source):
    def __init__(self, config: FileConfig) -> None:
        super().__init__()
        self._config = config
        self._file = WatchedFile(
            config, MAX_FILE_BYTES, lambda text: parse_lines(text, str(config.path), config.decimal)
        )

    async def read(self, round_number: int) -> Reading:
        config = self._config
        lines = await self._file.content()
        if missing := set(config.expect) - {line.id for line in lines}:
            raise UserError(f"{config.path}: lacks the expected line {min(missing)!r}")
        if config.stale_after and time.time() - self._file.modified_at > config.stale_after:
            raise UserError(f"{config.path}: not rewritten for over {config.stale_after:g} s")
        return Reading(lines)
