"""A neighbour's window, on a link that takes a while for each piece."""

from itertools import count

import pytest

from protocol.survey.channel import QueuedMessage, SendWindow
from protocol.survey.messages import RecordChunk


def sent_through(seconds_a_piece, round_trip):
    """When the last piece is acknowledged, and the longest that one was queued at the link."""
    route, counters, acks, now, free_at, longest = SendWindow(), count(), [], 0.0, 0.0, 0.0
    for number in range(200):
        route.post(QueuedMessage(RecordChunk(1, number, 0, 0, bytes(1000)), 0, 99))
    while route.queued_bytes:
        for posted in route.to_send(now):
            route.note_sent(posted, counter := next(counters), now)
            longest, free_at = max(longest, free_at - now), max(free_at, now) + seconds_a_piece
            acks.append((free_at + round_trip, counter))
        now, counter = acks.pop(0)
        route.note_ack(counter, now)
    return now, longest


def test_a_thin_link_is_kept_busy_but_its_queue_stays_short():
    took, queued = sent_through(0.03, 0.02)
    assert took == pytest.approx(200 * 0.03, rel=0.2)
    assert queued < 5 * 0.03


def test_on_a_wide_link_the_window_opens():
    assert sent_through(0.0001, 0.05)[0] < 1
