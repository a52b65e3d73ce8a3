"""A result a second, as it reaches the alarm, the log and the history."""

import logging
from pathlib import Path
from types import SimpleNamespace

import pytest

from node.config.node import NodeConfig
from node.outputs.reporter import Reporter
from node.schema.files import validate
from protocol.alarm.watch import CauseNote
from protocol.engine import State
from protocol.events import Settled
from protocol.journal.journal import Journal
from protocol.link.station import LocalStation
from protocol.result.estimate import Estimate


class Stream:
    def __init__(self, **mesh):
        data = {"name": "a", "listen": "*:1", "key_file": "k", "status_socket": "s"}
        data["history"] = {"path": "h"}
        data["mesh"] = {"estimator": "tally", "expected_nodes": 9, "threshold": 0.5, **mesh}
        config = validate(NodeConfig, data, Path())
        self.engine = SimpleNamespace(
            settings=config.mesh.settings(),
            state=State.SETTLED,
            method=SimpleNamespace(late=False),
            surveyor=None,
            station=(station := LocalStation(1, 1)),
            ends=station.ends,
            keep_journal=Journal,
            neighbours=(),
            discloses=False,
            run=1,
        )
        self.reporter, self.now = Reporter(config, self.engine, Path(), dict), 0
        self.calls, self.records = [], []
        self.reporter.alarm_command.fire = lambda *_, **__: self.calls.append(self.now)
        self.reporter.history.add = lambda *_: self.records.append(self.now)

    def give(self, r_cf, times=1, nodes=9, torn=False):
        for _ in range(times):
            self.now += 1
            found = Estimate(r_cf, 0, 100, nodes, 0, False, exact=True, torn=torn)
            self.engine.result = Settled(found, 0, self.now)
            self.reporter.note(self.engine.result, self.now)
        return self.reporter.alarm.raised


def test_a_whole_result_raises_and_clears_at_once():
    stream = Stream()
    assert [stream.give(value) for value in (0.6, 0.4, 0.51, 0.6)] == [False, True, True, False]
    assert stream.calls == [2, 4]
    assert stream.records == [1, 2, 4]


@pytest.mark.parametrize("torn", [True, False])
def test_no_torn_wave_raises_the_alarm(torn):
    assert Stream().give(0.1, times=30, nodes=4, torn=torn) != torn


def test_a_fragment_raises_it_only_if_it_stays_low_and_a_lone_node_never():
    stream = Stream()
    for _ in range(5):
        assert not stream.give(0.1, times=4, nodes=4)
        stream.give(0.6)
    stream.engine.state = State.ISOLATED
    assert not stream.give(0, times=30, nodes=1)


@pytest.mark.parametrize(("max_missing", "clears"), [(0, False), (1, False), (2, True)])
def test_max_missing_lets_the_alarm_clear(max_missing, clears):
    stream = Stream(max_missing=max_missing)
    stream.give(0.4, times=10, nodes=7)
    assert stream.give(0.6, times=100, nodes=7) != clears


def test_an_hour_of_flapping_floods_nothing_and_the_clear_still_comes(caplog):
    caplog.set_level(logging.INFO, "node")
    stream = Stream()
    for _ in range(1800):
        stream.give(0.6)
        assert stream.give(0.4)
    assert len(stream.calls) == 3
    assert len(stream.records) < 370
    assert len(caplog.records) < 130
    assert not stream.give(0.6, times=61)


def test_a_steady_value_gets_a_record_a_minute():
    stream = Stream()
    stream.give(0.6, times=600)
    assert stream.records == list(range(1, 600, 60))


def test_an_alarm_from_an_earlier_release_is_not_rung_again_and_its_first_result_may_clear_it():
    stream = Stream()
    stream.reporter.watch.restore({"r_cf": CauseNote()}, None, 0)
    assert not stream.give(0.6)
    assert stream.calls == [1]
