"""Real daemons that are fed from Grid2Op by IEC 104 follow a split, and every page names it."""

import json
import socket

import pytest
from playwright.sync_api import expect

from launcher.central import modelled_site
from launcher.grid.load import load_grid
from tests.support.estimation import grid2op_points, splits_in
from tests.support.peers import Peer
from tests.support.processes import free_port, run, wait_for

QUANTITIES = {}, {"quantity": "flow_mvar"}, {"quantity": "kv"}


@pytest.mark.peer
def test_every_page_names_a_split_that_only_the_flows_show(lab, page):
    points = grid2op_points("l2rpn_case14_sandbox", lab.folder, seed=3, count=12)
    whole, split = (next(x for x in points if len(splits_in(x)) == count) for count in (0, 1))
    (bus,), model = (
        splits_in(split),
        [lab.folder / "grid.json", "--lines", lab.folder / "lines.csv"],
    )
    grid = load_grid(str(model[0]), lines=model[2])
    data = modelled_site(grid, "sandbox", {"estimator": "tally", "tick": 0.5}, None)
    places = {(node, line): 3 * at + 1 for at, (node, line, *_) in enumerate(whole["ends"])}
    ports = {name: free_port(socket.SOCK_STREAM) for name in grid.names}
    stations = {name: number for number, name in enumerate(grid.names, 1)}

    def feed(point):
        for node, line, mw, _, mvar, kv, _ in point["ends"]:
            for ioa, value in enumerate((mw, mvar, kv), places[node, line]):
                rtus[node]("set", ioa, value, None, "M_ME_NC_1", stations[node])

    with Peer("Iec104Outstation") as north, Peer("Iec104Outstation") as south:
        rtus = {name: (north, south)[number % 2] for name, number in stations.items()}
        feed(whole)
        north("start"), south("start")
        for node in data["node"]:
            name = node["name"]
            listed = [
                {"id": line["id"] + keys.get("quantity", ""), "ioa": places[name, line["id"]] + at}
                | (keys | {"of": line["id"]} if keys else {"limit_mw": line["limit_mw"]})
                for line in node.pop("lines")
                for at, keys in enumerate(QUANTITIES)
            ]
            address = {
                "host": "127.0.0.1",
                "port": rtus[name].port,
                "common_address": stations[name],
            }
            node["source"] = {"kind": "iec104", **address, "points": listed}
            node["http"] = {"listen": f"127.0.0.1:{ports[name]}"}
        lab.up(lab.write("site.toml", data))
        lab.gridfly("lookout", model[0], lab.folder / "bus1.sock", *model[1:], "--every", 1)

        def notes():
            return " ".join((lab.status("bus14")["lookahead"] or {"notes": ["none"]})["notes"])

        lab.agree(grid.names, lambda status: status["lookahead"] and status["healthy"], 120)
        assert "is split" not in notes()
        feed(split)
        wait_for(lambda: f"{bus} is split" in notes())
        for port in ports.values():
            page.goto(f"http://127.0.0.1:{port}/")
            expect(page.locator("body")).to_contain_text(f"{bus} is split: ")
        page.screenshot(path=lab.folder / "split.png", full_page=True)
        (lab.folder / "survey.csv").write_text(run("survey", lab.folder / "bus2.sock").stdout)
        told = json.loads(run("lookahead", *model, lab.folder / "survey.csv", "--json").stdout)
        assert set(map(frozenset, told["splits"][0]["busbars"])) == splits_in(split)[bus]
        feed(whole)
        wait_for(lambda: "is split" not in notes() and "none" not in notes())
