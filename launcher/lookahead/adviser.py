"""A lookout's advice over time. No margin waits long for it, and it stays while it holds."""

import threading

from launcher.grid.case import Matrix
from launcher.lookahead.relief import Relief

_PATIENCE_SECONDS = 1.5


class _Search(threading.Thread):
    def __init__(self, relief: Relief) -> None:
        super().__init__(daemon=True)
        self.relief = relief
        self.found: Matrix | None = None
        self.start()

    def run(self) -> None:
        self.found = self.relief.find()


class Adviser:
    def __init__(self) -> None:
        self.is_waiting = False  # for the first search since advice was needed
        self._search: _Search | None = None
        self._has_searched = False

    def advise(self, relief: Relief | None, shown: Matrix) -> Matrix | None:
        """Only what holds now. `shown` is the mesh's advice, so that lookouts agree on it."""
        kept = shown if relief and relief.holds(shown) else None
        self.is_waiting = False
        if relief is None or (kept is not None and not kept[1].any()):
            self._has_searched = False
            self._search = self._search if self._search and self._search.is_alive() else None
            return kept
        search = self._search = self._search or _Search(relief)
        search.join(_PATIENCE_SECONDS if kept is None else 0)
        if search.is_alive():
            self.is_waiting = kept is None and not self._has_searched
            return kept
        self._search, self._has_searched, found = None, True, search.found
        if found is None or (kept is not None and found[1].any()):  # one cut is as good as another
            return kept
        return found if search.relief is relief or relief.holds(found) else kept
