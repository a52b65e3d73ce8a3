import json

import pytest

from node.config.node import HistoryConfig
from node.outputs.history import append_record


def record(number):
    return json.dumps({"format": 1, "round": number}).encode() + b"\n"


def test_history_stays_within_its_size_and_keeps_the_latest(tmp_path):
    config = HistoryConfig(path=tmp_path / "h.jsonl", max_bytes=4096)
    for number in range(300):
        append_record(config, record(number))
    text = (tmp_path / "h.jsonl.1").read_text() + config.path.read_text()
    rounds = [json.loads(line)["round"] for line in text.splitlines()]
    assert 2048 < len(text) <= 4096
    assert rounds == list(range(rounds[0], 300))


@pytest.mark.parametrize(
    ("ending", "kept"), [(record(2)[:-5], b""), (b"\0\0\0", b""), (b"my note", b"my note\n")]
)
def test_half_a_record_is_removed_but_other_text_is_kept(tmp_path, ending, kept):
    config = HistoryConfig(path=tmp_path / "h.jsonl")
    config.path.write_bytes(record(1) + ending)
    append_record(config, record(3))
    assert config.path.read_bytes() == record(1) + kept + record(3)
