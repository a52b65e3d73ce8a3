"""Coverage-guided fuzzing. Needs `pip install atheris`.

python -m tests.fuzz.run frames|case|table -max_total_time=120
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(
    include=["protocol", "launcher.grid", "node.sources.tables", "node.system.text"]
):
    from launcher.grid.flow import Grid
    from launcher.grid.readers.matpower import parse_case
    from node.errors import UserError
    from node.sources.series.source import parse_series
    from node.sources.tables.entries import parse_lines
    from node.system.text import decode
    from protocol.errors import BadFrame
    from protocol.gossip.estimators import lifetimes
    from protocol.gossip.gossip import ESTIMATORS
    from protocol.gossip.snapshot import parse_notes
    from protocol.link import frames
    from protocol.link.sealing import KeyRing
    from protocol.metric import Contribution, contribution_of
    from protocol.tally import messages
    from tests.launcher.grid.test_cases import TRIANGLE
    from tests.support.shared import FEEDERS_CSV
    from tests.support.virtual import loaded, path

import json

import numpy as np

TTL = 70


def fuzz_frames(data):
    """What a key holder could send: decode it, merge it, and read the result."""
    with contextlib.suppress(BadFrame):
        frame, appended = frames.decode_with_appended(data)
        message = messages.parse(appended, frame.digest)
        assert messages.parse(messages.pack(message), frame.digest) == message
    for kind in ESTIMATORS.values():
        with contextlib.suppress(BadFrame):
            frame, appended = frames.decode_with_appended(data)
            parse_notes(appended, frame.round)
            estimator = kind(8, TTL, np.random.default_rng(0))
            estimator.offer(Contribution(10, 1))
            view = estimator.blank_view()
            if frame.values:
                estimator.merge(estimator.parse(frame.values), view, 1)
            for piece in frame.lifetimes:
                estimator.refresh(lifetimes.parse(piece, TTL), 1)
            json.dumps(list(map(estimator.estimate().__getattribute__, RESULT)), allow_nan=False)
            estimator.age(1)
            for piece in estimator.differences(estimator.blank_view()):
                passes_on(estimator, piece)


RESULT = ("r_cf", "r_cf_stderr", "total_mw", "nodes")


def passes_on(estimator, piece):
    try:
        estimator.parse(piece)
    except BadFrame as error:
        raise AssertionError("we would send what we would refuse") from error


def real_frames():
    sent = []
    for estimator in (*ESTIMATORS, "tally"):
        network = loaded(path(2)).network(1, estimator=estimator, samples=8, ttl=TTL)
        network.on_send = lambda sender, receiver, data: sent.append(data)
        network.start_all()
        network.run(4)
        network.leave(0)
    return [KeyRing(network.keys, "gridfly").open(data)[1] for data in sent]


def fuzz_case(data):
    with contextlib.suppress(UserError):
        grid = Grid(parse_case(decode(data, "case", fallback=True), "case"))
        assert np.isfinite(grid.base_flows).all()


def fuzz_table(data):
    with contextlib.suppress(UserError):
        own = contribution_of(parse_lines(decode(data, "table", fallback=True), "table"))
        assert np.isfinite(own.weighted)
    with contextlib.suppress(UserError):
        assert parse_series(decode(data, "series", fallback=True), "series")


CONVERSION = "[A, B] = idx_bus;\n%{\n%}\nk = sqrt(4)^2;\nmpc.bus(:, [3 4]) = mpc.bus(:, [3 4]) / k;"
JSON_TABLE = b'[{"line": "a", "flow_mw": 1.5, "limit_mw": "2,5"}]'
SERIES = b"date;time;line;flow;unit;limit_a;kv;quality\n25.10.2026;02:00;a;1,5;kW;9;20;Good\n"
TARGETS = {
    "frames": (fuzz_frames, real_frames),
    "case": (fuzz_case, lambda: [TRIANGLE.encode(), (TRIANGLE + CONVERSION).encode()]),
    "table": (fuzz_table, lambda: [FEEDERS_CSV.encode(), JSON_TABLE, SERIES]),
}

if __name__ == "__main__":
    target, seeds = TARGETS[sys.argv.pop(1)]
    corpus = tempfile.mkdtemp(prefix="gridfly-corpus-")
    for number, seed in enumerate(seeds()):
        Path(corpus, str(number)).write_bytes(seed)
    atheris.Setup([*sys.argv, f"-artifact_prefix={corpus}/", "-timeout=5", corpus], target)
    atheris.Fuzz()
