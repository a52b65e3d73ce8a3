"""Keeping neighbours' journals the same: digests when two meet, and then only what is new.

Nothing is sent at rest. Each neighbour gets one piece at a time, the newest entries first, so an
act that has been ended never comes before the act that ended it.
"""

import math
from dataclasses import dataclass, field
from itertools import islice

import msgpack

from protocol.errors import BadFrame, Drop
from protocol.journal.entries import Entry, pack, parse
from protocol.journal.journal import Journal, Kept, sort_of
from protocol.link.fields import require
from protocol.link.freshness import run_of
from protocol.link.link import Link
from protocol.link.piggyback import KEEPS_JOURNAL
from protocol.survey.channel import ReliableChannel
from protocol.survey.messages import PIECE_BYTES, JournalPiece

ENTRIES, DIGEST, DIGEST_AND_ASK = range(3)
# All neighbours share the uplink. To leave most of it to the tally, a node sends no more bytes a
# second than this. It waits for a large piece to arrive, and rests so many times what that took.
_MOST_BYTES, _RESTS, _LONGEST_REST = 4000, 4, 4.0
_SMALL = 400  # a few entries
_SLOWEST_LINK = 500  # bytes a second. A piece that takes longer is sent again.


@dataclass(slots=True)
class _Peer:
    is_new: bool = True
    digest: int | None = DIGEST_AND_ASK  # which is owed
    owed: set[str] = field(default_factory=set)
    sent_at: float = -math.inf
    on_its_way: int | None = None  # the size of that piece


class JournalSharing:
    def __init__(self, link: Link, channel: ReliableChannel, journal: Journal) -> None:
        self._link, self._channel, self._journal = link, channel, journal
        self._peers: dict[int, _Peer] = {}  # by run
        self._due, self._ticks = math.inf, -1
        self._now = self._free_at = -math.inf
        link.station.keeps_journal = True
        journal.listeners.append(self._owe)

    def get_timer(self) -> float:
        return min(self._due, self._channel.due)

    def handle_timer(self, now: float, has_heard: bool = False) -> None:
        """`has_heard` is after an errand, or a neighbour's introduction."""
        self._now, link = now, self._link
        if self._ticks != link.ticks:
            known = {run_of(each.echo) for each in link.neighbours}
            self._peers = {run: peer for run, peer in self._peers.items() if run in known}
            self._channel.prune(now)
        elif not (has_heard or now >= self.get_timer()):
            return
        self._ticks, self._due = link.ticks, math.inf
        heard = {run: x.acquaintance.heard for run, x in self._channel.reachable().items()}
        able = {run: self._peer(run) for run, x in heard.items() if x and x.flags & KEEPS_JOURNAL}
        for run, peer in able.items():
            if peer.on_its_way is not None and not self._channel.is_sending(run, JournalPiece):
                self._note_arrival(peer, now)
        for run in sorted(able, key=lambda run: able[run].sent_at):
            self._serve(run, able[run], now)
        self._channel.flush(now)

    def hear(self, sender: int, piece: JournalPiece) -> None:
        """Raises BadFrame, before any change."""
        peer = self._peer(sender)
        if piece.kind == ENTRIES:
            for entry in _entries_in(piece.data):
                self._journal.add(entry)
                if (kept := self._journal.get(entry.id)) and kept.entry == entry:
                    peer.owed.discard(entry.id)
        elif piece.kind in (DIGEST, DIGEST_AND_ASK):
            peer.owed.update(self._journal.differing_from(piece.data))
            if piece.kind == DIGEST_AND_ASK:
                peer.digest = DIGEST

    def _peer(self, run: int) -> _Peer:
        return self._peers.get(run) or self._peers.setdefault(run, _Peer())

    def _owe(self, kept: Kept, is_new: bool) -> None:
        for peer in self._peers.values() if kept.is_shared else ():
            if len(peer.owed) > 2 * len(self._journal):  # it has long been silent
                peer.owed = set(filter(self._journal.get, peer.owed))
            peer.owed.add(kept.entry.id)
            self._due = self._now

    def _note_arrival(self, peer: _Peer, now: float) -> None:
        size, peer.on_its_way = peer.on_its_way or 0, None
        if size > _SMALL:
            rest = min(_RESTS * (now - peer.sent_at), _LONGEST_REST)
            self._free_at = max(peer.sent_at + size / _MOST_BYTES, now + rest)

    def _serve(self, run: int, peer: _Peer, now: float) -> None:
        if peer.on_its_way is not None or (peer.digest is None and not peer.owed):
            return
        # A node that has just started needs the alarm's number before its first result.
        last_rings = [*islice(self._journal.newest_first("alarms"), 2 * peer.is_new)]
        peer.is_new = False
        if last_rings:
            self._channel.post(
                run, JournalPiece(ENTRIES, b"".join(map(pack, last_rings))), now, math.inf
            )
            peer.on_its_way = 0
            return
        if now < self._free_at:
            self._due = self._free_at
            return
        if peer.digest is None:
            piece = JournalPiece(ENTRIES, self._next_entries(peer))
        else:
            piece, peer.digest = JournalPiece(peer.digest, self._journal.digest()), None
        peer.sent_at, peer.on_its_way = now, (size := len(piece.data))
        patience = size / (_SLOWEST_LINK if size > _SMALL else _MOST_BYTES)
        self._channel.post(run, piece, now, math.inf, patience)
        self._free_at = now + patience

    def _next_entries(self, peer: _Peer) -> bytes:
        """Acts and alarms go before events."""
        owed = [kept.entry for kept in map(self._journal.get, peer.owed) if kept]
        owed.sort(key=lambda each: (sort_of(each) != "events", each.at_ms, each.id))
        data = b""
        while owed and len(data) + len(packed := pack(owed[-1])) <= PIECE_BYTES:
            data += packed
            owed.pop()
        peer.owed = {each.id for each in owed}
        return data


def _entries_in(data: bytes) -> list[Entry]:
    unpacker = msgpack.Unpacker(use_list=False, max_buffer_size=len(data) + 1)
    unpacker.feed(data)
    try:
        entries = list(map(parse, unpacker))
    except (ValueError, TypeError, msgpack.UnpackException):
        raise BadFrame(Drop.MALFORMED, "journal") from None
    require(unpacker.tell() == len(data))
    return entries
