"""Daemons deployed from sheets, and `verify` on them."""

import json
import signal
import socket

import pytest

from tests.support.processes import free_port, run, wait_for
from tests.support.shared import shared
from tests.support.sites import Site

TALLY = "--set", "estimator=tally", "--set", "tick=0.2", "--add-links"


def start(lab, site):
    """Each daemon reads its model's flows in kW, from a file with tags of its own."""
    site.set("*", source="file", device="{station}.csv")
    site.set("*", "*", scale="0.001")
    site.fill(
        "stations",
        lambda *_: {
            "address": f"127.0.0.1:{free_port()}",
            "http": str(free_port(socket.SOCK_STREAM)),
            "max_age": "600",
        },
    )
    for node in site.data()["node"]:
        rows = [f"P {line['id']},{1000 * line['flow_mw']:.6f}" for line in node["lines"]]
        lab.write(f"{node['name']}.csv", "\n".join(["line,flow", *rows, "other,1\n"]))
    site.fill("points", lambda row, _: {"address": "P " + row["line"].lstrip("'")})
    names = [node["name"] for node in site.data()["node"]]
    deploy(lab, site)
    daemons = {name: lab.gridfly("node", f"{name}.toml", log=name) for name in names}
    return names, daemons


def deploy(lab, site):
    done = run("deploy", site.toml, "-o", lab.folder, "--run-dir", lab.folder)
    assert done.returncode == 0, done.stderr


def verify(site, *options, **keywords):
    done = run("verify", site.toml, "--pause", 0.2, "--json", *options, **keywords)
    found = json.loads(done.stdout)
    assert done.returncode == bool(found["findings"])
    return found


@pytest.mark.slow
def test_verify_finds_a_wrong_sign_a_wrong_scale_and_swapped_points(lab):
    site = Site(lab.folder, "ieee9", *TALLY)
    names, daemons = start(lab, site)
    lab.agree(names, lambda status: status["healthy"])
    assert verify(site) == {"findings": [], "confirmed": 18, "idle": [], "lone": []}

    site.set("bus1", "1-4", sign="-1")
    site.set("bus5", "5-6", scale="1")
    site.set("bus8", "7-8", address="P 8-2")
    site.set("bus8", "8-2", address="P 7-8")
    deploy(lab, site)
    for name in ("bus1", "bus5", "bus8"):
        before = lab.status(name)["local"]["lines"]
        daemons[name].send_signal(signal.SIGHUP)
        wait_for(lambda n=name, b=before: lab.status(n)["local"]["lines"] not in (b, []))
    for way in ((), ("--dir", lab.folder)):
        found = {each["kind"]: each["ends"] for each in verify(site, *way)["findings"]}
        assert {kind: ends[0]["station"] for kind, ends in found.items()} == {
            "sign": "bus1",
            "scale": "bus5",
            "swapped": "bus8",
        }
    assert found["sign"][0]["row"] == "site-points.csv: row 3"

    daemons["bus3"].terminate()
    daemons["bus3"].wait(20)
    said = run("verify", site.toml, "--looks", 1).stdout
    assert "bus3: 127.0.0.1 port" in said and "Connection refused" in said
    assert "bus5: 5-6 likely has the wrong scale, and reads 1000 times too high" in said


@pytest.mark.peer
def test_a_cgmes_model_runs_as_one_daemon_for_each_substation(lab):
    case = shared("formats/microgrid_be.zip")
    exact = json.loads(run("rcf", case, "--json").stdout)
    site = Site(lab.folder, case, "--stations", *TALLY)
    [unrated] = (x for node in site.data()["node"] for x in node["lines"] if "RLC" in x["id"])
    site.set("Anvers", unrated["id"], limit_mw=str(unrated["limit_mw"]))
    names, _ = start(lab, site)
    assert sorted(names) == ["Anvers", "PP_Brussels"]
    status = lab.agree(names, lambda status: status["healthy"])
    assert [status[x] for x in ("r_cf", "stress")] == pytest.approx(
        [exact["r_cf"], exact["stress"]]
    )
    assert verify(site)["findings"] == []
    survey = lab.write("survey.csv", run("survey", lab.folder / "Anvers.sock").stdout)
    by_survey, by_model = (
        json.loads(run("lookahead", case, *more, "--json").stdout) for more in ([survey], [])
    )
    # Meters show only what each bus sends out, so its reserves are a guess.
    assert by_survey["margin"] == pytest.approx(by_model["margin"], abs=0.06)


def test_a_table_that_loses_a_paired_line_gives_no_reading(lab):
    far_ends = [{"id": line, "node": "b", "their_lines": 2} for line in "xy"]
    flows = lab.write("flows.csv", "line,flow,limit\nx,10,100\n")
    source = {"kind": "file", "path": "flows.csv"}
    config = lab.config("a", free_port(), source=source, far_ends=far_ends)
    assert "lacks the line 'y'" in run("measure", config).stderr
    lab.node("a")
    wait_for(lambda: "lacks the line 'y'" in (lab.status("a")["local"]["source"]["error"] or ""))
    assert lab.status("a")["local"]["p_mw"] is None
    flows.write_text("line,flow,limit\nx,10,100\ny,5,100\n")
    wait_for(lambda: lab.status("a")["local"]["p_mw"] == 15)
