"""A CSV or JSON file that holds the present flows."""

import math

from node.errors import UserError
from node.sources.base.freshness import LatestValues
from node.sources.base.source import PointSource
from node.sources.base.values import SomeValues, Value
from node.sources.file.replacements import Replacements
from node.sources.tables.layout import FileConfig
from node.sources.tables.table_values import TableValues, salvage_snapshot
from node.sources.tables.watched_file import WatchedFile
from node.system import clock
from node.system.text import MIB

MAX_FILE_BYTES = MIB


class FileSource(PointSource):
    def __init__(self, config: FileConfig) -> None:
        super().__init__(config, config.points)
        self._config = config
        self._latest: LatestValues[str, Value] = LatestValues()
        self._file = WatchedFile(config, MAX_FILE_BYTES, self._parse)
        self._replacements = Replacements(config.path, self._note_replaced)

    async def close(self) -> None:
        self._replacements.close()

    def _parse(self, text: str) -> TableValues:
        return salvage_snapshot(text, str(self._config.path), self._config, self.serving)

    def _note_replaced(self) -> None:
        self._file.was_replaced = self._replacements.is_whole
        self.changed.set()

    async def values(self, round_number: int) -> dict[str, Value]:
        config = self._config
        snapshot = await self._file.content()
        if self._replacements.is_unfinished:
            raise UserError(f"{config.path}: still being written; close it before you rename it")
        if self.hurries:
            self._replacements.watch(self._file.folder)
        # Without stale_after, the user vouches that the file is right for as long as it is there.
        seen_at = self._file.written_at if config.stale_after else clock.now()
        if seen_at == -math.inf:
            raise UserError(f"{config.path}: its time is in the future; check the clocks")
        if config.stale_after and clock.now() - seen_at > config.stale_after:
            raise UserError(f"{config.path}: not rewritten for over {config.stale_after:g} s")
        values = snapshot.values(seen_at, self._latest)
        if missing := set(config.expect) - values.keys():
            raise SomeValues(f"{config.path}: lacks the expected line {min(missing)!r}", values)
        return values
