"""Results that outlast an interruption, so that a run can go on."""

import hashlib
import json
import sqlite3
import zlib
from importlib.metadata import version
from pathlib import Path

from launcher.grid.case import Matrix
from launcher.replay.judging import Judge, Judged
from node.errors import UserError

_APPLICATION = int.from_bytes(b"gfrp")


class KeptResults:
    """By all that a result depends on, so none is used for other readings, options or code."""

    def __init__(self, path: Path, judge: Judge) -> None:
        basis = version("gridfly"), judge.forecaster.model, judge.forecaster.grid.names
        options = judge.settings, judge.channels, judge.buses, judge.has_margin, judge.ample
        self._basis = repr((*basis, *options)).encode()
        try:
            self._store = store = sqlite3.connect(path, isolation_level=None)
            if not store.execute("PRAGMA page_count").fetchone()[0]:
                store.execute(f"PRAGMA application_id = {_APPLICATION}")
            if store.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise sqlite3.Error("it is another program's")
            store.execute("PRAGMA synchronous = OFF")
            store.execute("CREATE TABLE IF NOT EXISTS results (key PRIMARY KEY, data)")
        except sqlite3.Error as error:
            raise UserError(f"{path}: cannot keep results there: {error}") from None

    def get(self, values: Matrix) -> Judged | None:
        query = "SELECT data FROM results WHERE key = ?"
        row = self._store.execute(query, [self._key(values)]).fetchone()
        return json.loads(zlib.decompress(row[0])) if row else None

    def put(self, values: Matrix, judged: Judged) -> None:
        row = self._key(values), zlib.compress(json.dumps(judged).encode())
        self._store.execute("INSERT OR IGNORE INTO results VALUES (?, ?)", row)

    def _key(self, values: Matrix) -> bytes:
        return hashlib.sha256(self._basis + values.tobytes()).digest()
