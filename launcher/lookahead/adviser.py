"""A lookout's advice over time. No margin waits long for it, and it stays while it holds.

Each look checks it as the margin is checked. The thorough check runs beside the looks.
"""

import threading

import numpy as np

from launcher.grid.case import Matrix
from launcher.lookahead.outage_study import Overtaken
from launcher.lookahead.relief import Relief

_PATIENCE_SECONDS = 1.5


class _Search(threading.Thread):
    """Checks some advice thoroughly, and looks for better if it fails or cuts demand."""

    def __init__(self, relief: Relief, advice: Matrix | None, hurries: bool) -> None:
        super().__init__(daemon=True)
        self.relief, self._hurries = relief, hurries and advice is None
        self.tried = self.found = advice
        self.error: Exception | None = None
        self.is_overtaken = False
        self.has_answer = threading.Event()
        self.start()

    def run(self) -> None:
        try:
            self._search()
        except Overtaken:
            self.found, self.is_overtaken = None, True
        except Exception as error:  # and then nothing has been shown to hold
            self.found, self.error = None, error
        self.has_answer.set()

    def _search(self) -> None:
        relief = self.relief
        if self._hurries:
            self.tried = self.found = relief.find(thorough=False)
            self.has_answer.set()
        standing = self.tried if self.tried is not None and relief.holds(self.tried) else None
        self.found = standing
        if standing is None or standing[1].any():
            better = relief.find()
            # One cut of demand is as good as another.
            if standing is None or (better is not None and not better[1].any()):
                self.found = better


class Adviser:
    def __init__(self) -> None:
        self.note: str | None = None
        self._search: _Search | None = None
        self._confirmed: Matrix | None = None
        self._error: Exception | None = None  # that ended the last search
        self._has_failed = False  # and then hasty advice would only come and go

    def advise(self, relief: Relief | None, shown: Matrix) -> Matrix | None:
        """Only what holds now. `shown` is the mesh's advice, so that lookouts agree on it."""
        advice = _if_it_holds(relief, shown)
        if self._search and self._search.is_overtaken:
            self._search, self._confirmed, self._has_failed = None, None, False
        if (ended := self._search) and not ended.is_alive():
            self._search, self._confirmed, self._has_failed = None, ended.found, ended.found is None
            self._error = ended.error
            is_refuted = _is_same(advice, ended.tried) and not _is_same(advice, ended.found)
            if advice is None or is_refuted:
                advice = _if_it_holds(relief, ended.found)
        if relief is None:
            self.note, self._has_failed, self._error = None, False, None
            return None
        search = self._search = self._search or _Search(relief, advice, not self._has_failed)
        if advice is None and search.has_answer.wait(0 if self._has_failed else _PATIENCE_SECONDS):
            advice = search.found if search.relief is relief else _if_it_holds(relief, search.found)
        if advice is None:
            self.note = None if self._has_failed else "relief is still being looked for"
            if error := search.error or self._error:
                self.note = f"no advice is given, since its check failed: {error!r}"
        else:
            is_confirmed = _is_same(advice, self._confirmed)
            self.note = None if is_confirmed else "the advice is still being checked in AC"
        return advice


def _if_it_holds(relief: Relief | None, advice: Matrix | None) -> Matrix | None:
    holds = relief and advice is not None and relief.holds(advice, thorough=False)
    return advice if holds else None


def _is_same(one: Matrix | None, other: Matrix | None) -> bool:
    return one is not None and other is not None and np.array_equal(one, other)
