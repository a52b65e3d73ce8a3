"""Datagrams as released. Nodes are upgraded one at a time, so never regenerate these."""

import numpy as np
import pytest

from protocol.gossip.estimators import lifetimes
from protocol.gossip.gossip import ESTIMATORS
from protocol.link import frames
from protocol.link.sealing import KeyRing

DATAGRAMS = {
    "sums": (
        "01000000010000000000000005d9e81a496cbb48d1cc58c6fbdc278df630c1df12e462bc7a8648497caa"
        "c69cbbd16754978b395df36e87ed3a6491401ee7f91cbf5ef63bd9bfe343e5b912c2bcbdf2bf1a88b864"
        "9d6d81b5c2c952b8d980940cb1a0a323a454f477c85a55c2f1dcf3b2df90db48609ab7a5129c398677f6"
        "eec21c98e851f09b7cbccdd7b79988b081"
    ),
    "census": (
        "01000000010000000000000005d9e81a496cbb48d1cc58c6fbdc278df630c1df12e462bc7a8648abe114"
        "f5b0bc23e454978b395df36e87ed3a6491401cf7e91fbfef95fffbb8dc43e5b952c2bcbff2971a96b8f5"
        "664481b5c3bbdbea5b85552db0a0a3cb585c0012f7376806f095b97a6973d948cf44155922acf769e376"
        "1545d9596af7"
    ),
}


@pytest.mark.parametrize(("name", "oldest"), [("sums", 20), ("census", 10)])
def test_a_released_datagram_opens_and_gives_the_same_digest_and_ttls(name, oldest):
    nonce, plaintext = KeyRing([bytes(range(32))], "coast").open(bytes.fromhex(DATAGRAMS[name]))
    frame = frames.decode(plaintext)
    assert (nonce, frame.kind, frame.acks, frame.held) == (2**64 + 5, 2, b"\x05", 3)
    assert (frame.round, frame.phase, frame.calm, frame.settled_for) == (7, 1000, 9, 0)
    assert (frame.echo, frame.greeting) == (bytes(range(12)), {"estimator": name})
    estimator = ESTIMATORS[name](8, 50, np.random.default_rng(0))
    estimator.merge(estimator.parse(frame.values), estimator.blank_view(), 5)
    assert (estimator.digest(), estimator.oldest()) == (frame.digest, oldest + 5)
    estimator.refresh(lifetimes.parse(frame.lifetimes[0], 50), 1)
    assert estimator.oldest() == oldest + 1
