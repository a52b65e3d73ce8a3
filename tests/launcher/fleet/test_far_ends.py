"""`far_ends` in topologies and configs."""

import json
import tomllib

import pytest
import tomli_w

from launcher.central import case_as_topology
from launcher.fleet.topology import build_topology, format_topology, load_topology
from node.errors import UserError
from tests.support.processes import run


@pytest.fixture
def data():
    found = case_as_topology("ieee9", {"estimator": "tally"})[0]
    for port, node in enumerate(found["node"], 4700):
        node["address"] = f"192.0.2.1:{port}"
    return found


def test_each_line_of_a_case_has_its_far_end_even_with_long_names(tmp_path):
    found = case_as_topology("ieee118", {})[0]
    for end in found["node"][0]["far_ends"]:
        end["their_id"] = end["id"] + " " * 120  # which tomli-w writes as tables
    assert tomllib.loads(format_topology(found))["node"] == found["node"]
    topology = build_topology(case_as_topology("ieee118", {})[0], tmp_path / "t.toml")
    assert not list(topology.pair_problems())
    assert all([x.id for x in node.far_ends] == node.line_ids for node in topology.nodes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"node": "bus5"}, "bus5 has no far end for '1-4'"),
        ({"node": "nowhere"}, "no node is named 'nowhere'"),
        ({"their_id": "4-5"}, "bus4 says that its '4-5' leads to '4-5' of bus5"),
        ({"their_lines": 4}, "their_lines is 4, but bus4 has 3 lines"),
    ],
)
def test_check_finds_pairs_that_do_not_match(tmp_path, data, change, message):
    data["node"][0]["far_ends"][0] |= change
    (tmp_path / "t.toml").write_text(tomli_w.dumps(data))
    assert any(message in each for each in load_topology(tmp_path / "t.toml").warnings())
    done = run("check", tmp_path / "t.toml")
    assert (done.returncode, message in done.stderr) == (1, True)


@pytest.mark.slow
def test_deploy_passes_them_on_and_check_compares_the_configs(tmp_path, data):
    for node in data["node"]:
        del node["lines"]
        node["source"] = {"kind": "push"}
    (tmp_path / "t.toml").write_text(tomli_w.dumps(data))
    assert run("deploy", tmp_path / "t.toml", "-o", tmp_path / "hosts").returncode == 0
    configs = sorted(tmp_path.glob("hosts/*.toml"))
    assert tomllib.loads(configs[0].read_text())["far_ends"] == data["node"][0]["far_ends"]
    assert run("check", *configs).stdout.count("valid") == 9
    configs[3].write_text(configs[3].read_text().replace('"1-4"', '"T1"'))
    assert "bus4 has no far end for '1-4'" in run("check", configs[0]).stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"id": "typo"}, "has no line 'typo'"),
        ({"id": "4-5"}, "listed twice"),
        ({"node": "bus4"}, "leads to this node itself"),
        ({"node": "bus5"}, "has both 1 and 2 as their_lines"),
        ({"node": "bus5", "their_lines": 2, "their_id": "4-5"}, "two lines end at '4-5'"),
        ({"their_lines": 0}, "their_lines: must be greater than or equal to 1"),
    ],
)
def test_a_mistake_within_one_node_is_refused(tmp_path, data, change, message):
    data["node"][3]["far_ends"][0] |= change
    with pytest.raises(UserError, match=message):
        build_topology(data, tmp_path / "t.toml")


@pytest.mark.slow
def test_simulate_stands_in_and_plays_a_wrong_meter_and_a_twin(tmp_path):
    faults = [("crash", "bus5"), ("twin", "bus8"), ("meter_out", "bus9"), ("wrong_sign", "bus2")]
    rows = [{"at": 10 * i, "kind": x, "nodes": [at]} for i, (x, at) in enumerate(faults, 1)]
    (tmp_path / "s.toml").write_text(tomli_w.dumps({"fault": rows}))
    scenario = "--scenario", tmp_path / "s.toml", "--set", "estimator=tally", "--ticks", 60
    found = json.loads(run("simulate", "ieee9", *scenario, "--json").stdout)
    for event in found["events"][:4]:
        assert event["r_cf"] == pytest.approx(found["events"][0]["exact"], rel=1e-9)
    assert [found["timeline"][tick]["healthy"] for tick in (18, 28, 38, 58)] == [1, 1, 1, 0]
    rows = [rows[-1] | {"nodes": ["n1"]}]
    (tmp_path / "s.toml").write_text(tomli_w.dumps({"fault": rows}))
    assert "needs power lines" in run("simulate", "complete", *scenario).stderr
