"""Surveys on the virtual network."""

from launcher.sim.network import Network
from protocol.survey.records import Survey

_STEP = 0.01  # ticks


def start_survey(network: Network, root: int) -> None:
    host = network.hosts[root]
    assert host.engine and host.engine.surveyor
    host.engine.surveyor.latest = None
    host.engine.surveyor.request(network.clock(host))
    network.flush(root)


def await_survey(network: Network, root: int) -> Survey:
    engine = network.hosts[root].engine
    assert engine and engine.surveyor
    while engine.surveyor.latest is None:
        network.run(_STEP)
    return engine.surveyor.latest


def survey_from(network: Network, root: int) -> tuple[Survey, float]:
    """With the ticks that it took."""
    began = network.now
    start_survey(network, root)
    return await_survey(network, root), network.now - began
